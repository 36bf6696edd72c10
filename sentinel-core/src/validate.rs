//! The server's rules for input, in one place.
//!
//! Every backend calls these before it does anything else, so all refuse the same input with the
//! same [`Error::InvalidInput`], which names the value and the rule.

pub use crate::quoted::Quoted;
use crate::{ActionDefinition, Error, PermissionCheck, Result};

/// The most items that the server takes in one `check` request.
pub const MAX_CHECKS_PER_REQUEST: usize = 100;
/// The largest `limit` of `accessible`.
pub const MAX_LIST_LIMIT: u32 = 10_000;
/// The most characters in a service name or a resource type.
pub const MAX_NAME_LEN: usize = 255;
/// The most characters in a member search.
pub const MAX_QUERY_LEN: usize = 100;

/// Requires `[a-z][a-z0-9_.-]*` and at most [`MAX_NAME_LEN`] characters.
pub fn service_name(value: &str) -> Result<()> {
    name("service name", value)
}

/// Requires `[a-z][a-z0-9_.-]*` and at most [`MAX_NAME_LEN`] characters.
pub fn resource_type(value: &str) -> Result<()> {
    name("resource type", value)
}

/// Requires a valid resource type in every item, and a valid service name where one is named.
pub fn checks(checks: &[PermissionCheck]) -> Result<()> {
    for check in checks {
        if let Some(name) = &check.service_name {
            service_name(name)?;
        }
        resource_type(&check.resource_type)?;
    }
    Ok(())
}

/// Requires `[a-z][a-z0-9_.:-]*` of the name of a custom role's action.
pub fn action_name(value: &str) -> Result<()> {
    pattern("action", value, "_.:-")
}

/// Requires a valid name of every action, and no NUL character in a description.
pub fn action_definitions(actions: &[ActionDefinition]) -> Result<()> {
    for definition in actions {
        action_name(&definition.action)?;
        no_nul("description", definition.description.as_deref())?;
    }
    Ok(())
}

/// Requires of an identity provider's name what [`service_name`] requires.
///
/// The error leaves the value out, since after swapped arguments it is a token.
pub fn provider(value: &str) -> Result<()> {
    name_setting("the provider's name", value).map_err(|error| Error::invalid_input(error.detail()))
}

/// Requires of a setting what [`service_name`] requires. The error is an [`Error::Config`] that leaves
/// the value out, since a key may have slipped into it.
#[doc(hidden)]
pub fn name_setting(setting: &str, value: &str) -> Result<()> {
    name(setting, value).map_err(|_| {
        Error::config(format!(
            "{setting} must match [a-z][a-z0-9_.-]* and have at most {MAX_NAME_LEN} characters"
        ))
    })
}

/// Requires no limit, or one from 1 to [`MAX_LIST_LIMIT`].
pub fn list_limit(limit: Option<u32>) -> Result<()> {
    match limit {
        None | Some(1..=MAX_LIST_LIMIT) => Ok(()),
        Some(limit) => Err(Error::invalid_input(format!(
            "limit {limit} must be from 1 to {MAX_LIST_LIMIT}"
        ))),
    }
}

/// Requires a search of at most [`MAX_QUERY_LEN`] characters, none of which is NUL.
pub fn member_query(query: Option<&str>) -> Result<()> {
    no_nul("member search", query)?;
    length("member search", query.unwrap_or_default(), MAX_QUERY_LEN)
}

/// Requires text that travels unchanged in a header. The error names `what` and never the value.
pub fn header_value(what: &str, value: &str) -> Result<()> {
    // A fold has no early exit, so it compiles to vector code. Tokens pass here on every request.
    let printable = value
        .bytes()
        .fold(true, |ok, byte| ok & matches!(byte, b' '..=b'~'));

    let problem = if value.is_empty() {
        "is empty"
    } else if !printable {
        "must be printable ASCII, with no line break"
    } else if value.starts_with(' ') || value.ends_with(' ') {
        "must not start or end with a space"
    } else {
        return Ok(());
    };

    Err(Error::invalid_input(format!("{what} {problem}")))
}

fn name(what: &str, value: &str) -> Result<()> {
    pattern(what, value, "_.-")?;
    length(what, value, MAX_NAME_LEN)
}

/// Requires a lower-case letter, and then such letters, digits and `punctuation`.
fn pattern(what: &str, value: &str, punctuation: &str) -> Result<()> {
    let is_allowed =
        |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || punctuation.contains(c);
    let starts_with_a_letter = value.starts_with(|first: char| first.is_ascii_lowercase());

    if starts_with_a_letter && value.chars().all(is_allowed) {
        return Ok(());
    }
    Err(Error::invalid_input(format!(
        "{what} {} must match [a-z][a-z0-9{punctuation}]*",
        Quoted(value)
    )))
}

/// The server's database cannot hold this character, and answers it with a server fault.
fn no_nul(what: &str, text: Option<&str>) -> Result<()> {
    match text {
        Some(text) if text.contains('\0') => Err(Error::invalid_input(format!(
            "{what} {} must not contain a NUL character",
            Quoted(text)
        ))),
        _ => Ok(()),
    }
}

fn length(what: &str, value: &str, max: usize) -> Result<()> {
    match value.chars().count() {
        count if count <= max => Ok(()),
        count => Err(Error::invalid_input(format!(
            "{what} {} has {count} characters, and may have at most {max}",
            Quoted(value)
        ))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_follow_the_servers_pattern() {
        for good in ["a", "a.b-c_9", &"d".repeat(255)] {
            assert!(resource_type(good).is_ok(), "{good}");
        }
        for bad in [
            "",
            "Doc",
            "1doc",
            "a/b",
            "a b",
            "..",
            "doc\n",
            "dóc",
            &"d".repeat(256),
        ] {
            assert!(resource_type(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn a_refusal_names_the_value_and_the_rule() {
        let error = service_name("My Service").unwrap_err();
        assert_eq!(
            error.detail(),
            r#"service name "My Service" must match [a-z][a-z0-9_.-]*"#
        );
        assert_eq!(
            list_limit(Some(0)).unwrap_err().detail(),
            "limit 0 must be from 1 to 10000"
        );
    }

    #[test]
    fn a_search_is_measured_in_characters() {
        assert!(member_query(Some(&"é".repeat(100))).is_ok());
        assert!(member_query(Some(&"é".repeat(101))).is_err());
    }

    #[test]
    fn a_nul_is_refused_in_every_text_that_the_server_gives_its_database() {
        let described = ActionDefinition::new("export").description("a\0b");

        assert!(member_query(Some("a\0b")).is_err());
        assert!(action_definitions(&[described]).is_err());
    }

    #[test]
    fn a_key_in_the_place_of_a_name_is_not_echoed() {
        assert!(
            !service_name("sk_LiveKey")
                .unwrap_err()
                .to_string()
                .contains("LiveKey")
        );
    }
}

//! Values as people type them. Files and variables are read by the same rules.

use std::{collections::BTreeMap, ffi::OsString, str::FromStr, time::Duration};

use sentinel_core::{Error, Result, validate::Quoted};
use sentinel_http::validate_base_url;

use super::value::{Value, unquote};

const PREFIX: &str = "SENTINEL_";
/// The server is called Duar since its 1.0.
const DUAR_PREFIX: &str = "DUAR_";

pub(super) struct Source {
    /// By label. Reading a value takes it out.
    values: BTreeMap<String, Option<Value>>,
    /// Set for the environment.
    prefix: Option<&'static str>,
    known: Vec<&'static str>,
}

impl Source {
    pub(super) fn fields(values: BTreeMap<String, Option<Value>>) -> Self {
        Self {
            values,
            prefix: None,
            known: Vec::new(),
        }
    }

    /// Reads one prefix only, so that one server's key is never sent to another's URL.
    pub(super) fn variables(variables: impl Iterator<Item = (OsString, OsString)>) -> Self {
        let mut values = BTreeMap::new();
        for (name, value) in variables {
            if let Ok(name) = name.into_string()
                && (name.starts_with(PREFIX) || name.starts_with(DUAR_PREFIX))
            {
                let value = value.into_string().map_or(Value::Unreadable, Value::Text);
                values.insert(name, Some(value));
            }
        }

        let has_url = |prefix| match values.get(&format!("{prefix}URL")) {
            Some(Some(Value::Text(url))) => !unquote(url).is_empty(),
            other => other.is_some(),
        };
        let is_duar = !has_url(PREFIX) && has_url(DUAR_PREFIX);

        Self {
            prefix: Some(if is_duar { DUAR_PREFIX } else { PREFIX }),
            ..Self::fields(values)
        }
    }

    /// The setting's name as the user wrote it.
    pub(super) fn label(&self, name: &str) -> String {
        match self.prefix {
            Some(prefix) => format!("{prefix}{}", name.to_uppercase()),
            None => name.into(),
        }
    }

    pub(super) fn text(&mut self, name: &'static str) -> Result<Option<String>> {
        match self.take(name) {
            Some(value) => self.exact_text(name, value),
            None => Ok(None),
        }
    }

    /// One value or several: a list in a file, and separated by commas in a variable.
    pub(super) fn list(&mut self, name: &'static str) -> Result<Vec<String>> {
        let items = match self.take(name) {
            None => return Ok(Vec::new()),
            Some(Value::Text(text)) if unquote(&text).is_empty() => return Ok(Vec::new()),
            Some(Value::Text(text)) if self.prefix.is_some() => split(&text),
            Some(Value::List(items)) => items,
            Some(one) => vec![one],
        };

        let mut list = Vec::new();
        for item in items {
            list.extend(self.exact_text(name, item)?);
        }

        // Taking this for "not set" would lift the restriction that the list stands for.
        if list.is_empty() {
            return Err(self.problem(name, "is an empty list; leave it out, or list something"));
        }
        Ok(list)
    }

    /// A list of things such as ids.
    pub(super) fn list_of<T: FromStr<Err = Error>>(
        &mut self,
        name: &'static str,
    ) -> Result<Option<Vec<T>>> {
        let texts = self.list(name)?;
        if texts.is_empty() {
            return Ok(None);
        }

        let items: Result<_> = texts.iter().map(|text| text.parse()).collect();
        items.map(Some).map_err(|error| self.labelled(name, &error))
    }

    pub(super) fn checked(
        &mut self,
        name: &'static str,
        check: impl Fn(&str) -> Result<()>,
    ) -> Result<Option<String>> {
        let text = self.text(name)?;

        if let Some(text) = &text {
            check(text).map_err(|error| self.labelled(name, &error))?;
        }
        Ok(text)
    }

    pub(super) fn url(&mut self, name: &'static str) -> Result<Option<String>> {
        self.checked(name, |url| validate_base_url("it", url))
    }

    pub(super) fn duration(&mut self, name: &'static str) -> Result<Option<Duration>> {
        let expected = "seconds such as 120 or 0.5, or a duration such as 2m";

        self.parsed(name, expected, |text| match text.parse() {
            Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
            Err(_) => humantime::parse_duration(text).ok(),
        })
    }

    pub(super) fn count<T: FromStr>(&mut self, name: &'static str) -> Result<Option<T>> {
        self.parsed(name, "a whole number such as 3", |text| text.parse().ok())
    }

    pub(super) fn flag(&mut self, name: &'static str) -> Result<Option<bool>> {
        self.parsed(name, "true or false", |text| match text {
            "true" | "on" | "yes" | "1" => Some(true),
            "false" | "off" | "no" | "0" => Some(false),
            _ => None,
        })
    }

    pub(super) fn required(&self, name: &str, value: Option<String>) -> Result<String> {
        value.ok_or_else(|| self.problem(name, "is not set"))
    }

    /// The environment is shared with other programs, so there unknown names are no mistake.
    pub(super) fn refuse_unknown(&self) -> Result<()> {
        match self.values.keys().next() {
            Some(name) if self.prefix.is_none() => Err(Error::config(format!(
                "unknown setting {}; the settings are: {}",
                Quoted(name),
                self.known.join(", ")
            ))),
            _ => Ok(()),
        }
    }

    fn take(&mut self, name: &'static str) -> Option<Value> {
        self.known.push(name);
        self.values.remove(&self.label(name)).flatten()
    }

    /// `None` if the text is empty.
    fn exact_text(&self, name: &str, value: Value) -> Result<Option<String>> {
        match value {
            Value::Text(text) => match unquote(&text) {
                "" => Ok(None),
                text => Ok(Some(text.into())),
            },
            Value::Float(_) => Err(self.problem(
                name,
                "was read as a number, which may have changed its digits; quote it",
            )),
            Value::List(_) | Value::Unreadable => {
                Err(self.problem(name, "must be one value, in UTF-8"))
            }
        }
    }

    fn parsed<T>(
        &mut self,
        name: &'static str,
        expected: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>> {
        let text = match self.take(name) {
            None => None,
            Some(Value::Float(number)) => Some(number.to_string()),
            Some(value) => self.exact_text(name, value)?,
        };
        let Some(text) = text else {
            return Ok(None);
        };

        // In lower case, or `2M` would be two months.
        match parse(&text.to_lowercase()) {
            Some(value) => Ok(Some(value)),
            None => Err(self.problem(
                name,
                &format!("is {}, and must be {expected}", Quoted(&text)),
            )),
        }
    }

    fn problem(&self, name: &str, problem: &str) -> Error {
        Error::config(format!("{} {problem}", self.label(name)))
    }

    fn labelled(&self, name: &str, error: &Error) -> Error {
        Error::config(format!("{}: {}", self.label(name), error.detail()))
    }
}

/// A variable's list: `a,b`, or `["a", "b"]`, in which an item may have a comma.
fn split(text: &str) -> Vec<Value> {
    let text = unquote(text);

    match serde_json::from_str(text) {
        Ok(items) => items,
        Err(_) => text
            .split(',')
            .map(|item| Value::Text(item.into()))
            .collect(),
    }
}

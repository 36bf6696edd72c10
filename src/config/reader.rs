//! Values as people type them. Files and variables are read by the same rules.

use std::{collections::BTreeSet, str::FromStr, time::Duration};

use sentinel_core::{Error, Result, validate::Quoted};
use sentinel_http::validate_base_url;

use super::{
    fields::Fields,
    value::{Value, unquote},
    variables::Variables,
};

/// Reads each setting from the variables, or else from the file's fields.
pub(super) struct SettingsReader {
    /// Reading a value takes it out.
    fields: Fields,
    variables: Option<Variables>,
    /// The settings that were asked for, and those of them that the file decided.
    known: Vec<&'static str>,
    from_fields: Vec<&'static str>,
    /// The settings that had no value anywhere, and those of them that were there but empty.
    unset: Vec<&'static str>,
    blank: Vec<&'static str>,
}

impl SettingsReader {
    pub(super) fn new(fields: Fields, variables: Option<Variables>) -> Self {
        Self {
            fields,
            variables,
            known: Vec::new(),
            from_fields: Vec::new(),
            unset: Vec::new(),
            blank: Vec::new(),
        }
    }

    /// The setting's name as the user wrote it, or would.
    pub(super) fn label(&self, name: &str) -> String {
        match &self.variables {
            Some(variables) if !self.from_fields.contains(&name) => variables.name_of(name),
            _ => name.into(),
        }
    }

    pub(super) fn text(&mut self, name: &'static str) -> Result<Option<String>> {
        let values = self.take(name);
        let texts = values.into_iter().map(|value| self.exact_text(name, value));

        self.agreed(name, texts, PartialEq::eq)
    }

    /// One value or several: a list in a file, and separated by commas in a variable.
    pub(super) fn list(&mut self, name: &'static str) -> Result<Vec<String>> {
        let list = self.list_of(name, |text| Ok(text.into()))?;
        Ok(list.unwrap_or_default())
    }

    /// A list of things such as ids.
    pub(super) fn list_of<T: Ord>(
        &mut self,
        name: &'static str,
        parse: impl Fn(&str) -> Result<T>,
    ) -> Result<Option<Vec<T>>> {
        let values = self.take(name);
        let lists = values
            .into_iter()
            .map(|value| self.parse_list(name, value, &parse));

        self.agreed(name, lists, |one, other| {
            BTreeSet::from_iter(one) == BTreeSet::from_iter(other)
        })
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

    pub(super) fn count<T: FromStr + PartialEq>(
        &mut self,
        name: &'static str,
    ) -> Result<Option<T>> {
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

    /// For a setting that keeps callers out: fails if it stands only under the prefix that is not
    /// read.
    pub(super) fn refuse_misprefixed(&self, name: &str) -> Result<()> {
        let variables = self
            .variables
            .as_ref()
            .filter(|_| self.unset.contains(&name));

        match variables
            .and_then(|variables| Some((variables.misprefixed(name)?, variables.name_of(name))))
        {
            Some((wrong, right)) => Err(Error::config(format!(
                "{wrong} has the prefix that is not read, so it would keep nobody out; name it {right}"
            ))),
            None => Ok(()),
        }
    }

    /// A template that was not filled in leaves a setting empty, which counts as not set.
    pub(super) fn warn_if_blank(&self, name: &str, consequence: &str) {
        if self.blank.contains(&name) {
            tracing::warn!(target: "sentinel_auth", "{} is empty, which {consequence}", self.label(name));
        }
    }

    /// Refuses a field that is no setting, and warns of such a variable.
    pub(super) fn refuse_unknown(&self) -> Result<()> {
        if let Some(variables) = &self.variables {
            variables.warn_of_unread(&self.known);
        }

        match self.fields.first_name_left() {
            Some(name) => Err(Error::config(format!(
                "unknown setting {}; the settings are: {}",
                Quoted(name),
                self.known.join(", ")
            ))),
            None => Ok(()),
        }
    }

    /// The variable's value, or else each that the file gives.
    fn take(&mut self, name: &'static str) -> Vec<Value> {
        self.known.push(name);

        // The field is taken out either way, or it would count as unknown.
        let values = self.fields.take(name);
        if let Some(variable) = self.variables.as_mut().and_then(|all| all.take(name)) {
            return vec![variable];
        }

        let is_listed = !values.is_empty();
        if is_listed {
            self.from_fields.push(name);
        }

        if values.iter().all(Value::is_blank) {
            self.unset.push(name);

            let variables = self.variables.as_ref();
            if is_listed || variables.is_some_and(|all| all.is_blank(name)) {
                self.blank.push(name);
            }
        }
        values
    }

    /// What all values of a setting say. They are compared once parsed, so `120` is `2m`.
    fn agreed<T>(
        &self,
        name: &str,
        mut readings: impl Iterator<Item = Result<Option<T>>>,
        is_same: impl Fn(&T, &T) -> bool,
    ) -> Result<Option<T>> {
        let mut latest = readings.next().unwrap_or(Ok(None))?;

        for reading in readings {
            let reading = reading?;
            let agrees = match (&latest, &reading) {
                (Some(one), Some(other)) => is_same(one, other),
                (None, None) => true,
                _ => false,
            };

            if !agrees {
                let problem = "is given more than once, with different values; keep one";
                return Err(self.problem(name, problem));
            }
            latest = reading;
        }
        Ok(latest)
    }

    /// `None` if the value is empty.
    fn parse_list<T>(
        &self,
        name: &str,
        value: Value,
        parse: impl Fn(&str) -> Result<T>,
    ) -> Result<Option<Vec<T>>> {
        let items = match value {
            value if value.is_blank() => return Ok(None),
            Value::Text(text) if !self.from_fields.contains(&name) => split(&text),
            Value::List(items) => items,
            one => vec![one],
        };

        let mut list = Vec::new();
        for item in items {
            if let Some(text) = self.exact_text(name, item)? {
                list.push(parse(&text).map_err(|error| self.labelled(name, &error))?);
            }
        }

        // Taking this for "not set" would lift the restriction that the list stands for.
        if list.is_empty() {
            return Err(self.problem(name, "is an empty list; leave it out, or list something"));
        }
        Ok(Some(list))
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

    fn parsed<T: PartialEq>(
        &mut self,
        name: &'static str,
        expected: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>> {
        let values = self.take(name);
        let parse_one = |value| self.parse_one(name, value, expected, &parse);

        self.agreed(name, values.into_iter().map(parse_one), PartialEq::eq)
    }

    /// `None` if the value is empty.
    fn parse_one<T>(
        &self,
        name: &str,
        value: Value,
        expected: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>> {
        let text = match value {
            Value::Float(number) => Some(number.to_string()),
            value => self.exact_text(name, value)?,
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

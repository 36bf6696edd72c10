//! Values as people type them. Files and variables are read by the same rules.

use std::{collections::BTreeMap, ffi::OsString, str::FromStr, time::Duration};

use sentinel_core::{Error, Result, validate::Quoted};
use sentinel_http::validate_base_url;
use serde::{Deserialize, de::IgnoredAny};

const PREFIX: &str = "SENTINEL_";

#[derive(Deserialize)]
#[serde(untagged)]
pub(super) enum Scalar {
    Text(String),
    Flag(bool),
    Whole(i64),
    Fraction(f64),
    Unreadable(IgnoredAny),
}

pub(super) struct Source {
    /// By label. Reading a value takes it out.
    values: BTreeMap<String, Option<Scalar>>,
    is_environment: bool,
    known: Vec<&'static str>,
}

impl Source {
    pub(super) fn fields(values: BTreeMap<String, Option<Scalar>>) -> Self {
        Self {
            values,
            is_environment: false,
            known: Vec::new(),
        }
    }

    pub(super) fn variables(variables: impl Iterator<Item = (OsString, OsString)>) -> Self {
        let values = variables.filter_map(|(name, value)| {
            let value = value
                .into_string()
                .map_or(Scalar::Unreadable(IgnoredAny), Scalar::Text);
            Some((
                name.into_string()
                    .ok()
                    .filter(|name| name.starts_with(PREFIX))?,
                Some(value),
            ))
        });
        Self {
            is_environment: true,
            ..Self::fields(values.collect())
        }
    }

    /// The setting's name as the user wrote it.
    pub(super) fn label(&self, name: &str) -> String {
        if self.is_environment {
            format!("{PREFIX}{}", name.to_uppercase())
        } else {
            name.into()
        }
    }

    pub(super) fn text(&mut self, name: &'static str) -> Result<Option<String>> {
        self.known.push(name);
        let label = self.label(name);
        let text = match self.values.remove(&label).flatten() {
            None => return Ok(None),
            Some(Scalar::Text(text)) => text.trim().into(),
            Some(Scalar::Flag(flag)) => flag.to_string(),
            Some(Scalar::Whole(number)) => number.to_string(),
            Some(Scalar::Fraction(number)) => number.to_string(),
            Some(Scalar::Unreadable(_)) => {
                return Err(Error::config(format!(
                    "{label} must be one value, in UTF-8"
                )));
            }
        };
        Ok(Some(text).filter(|text| !text.is_empty()))
    }

    pub(super) fn checked(
        &mut self,
        name: &'static str,
        check: impl Fn(&str) -> Result<()>,
    ) -> Result<Option<String>> {
        let text = self.text(name)?;
        (text.as_deref().map_or(Ok(()), check))
            .map_err(|error| Error::config(format!("{}: {}", self.label(name), error.detail())))?;
        Ok(text)
    }

    pub(super) fn url(&mut self, name: &'static str) -> Result<Option<String>> {
        self.checked(name, |url| validate_base_url("it", url))
    }

    pub(super) fn duration(&mut self, name: &'static str) -> Result<Option<Duration>> {
        self.parsed(
            name,
            "seconds such as 120 or 0.5, or a duration such as 2m",
            |text| match text.parse() {
                Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
                Err(_) => humantime::parse_duration(text).ok(),
            },
        )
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
        value.ok_or_else(|| Error::config(format!("{} is not set", self.label(name))))
    }

    /// The environment is shared with other programs, so there unknown names are no mistake.
    pub(super) fn refuse_unknown(&self) -> Result<()> {
        match self.values.keys().next().filter(|_| !self.is_environment) {
            Some(name) => Err(Error::config(format!(
                "unknown setting {}; the settings are: {}",
                Quoted(name),
                self.known.join(", ")
            ))),
            None => Ok(()),
        }
    }

    /// Parses in lower case, or `2M` would be two months.
    fn parsed<T>(
        &mut self,
        name: &'static str,
        expected: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>> {
        let Some(text) = self.text(name)? else {
            return Ok(None);
        };
        parse(&text.to_lowercase()).map(Some).ok_or_else(|| {
            Error::config(format!(
                "{} is {}, and must be {expected}",
                self.label(name),
                Quoted(&text)
            ))
        })
    }
}

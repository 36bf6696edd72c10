//! Lays the variables over a file's fields, and reads the result.

use sentinel_core::{Error, Result, validate::Quoted};
use serde::{Deserialize, de::value::MapDeserializer};

use super::{
    Config,
    settings::Settings,
    value::{Fields, Value},
    variables::{Variables, assignments_in},
};

pub(super) struct Sources {
    pub(super) fields: Fields,
    /// `None` where no variable is read, so that no error names one.
    pub(super) variables: Option<Variables>,
}

/// What was given for one setting.
struct Given<'a> {
    /// The setting's name as the user wrote it, or would.
    label: String,
    /// A variable's one value, or each that the file has.
    values: Vec<&'a Value>,
}

impl Given<'_> {
    fn is_set(&self) -> bool {
        self.values.iter().any(|value| !value.is_blank())
    }

    /// Whether the setting is there, with no value.
    fn is_blank(&self) -> bool {
        !self.values.is_empty() && !self.is_set()
    }
}

impl Sources {
    pub(super) fn read(&self) -> Result<Config> {
        let names = Settings::names();

        // First, since a misspelt name is the likely cause of a setting that is missing.
        self.refuse_unknown(&names)?;

        let mut given = Vec::new();
        for name in &names {
            if let Some(value) = self.agreed_value(name)? {
                given.push((name.as_str(), value.clone()));
            }
        }
        let settings = parse(given).map_err(Error::config)?;

        self.refuse_lost_restrictions()?;
        settings.into_config(&|name| self.given(name).label)
    }

    /// Refuses a field that is no setting, and warns of such a variable.
    fn refuse_unknown(&self, names: &[String]) -> Result<()> {
        if let Some(variables) = &self.variables {
            variables.warn_of_unread(names);
        }

        match self.fields.names().find(|name| !names.contains(name)) {
            Some(name) => Err(Error::config(format!(
                "unknown setting {}; the settings are: {}",
                // A whole line may have become the name.
                Quoted(name.split(['=', ':']).next().unwrap_or_default()),
                names.join(", ")
            ))),
            None => Ok(()),
        }
    }

    /// The last value of a setting, if the others say the same. They are compared once parsed, so
    /// `120` is `2m`.
    fn agreed_value(&self, name: &str) -> Result<Option<&Value>> {
        let values = self.given(name).values;
        let Some((&last, earlier)) = values.split_last() else {
            return Ok(None);
        };

        // Appending to a file with no last line break joins two lines, and loses the second.
        if let Some(assignment) = last.texts().into_iter().flat_map(assignments_in).next() {
            let variable = Quoted(assignment.name);
            let problem = format!("holds the variable {variable}; put that on a line of its own");
            return Err(self.problem(name, &problem));
        }

        // Alone, so that an error is known to be about this setting.
        let parse_alone = |value: &Value| {
            parse(vec![(name, value.clone())]).map_err(|problem| self.problem(name, &problem))
        };
        let meaning = parse_alone(last)?;

        for value in earlier {
            if parse_alone(value)? != meaning {
                let problem = "is given more than once, with different values; keep one";
                return Err(self.problem(name, problem));
            }
        }
        Ok(Some(last))
    }

    /// A setting that keeps callers out must not be lost to a slip, such as a template that was not
    /// filled in.
    fn refuse_lost_restrictions(&self) -> Result<()> {
        let types = self.given("resource_types");
        if types.is_blank() {
            tracing::warn!(target: "sentinel_auth", "{} is empty, which lets every type pass", types.label);
        }
        if self.given("allowed_workspaces").is_blank() {
            let problem = "is empty; list the workspaces, or leave it out to let all of them in";
            return Err(self.problem("allowed_workspaces", problem));
        }

        let Some(variables) = &self.variables else {
            return Ok(());
        };
        variables.refuse_slips_of_allowed_workspaces()?;

        for name in ["issuer", "idp_jwks_url", "idp_audience", "idp_issuer"] {
            if !self.given(name).is_set() {
                variables.refuse_misprefixed(name)?;
            }
        }
        Ok(())
    }

    /// A variable goes before the file, unless it is blank.
    fn given(&self, name: &str) -> Given<'_> {
        let in_file = Given {
            label: name.into(),
            values: self.fields.values(name),
        };
        let Some(variables) = &self.variables else {
            return in_file;
        };

        let variable = variables.get(name);
        if variable.is_none_or(Value::is_blank) && !in_file.values.is_empty() {
            return in_file;
        }
        Given {
            label: variables.name_of(name),
            values: Vec::from_iter(variable),
        }
    }

    fn problem(&self, name: &str, problem: &str) -> Error {
        Error::config(format!("{} {problem}", self.given(name).label))
    }
}

fn parse(given: Vec<(&str, Value)>) -> Result<Settings, String> {
    let given = MapDeserializer::new(given.into_iter());
    Settings::deserialize(given).map_err(|error| error.to_string())
}

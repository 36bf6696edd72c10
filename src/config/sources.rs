//! Lays the variables over a file's fields, and reads the result.

use sentinel_core::{Error, Result, validate::Quoted};
use serde::de::value::MapDeserializer;

use super::{
    Config,
    settings::Settings,
    value::{Fields, Value},
    variables::{Variables, variables_in},
};

pub(super) struct Sources {
    pub(super) fields: Fields,
    /// `None` where no variable is read, so that no error names one.
    pub(super) variables: Option<Variables>,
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
        let settings = self.parse(given)?;

        self.refuse_lost_restrictions()?;
        settings.into_config(&|name| self.label(name))
    }

    /// Refuses a field that is no setting, and warns of such a variable.
    fn refuse_unknown(&self, names: &[String]) -> Result<()> {
        if let Some(variables) = &self.variables {
            variables.warn_of_unread(names);
        }

        match self.fields.names().find(|name| !names.contains(name)) {
            Some(name) => Err(Error::config(format!(
                "unknown setting {}; the settings are: {}",
                Quoted(name),
                names.join(", ")
            ))),
            None => Ok(()),
        }
    }

    /// The last value of a setting, if the others say the same. They are compared once parsed, so
    /// `120` is `2m`.
    fn agreed_value(&self, name: &str) -> Result<Option<&Value>> {
        let values = self.values(name);
        let Some((&last, earlier)) = values.split_last() else {
            return Ok(None);
        };

        // Appending to a file with no last line break joins two lines, and loses the second.
        if let Some(variable) = last.texts().into_iter().flat_map(variables_in).next() {
            let variable = Quoted(variable);
            let problem = format!("holds the variable {variable}; put that on a line of its own");
            return Err(self.problem(name, &problem));
        }

        let parse_alone = |value: &Value| self.parse(vec![(name, value.clone())]);
        let meaning = parse_alone(last)?;

        for value in earlier {
            if parse_alone(value)? != meaning {
                let problem = "is given more than once, with different values; keep one";
                return Err(self.problem(name, problem));
            }
        }
        Ok(Some(last))
    }

    fn parse(&self, given: Vec<(&str, Value)>) -> Result<Settings> {
        let given = MapDeserializer::new(given.into_iter());

        serde_path_to_error::deserialize(given).map_err(|error| {
            let name = error.path().iter().next().map(ToString::to_string);
            self.problem(&name.unwrap_or_default(), &error.inner().to_string())
        })
    }

    /// A setting that keeps callers out must not be lost to a slip, such as a template that was not
    /// filled in.
    fn refuse_lost_restrictions(&self) -> Result<()> {
        if self.is_blank("resource_types") {
            let label = self.label("resource_types");
            tracing::warn!(target: "sentinel_auth", "{label} is empty, which lets every type pass");
        }
        if self.is_blank("allowed_workspaces") {
            let problem = "is empty; list the workspaces, or leave it out to let all of them in";
            return Err(self.problem("allowed_workspaces", problem));
        }

        let Some(variables) = &self.variables else {
            return Ok(());
        };
        if !self.is_set("allowed_workspaces") {
            variables.refuse_slips_of_allowed_workspaces()?;
        }
        for name in ["issuer", "idp_jwks_url", "idp_audience", "idp_issuer"] {
            if !self.is_set(name) {
                variables.refuse_misprefixed(name)?;
            }
        }
        Ok(())
    }

    /// The variable's value, or else each that the file gives. A blank variable yields to the file.
    fn values(&self, name: &str) -> Vec<&Value> {
        let variable = self.variables.as_ref().and_then(|all| all.get(name));

        match self.is_from_fields(name) {
            true => self.fields.values(name),
            false => Vec::from_iter(variable),
        }
    }

    fn is_from_fields(&self, name: &str) -> bool {
        let variable = self.variables.as_ref().and_then(|all| all.get(name));

        variable.is_none_or(Value::is_blank) && !self.fields.values(name).is_empty()
    }

    fn is_set(&self, name: &str) -> bool {
        self.values(name).iter().any(|value| !value.is_blank())
    }

    /// Whether the setting is there, with no value.
    fn is_blank(&self, name: &str) -> bool {
        !self.is_set(name) && !self.values(name).is_empty()
    }

    /// The setting's name as the user wrote it, or would.
    fn label(&self, name: &str) -> String {
        match &self.variables {
            Some(variables) if !self.is_from_fields(name) => variables.name_of(name),
            _ => name.into(),
        }
    }

    fn problem(&self, name: &str, problem: &str) -> Error {
        Error::config(format!("{} {problem}", self.label(name)))
    }
}

//! The settings that a file, or any serde format, gives.

use std::{collections::BTreeMap, fmt};

use serde::{
    Deserialize, Deserializer,
    de::{MapAccess, Visitor},
};

use super::value::Value;

/// Every value of each name, in the order given. JSON allows a name twice, and a plain map would
/// drop the first value in silence.
#[derive(Default)]
pub(super) struct Fields(BTreeMap<String, Vec<Value>>);

impl Fields {
    /// Takes out the values of a name. There are none if it was not given.
    pub(super) fn take(&mut self, name: &str) -> Vec<Value> {
        self.0.remove(name).unwrap_or_default()
    }

    pub(super) fn first_name_left(&self) -> Option<&String> {
        self.0.keys().next()
    }
}

impl<'de> Deserialize<'de> for Fields {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(FieldsVisitor)
    }
}

struct FieldsVisitor;

impl<'de> Visitor<'de> for FieldsVisitor {
    type Value = Fields;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a map")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Fields, A::Error> {
        let mut fields = Fields::default();

        while let Some((name, value)) = entries.next_entry::<String, Option<Value>>()? {
            // A null means the same as an empty value.
            let value = value.unwrap_or(Value::Text(String::new()));
            fields.0.entry(name).or_default().push(value);
        }
        Ok(fields)
    }
}

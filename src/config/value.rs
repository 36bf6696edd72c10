//! Values as a file or a variable gives them, before their settings' types are known.

use std::fmt;

use serde::{
    Deserialize, Deserializer,
    de::{
        Error, IgnoredAny, MapAccess, SeqAccess, Unexpected, Visitor, value::MapAccessDeserializer,
    },
};
use serde_with::{As, DefaultOnNull, Map, Same};

/// If any crate in the program turns on serde_json's feature `arbitrary_precision`, a number comes
/// as a table with this one key.
const JSON_NUMBER: &str = "$serde_json::private::Number";

/// What a file, or any serde format, gives. JSON allows a name twice, and a map would drop the first
/// value in silence.
#[derive(Default, Deserialize)]
#[serde(transparent)]
pub(super) struct Fields(#[serde(with = "As::<Map<Same, DefaultOnNull>>")] Vec<(String, Value)>);

impl Fields {
    /// Reads a part of the application's own settings. For text in place of a table, as with JSON
    /// that was encoded twice, serde's own error would repeat that text.
    pub(super) fn from_part<'de, D: Deserializer<'de>>(part: D) -> Result<Self, D::Error> {
        struct Table;

        impl<'de> Visitor<'de> for Table {
            type Value = Fields;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a table of settings")
            }

            fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Fields, A::Error> {
                Fields::deserialize(MapAccessDeserializer::new(map))
            }

            fn visit_str<E: Error>(self, _: &str) -> Result<Fields, E> {
                Err(E::invalid_type(Unexpected::Other("text"), &self))
            }
        }

        part.deserialize_any(Table)
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &String> {
        self.0.iter().map(|(name, _)| name)
    }

    pub(super) fn values(&self, wanted: &str) -> Vec<&Value> {
        let fields = self.0.iter().filter(|(name, _)| name == wanted);
        fields.map(|(_, value)| value).collect()
    }
}

#[derive(Clone)]
pub(super) enum Value {
    /// Also a whole number or a flag, which text holds exactly.
    Text(String),
    /// A variable's text. Unlike a file's, it can be a list.
    Variable(String),
    /// The format has rounded it, so its digits need not be those that were written.
    Float(f64),
    List(Vec<Value>),
    Unreadable,
}

impl Value {
    pub(super) fn is_blank(&self) -> bool {
        matches!(self, Self::Text(text) | Self::Variable(text) if unquote(text).is_empty())
    }

    /// Its text, or that of each item.
    pub(super) fn texts(&self) -> Vec<&str> {
        match self {
            Self::Text(text) | Self::Variable(text) => vec![text],
            Self::List(items) => items.iter().flat_map(Self::texts).collect(),
            Self::Float(_) | Self::Unreadable => Vec::new(),
        }
    }
}

/// A null means the same as an empty value.
impl Default for Value {
    fn default() -> Self {
        Self::Text(String::new())
    }
}

impl<'de> Deserialize<'de> for Value {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ValueVisitor)
    }
}

/// Written by hand, since an untagged enum would take a large whole number for a float.
struct ValueVisitor;

macro_rules! visit_as_text {
    ($($method:ident($type:ty)),+) => {$(
        fn $method<E>(self, value: $type) -> Result<Value, E> {
            Ok(Value::Text(value.to_string()))
        }
    )+};
}

impl<'de> Visitor<'de> for ValueVisitor {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("text, a number, a flag or a list")
    }

    visit_as_text!(
        visit_str(&str),
        visit_bool(bool),
        visit_i64(i64),
        visit_u64(u64),
        visit_i128(i128),
        visit_u128(u128)
    );

    fn visit_f64<E>(self, value: f64) -> Result<Value, E> {
        Ok(Value::Float(value))
    }

    fn visit_bytes<E>(self, bytes: &[u8]) -> Result<Value, E> {
        match str::from_utf8(bytes) {
            Ok(text) => Ok(Value::Text(text.into())),
            Err(_) => Ok(Value::Unreadable),
        }
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        let mut list = Vec::new();
        while let Some(item) = items.next_element::<Option<Value>>()? {
            list.push(item.unwrap_or(Value::Unreadable));
        }
        Ok(Value::List(list))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<Value, A::Error> {
        let mut value = Value::Unreadable;

        while let Some(name) = fields.next_key::<Value>()? {
            if matches!(name, Value::Text(name) if name == JSON_NUMBER) {
                value = number(fields.next_value()?);
            } else {
                fields.next_value::<IgnoredAny>()?;
            }
        }
        Ok(value)
    }
}

/// What the number would be without `arbitrary_precision`.
fn number(digits: String) -> Value {
    let is_whole = digits.parse::<i64>().is_ok() || digits.parse::<u64>().is_ok();
    if is_whole {
        return Value::Text(digits);
    }
    digits.parse().map_or(Value::Unreadable, Value::Float)
}

/// Text without the spaces around it, and without the quotes that `docker run --env-file` leaves.
pub(super) fn unquote(text: &str) -> &str {
    let text = text.trim();

    for quote in ['"', '\''] {
        if let Some(rest) = text.strip_prefix(quote)
            && let Some(inside) = rest.strip_suffix(quote)
            && !inside.contains(quote)
        {
            return inside.trim();
        }
    }
    text
}

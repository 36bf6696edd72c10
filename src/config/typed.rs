//! Reads a value, as people type it, as the type that its setting has.
//!
//! An error continues a sentence that starts with the setting's name. It never repeats the value,
//! into which a key may have slipped.

use std::{str::FromStr, time::Duration};

use serde::{
    Deserializer,
    de::{
        Error as _, IntoDeserializer, Visitor,
        value::{Error, SeqDeserializer},
    },
    forward_to_deserialize_any,
};

use super::value::{Value, unquote};

impl<'de> Deserializer<'de> for Value {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_str(self.exact_text()?)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.is_blank() {
            true => visitor.visit_none(),
            false => visitor.visit_some(self),
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_bool(self.parse(flag, "true or false")?)
    }

    fn deserialize_u32<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_u32(self.count()?)
    }

    fn deserialize_u64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_u64(self.count()?)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let mut items = self.into_items();
        items.retain(|item| !item.is_blank());

        // Taking this for "not set" would lift the restriction that the list stands for.
        if items.is_empty() {
            let problem = "is an empty list; leave it out, or list something";
            return Err(Error::custom(problem));
        }
        visitor.visit_seq(SeqDeserializer::new(items.into_iter()))
    }

    /// The only struct among the settings is `Duration`, which serde makes from seconds and nanoseconds.
    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _name: &str,
        _fields: &[&str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        let expected = "seconds such as 120 or 0.5, or a duration such as 2m";
        let duration = self.parse(duration, expected)?;

        let parts = [duration.as_secs(), duration.subsec_nanos().into()];
        visitor.visit_seq(SeqDeserializer::new(parts.into_iter()))
    }

    forward_to_deserialize_any! {
        i8 i16 i32 i64 u8 u16 f32 f64 char str string bytes byte_buf unit unit_struct
        newtype_struct tuple tuple_struct map enum identifier ignored_any
    }
}

impl IntoDeserializer<'_> for Value {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

impl Value {
    fn exact_text(&self) -> Result<&str, Error> {
        match self {
            Self::Text(text) | Self::Variable(text) => Ok(unquote(text)),
            Self::Float(_) => Err(Error::custom(
                "was read as a number, which may have changed its digits; quote it",
            )),
            Self::List(_) | Self::Unreadable => Err(Error::custom("must be one value, in UTF-8")),
        }
    }

    fn parse<T>(&self, parse: fn(&str) -> Option<T>, expected: &str) -> Result<T, Error> {
        let text = match self {
            Self::Float(number) => number.to_string(),
            // In lower case, or `2M` would be two months.
            other => other.exact_text()?.to_lowercase(),
        };

        parse(&text).ok_or_else(|| Error::custom(format!("must be {expected}")))
    }

    pub(super) fn is_flag(&self) -> bool {
        self.parse(flag, "a flag").is_ok()
    }

    fn count<T: FromStr>(&self) -> Result<T, Error> {
        self.parse(|text| text.parse().ok(), "a whole number such as 3")
    }

    /// A variable's list is `a,b`, or `["a", "b"]`, in which an item may have a comma.
    fn into_items(self) -> Vec<Self> {
        match self {
            Self::List(items) => items,
            Self::Variable(text) => {
                let text = unquote(&text);
                let split = |_| {
                    text.split(',')
                        .map(|item| Self::Text(item.into()))
                        .collect()
                };

                serde_json::from_str(text).unwrap_or_else(split)
            }
            one => vec![one],
        }
    }
}

fn flag(text: &str) -> Option<bool> {
    match text {
        "true" | "on" | "yes" | "1" => Some(true),
        "false" | "off" | "no" | "0" => Some(false),
        _ => None,
    }
}

fn duration(text: &str) -> Option<Duration> {
    match text.parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(text).ok(),
    }
}

//! A [`Tree`] as serde sees it.

use std::fmt::Display;

use serde::{
    Deserializer,
    de::{self, DeserializeSeed, Expected, IntoDeserializer, Unexpected, Visitor},
    forward_to_deserialize_any,
};
use toml_parser::decoder::ScalarKind;

use super::{
    Mistake, Result,
    tokens::Tokens,
    tree::{Kind, NodeId, ROOT, Tree},
};

/// One node of a tree.
#[derive(Clone, Copy)]
pub(in crate::world) struct Value<'a> {
    tree: &'a Tree<'a>,
    id: NodeId,
}

/// The children of a table or an array.
struct Children<'a> {
    tree: &'a Tree<'a>,
    /// Those that are not yet read. The next one is at the end.
    unread: Vec<NodeId>,
}

impl Tree<'_> {
    pub(in crate::world) fn root(&self) -> Value<'_> {
        Value {
            tree: self,
            id: ROOT,
        }
    }
}

impl<'a> Value<'a> {
    fn offset(self) -> usize {
        self.tree.value_offset(self.id)
    }

    fn children(self) -> Children<'a> {
        Children {
            tree: self.tree,
            unread: self.tree.children_from_last(self.id).collect(),
        }
    }

    fn visit_scalar<'de, V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let (kind, text) = Tokens::new(&self.tree.text[self.offset()..]).scalar()?;
        let unexpected = |what| de::Error::invalid_type(Unexpected::Other(what), &visitor);

        match kind {
            ScalarKind::String => visitor.visit_str(&text),
            ScalarKind::Boolean(flag) => visitor.visit_bool(flag),
            ScalarKind::Integer(radix) => match i64::from_str_radix(&text, radix.value()) {
                Ok(number) => visitor.visit_i64(number),
                Err(_) => Err(unexpected("a number that does not fit in 64 bits")),
            },
            ScalarKind::Float => Err(unexpected("floating point")),
            ScalarKind::DateTime => Err(unexpected("date")),
        }
    }
}

impl<'de> Deserializer<'de> for Value<'_> {
    type Error = Mistake;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.tree.kind(self.id) {
            Kind::Scalar => self.visit_scalar(visitor),
            Kind::InlineArray | Kind::ArrayOfTables => visitor.visit_seq(self.children()),
            _ => visitor.visit_map(self.children()),
        }
    }

    /// TOML has no null.
    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_some(self)
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf unit
        unit_struct newtype_struct seq tuple tuple_struct map struct enum identifier ignored_any
    }
}

impl<'de> de::SeqAccess<'de> for Children<'_> {
    type Error = Mistake;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        let Some(id) = self.unread.pop() else {
            return Ok(None);
        };
        let tree = self.tree;
        let value = Value { tree, id };

        let read = seed.deserialize(value).map(Some);
        read.map_err(|mistake| mistake.or_at(value.offset()))
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.unread.len())
    }
}

impl<'de> de::MapAccess<'de> for Children<'_> {
    type Error = Mistake;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        let Some(&field) = self.unread.last() else {
            return Ok(None);
        };
        let name = self.tree.name(field).into_deserializer();

        let read = seed.deserialize(name).map(Some);
        read.map_err(|mistake: Mistake| mistake.or_at(self.tree.key_offset(field)))
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value> {
        let value = de::SeqAccess::next_element_seed(self, seed)?;
        Ok(value.expect("serde asks for a value only after its key"))
    }
}

impl de::Error for Mistake {
    fn custom<T: Display>(message: T) -> Self {
        Self {
            offset: None,
            message: message.to_string(),
        }
    }

    /// Leaves out the value, which may be a key in the wrong place or without its quotes.
    fn invalid_type(found: Unexpected<'_>, expected: &dyn Expected) -> Self {
        let found = match found {
            Unexpected::Str(_) => Unexpected::Other("string"),
            Unexpected::Signed(_) => Unexpected::Other("integer"),
            other => other,
        };
        Self::custom(format!("invalid type: {found}, expected {expected}"))
    }
}

//! Reads a TOML world in memory that is a small multiple of its size.
//!
//! The crate `toml` takes a kilobyte for each table, which a file can open in two bytes, and it
//! builds them all before it sees the first mistake. So only the lexer and the decoders beneath
//! it, from `toml_parser`, are used. `reader` fills a `tree`, and `deserialize` hands that to serde.

mod deserialize;
mod reader;
mod tokens;
mod tree;

use std::fmt;

pub(super) use reader::read;

type Result<T = ()> = std::result::Result<T, Mistake>;

/// What is wrong. It never quotes a value, which may be a key.
#[derive(Debug)]
pub(super) struct Mistake {
    /// The byte at which it is. Serde does not know that, so it is filled in afterwards.
    pub(super) offset: Option<usize>,
    message: String,
}

impl Mistake {
    fn at(offset: usize, message: impl Into<String>) -> Self {
        Self {
            offset: Some(offset),
            message: message.into(),
        }
    }

    /// The innermost place is the most exact, so one that is known stays.
    fn or_at(mut self, offset: usize) -> Self {
        self.offset.get_or_insert(offset);
        self
    }
}

impl fmt::Display for Mistake {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Mistake {}

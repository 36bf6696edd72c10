//! World files: what a mock starts with, as people type it.

mod build;
mod parse;
mod schema;

use std::{fs::File, io::Read, path::Path};

use sentinel_core::{__private::document::Document, Error, Result};

use crate::backend::MockBackend;

/// The largest world that is read: 16 MiB.
pub const MAX_WORLD_BYTES: usize = 16 << 20;

impl MockBackend {
    /// A mock that holds a world file's contents, as its first service sees it.
    ///
    /// The file is JSON or TOML, of at most [`MAX_WORLD_BYTES`]. It is in UTF-8, or in UTF-16 with a
    /// byte order mark.
    ///
    /// # Errors
    ///
    /// [`Error::Config`], naming the file and the place, if it cannot be read or does not add up.
    pub fn from_world_file(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let in_file = |problem| Error::config(format!("{}: {problem}", path.display()));

        let mut bytes = Vec::new();
        let past_limit = MAX_WORLD_BYTES as u64 + 1;
        File::open(path)
            .and_then(|file| file.take(past_limit).read_to_end(&mut bytes))
            .map_err(|error| in_file(format!("cannot be read: {error}")))?;

        load(&bytes).map_err(in_file)
    }

    /// Like [`from_world_file`](Self::from_world_file), from the file's contents.
    ///
    /// ```
    /// let mock = sentinel_mock::MockBackend::from_world(
    ///     r#"services = [{ name = "wiki", key = "sk_test_wiki" }]"#,
    /// )?;
    /// assert_eq!(mock.service_name(), "wiki");
    /// # Ok::<(), sentinel_core::Error>(())
    /// ```
    pub fn from_world(contents: impl AsRef<[u8]>) -> Result<Self> {
        load(contents.as_ref()).map_err(|problem| Error::config(format!("world: {problem}")))
    }
}

fn load(bytes: &[u8]) -> Result<MockBackend, String> {
    let world = parse::parse(Document::new(bytes, MAX_WORLD_BYTES)?)?;
    let engine = build::build(world)?;

    let Some(first) = engine.services.values().next().cloned() else {
        return Err("services: list at least one".into());
    };
    Ok(MockBackend::on(engine, first))
}

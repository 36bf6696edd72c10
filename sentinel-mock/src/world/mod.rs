//! World files: what a mock starts with, as people type it.

mod build;
mod parse;
mod schema;

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

use sentinel_core::{Error, Result};

use crate::backend::MockBackend;

/// The largest world that is read: 16 MiB.
pub const MAX_WORLD_BYTES: usize = 16 << 20;

impl MockBackend {
    /// A mock that holds a world file's contents, as its first service sees it.
    ///
    /// The file is JSON or TOML, in UTF-8 or UTF-16, of at most [`MAX_WORLD_BYTES`].
    ///
    /// # Errors
    ///
    /// [`Error::Config`], naming the file and the place, if it cannot be read or does not add up.
    pub fn from_world_file(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let in_file = |problem| Error::config(format!("{}: {problem}", path.display()));

        let bytes = read(path).map_err(|error| in_file(format!("cannot be read: {error}")))?;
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

/// Reads one byte past the limit, so that `load` sees a file that is too large.
fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let mut file = File::open(path)?.take(MAX_WORLD_BYTES as u64 + 1);

    file.read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn load(bytes: &[u8]) -> Result<MockBackend, String> {
    if bytes.len() > MAX_WORLD_BYTES {
        return Err(format!(
            "is larger than the limit of {} MiB",
            MAX_WORLD_BYTES >> 20
        ));
    }

    let engine = build::build(parse::parse(bytes)?)?;
    let Some(first) = engine.services.first().cloned() else {
        return Err("services: list at least one".into());
    };
    Ok(MockBackend::on(engine, first))
}

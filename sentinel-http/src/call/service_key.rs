//! The service's key, and the one in its file.
//!
//! Invariant: the key in use changes only to one that the server has accepted.

use std::{
    fs::File,
    io::Read,
    mem,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use parking_lot::RwLock;
use sentinel_core::{
    __private::{LogLimit, document::decode},
    Error, Result, Secret, validate,
};
use tokio::{
    sync::{Mutex, OwnedMutexGuard},
    task::spawn_blocking,
    time::{Instant, timeout},
};

const TIME_BETWEEN_READS: Duration = Duration::from_secs(1);
const LONGEST_READ: Duration = Duration::from_secs(1);
/// Far more than any key. What is longer is some other file.
const MAX_FILE_BYTES: usize = 4096;

pub(crate) struct ServiceKey {
    /// What requests leave with.
    current: RwLock<Arc<Secret>>,
    /// Locked for the whole of a read, so that the calls that were refused together all get its key.
    file: Option<Arc<Mutex<KeyFile>>>,
}

struct KeyFile {
    path: PathBuf,
    /// When a refusal last made us read it.
    read_at: Option<Instant>,
    /// What it held then, if that was a key.
    key: Option<Arc<Secret>>,
    /// Whether no request has been given that key yet.
    is_untried: bool,
    warnings: LogLimit<()>,
}

impl ServiceKey {
    /// The file is read now only if `first` is empty.
    pub(crate) fn new(first: &Secret, path: Option<&Path>) -> Result<Self> {
        let first = match path {
            Some(path) if first.expose().is_empty() => read(path)?,
            _ => first.clone(),
        };
        validate::header_value("service_key", first.expose())
            .map_err(|error| Error::config(error.detail()))?;

        let file = path.map(|path| KeyFile {
            path: path.into(),
            read_at: None,
            key: None,
            is_untried: false,
            warnings: LogLimit::default(),
        });
        Ok(Self {
            current: RwLock::new(Arc::new(first)),
            file: file.map(|file| Arc::new(file.into())),
        })
    }

    pub(super) fn current(&self) -> Arc<Secret> {
        self.current.read().clone()
    }

    /// A key to try in place of one that the server may have refused, if there is another.
    pub(super) async fn other_than(&self, refused: &Secret) -> Option<Arc<Secret>> {
        let mut file = self.read_file().await?;
        file.is_untried = false;

        let candidates = [Some(self.current()), file.key.clone()];
        candidates
            .into_iter()
            .flatten()
            .find(|key| **key != *refused)
    }

    /// Whether the file has a key that is worth a request. It says so once for each key.
    pub(super) async fn take_untried(&self) -> bool {
        let file = self.read_file().await;
        file.is_some_and(|mut file| {
            mem::take(&mut file.is_untried) && file.key != Some(self.current())
        })
    }

    /// Goes on with a key that the server has accepted. `false` if another request has done so first.
    pub(super) fn adopt(&self, refused: &Secret, accepted: Arc<Secret>) -> bool {
        let mut current = self.current.write();
        if **current != *refused {
            return false;
        }

        *current = accepted;
        tracing::info!("the server has accepted the new key in service_key_file");
        true
    }

    /// A file system that hangs must not turn a refusal into a timeout.
    async fn read_file(&self) -> Option<OwnedMutexGuard<KeyFile>> {
        let reading = Self::read_if_due(self.file.clone()?);
        Box::pin(timeout(LONGEST_READ, reading)).await.ok()?
    }

    async fn read_if_due(file: Arc<Mutex<KeyFile>>) -> Option<OwnedMutexGuard<KeyFile>> {
        let mut file = file.lock_owned().await;
        if file
            .read_at
            .is_some_and(|at| at.elapsed() < TIME_BETWEEN_READS)
        {
            return Some(file);
        }
        file.read_at = Some(Instant::now());

        // The task owns the lock, so it finishes for the others if this caller is cancelled.
        let reading = spawn_blocking(move || {
            file.read_again();
            file
        });
        reading.await.ok()
    }
}

impl KeyFile {
    fn read_again(&mut self) {
        let outcome = read(&self.path).map(Arc::new);
        if let Err(error) = &outcome
            && self.warnings.admit(()).is_some()
        {
            tracing::warn!(%error, "a request was refused, and there is no other service key to try");
        }

        let key = outcome.ok();
        if key != self.key {
            self.is_untried = key.is_some();
            self.key = key;
        }
    }
}

/// An error leaves out the path, which after a slip in the settings is the key itself.
fn read(path: &Path) -> Result<Secret> {
    let problem = |problem: &str| Error::config(format!("service_key_file {problem}"));

    // Opening a pipe would wait for its writer.
    if path.exists() && !path.is_file() {
        return Err(problem("is not a regular file"));
    }

    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| problem(&format!("cannot be read: {error}")))?;
    if bytes.len() > MAX_FILE_BYTES {
        return Err(problem("is too long to hold only a key"));
    }

    let text = decode(&bytes).map_err(|damage| problem(&format!("at {damage}")))?;
    let key = text.trim().trim_matches(['"', '\'']);
    if key.is_empty() {
        return Err(problem("is empty"));
    }
    validate::header_value("its key", key)
        .map_err(|error| problem(&format!("is not usable: {}", error.detail())))?;
    Ok(key.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_file_is_read_at_most_once_a_second() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let old = Secret::from("sk_old");
        let key = ServiceKey::new(&old, Some(file.path())).unwrap();
        assert!(key.other_than(&old).await.is_none());

        std::fs::write(&file, "sk_new").unwrap();
        tokio::time::advance(Duration::from_millis(999)).await;
        assert!(key.other_than(&old).await.is_none());

        tokio::time::advance(Duration::from_millis(1)).await;
        assert_eq!(key.other_than(&old).await.unwrap().expose(), "sk_new");
    }
}

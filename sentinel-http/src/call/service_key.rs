//! The service's key, which a file may replace once the server has refused it.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use parking_lot::RwLock;
use sentinel_core::{__private::text, Error, Result, Secret, log_limit::LogLimit, validate};
use tokio::{sync::Mutex, task::spawn_blocking, time::Instant};

const TIME_BETWEEN_READS: Duration = Duration::from_secs(1);
/// Far more than any key. What is longer is some other file.
const MAX_FILE_BYTES: usize = 4096;

pub(crate) struct ServiceKey {
    /// What new requests are sent with. It changes only while `file` is locked.
    current: Arc<RwLock<Arc<Secret>>>,
    /// Locked for the whole of a read, so that the calls that were refused together all get its key.
    file: Option<Arc<Mutex<KeyFile>>>,
}

struct KeyFile {
    path: PathBuf,
    /// When a refusal last made us read it.
    read_at: Option<Instant>,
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
            warnings: LogLimit::default(),
        });
        Ok(Self {
            current: Arc::new(RwLock::new(Arc::new(first))),
            file: file.map(|file| Arc::new(file.into())),
        })
    }

    pub(crate) fn current(&self) -> Arc<Secret> {
        self.current.read().clone()
    }

    /// The key to use in place of one that the server has refused, if there is another.
    pub(super) async fn replacement_for(&self, refused: &Secret) -> Option<Arc<Secret>> {
        let mut file = self.file.clone()?.lock_owned().await;
        let newer = || Some(self.current()).filter(|current| **current != *refused);

        let is_due = file
            .read_at
            .is_none_or(|at| at.elapsed() >= TIME_BETWEEN_READS);
        if newer().is_none() && is_due {
            file.read_at = Some(Instant::now());

            // The task owns the lock, so it finishes for the others if this caller is cancelled.
            let current = self.current.clone();
            _ = spawn_blocking(move || file.read_into(&current)).await;
        }
        newer()
    }
}

impl KeyFile {
    fn read_into(&self, current: &RwLock<Arc<Secret>>) {
        match read(&self.path) {
            Ok(key) if key != **current.read() => {
                *current.write() = Arc::new(key);
                tracing::info!("the service key was refused, and service_key_file has a new one");
            }
            Ok(_) => {}
            Err(error) if self.warnings.admit((), Instant::now()).is_some() => {
                tracing::warn!(%error, "the service key was refused, and there is no new one");
            }
            Err(_) => {}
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
    let bytes = text::read(path, MAX_FILE_BYTES).map_err(|reason| problem(&reason))?;
    if bytes.len() > MAX_FILE_BYTES {
        return Err(problem("is too long to hold only a key"));
    }

    let contents = text::unicode(&bytes).map_err(|reason| problem(&reason))?;
    let key = contents
        .trim_start_matches('\u{feff}')
        .trim()
        .trim_matches(['"', '\'']);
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
        assert!(key.replacement_for(&old).await.is_none());

        std::fs::write(&file, "sk_new").unwrap();
        tokio::time::advance(Duration::from_millis(999)).await;
        assert!(key.replacement_for(&old).await.is_none());

        tokio::time::advance(Duration::from_millis(1)).await;
        assert_eq!(key.replacement_for(&old).await.unwrap().expose(), "sk_new");
    }
}

//! A log that a test can read.

use std::{io, sync::Arc};

use parking_lot::Mutex;

/// What a `tracing` subscriber has written. Clones share their text.
#[derive(Clone, Debug, Default)]
pub struct Log {
    bytes: Arc<Mutex<Vec<u8>>>,
}

impl Log {
    /// For a subscriber's `with_writer`.
    pub fn writer(&self) -> impl Fn() -> Self + use<> {
        let log = self.clone();
        move || log.clone()
    }

    /// All that has been written and not taken.
    pub fn text(&self) -> String {
        String::from_utf8(self.bytes.lock().clone()).unwrap()
    }

    /// Takes the lines out, and requires that they hold no token and no key.
    #[track_caller]
    pub fn take_lines(&self) -> Vec<String> {
        let bytes = std::mem::take(&mut *self.bytes.lock());
        let text = String::from_utf8(bytes).unwrap();

        assert!(!text.contains("eyJ") && !text.contains("sk_"), "{text}");
        text.lines().map(String::from).collect()
    }

    /// Takes the lines out, and requires exactly one, which has all these parts.
    #[track_caller]
    pub fn expect(&self, parts: &[&str]) {
        let lines = self.take_lines();
        assert_eq!(lines.len(), 1, "{lines:#?}");

        for part in parts {
            assert!(lines[0].contains(part), "{}\nlacks: {part}", lines[0]);
        }
    }
}

impl io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.bytes.lock().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

//! What a command found. All output passes through here, where it is made safe for a terminal.

use std::{
    fmt::Display,
    io::{self, ErrorKind, Write, stderr, stdout},
    process::ExitCode,
};

use serde_json::{Value, json};

use crate::log;

pub(crate) struct Report {
    pub(crate) exit: Exit,
    pub(crate) lines: Vec<String>,
    /// An object.
    pub(crate) json: Value,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Exit {
    Yes = 0,
    No = 1,
    CannotTell = 2,
}

impl Exit {
    pub(crate) fn of(is_yes: bool) -> Self {
        if is_yes { Self::Yes } else { Self::No }
    }

    /// An answer that could not be written is none. A reader who has gone, as `head` does, changes
    /// nothing.
    pub(crate) fn after_output(self, written: io::Result<()>) -> ExitCode {
        match written.and_then(|()| stdout().flush()) {
            Err(error) if error.kind() != ErrorKind::BrokenPipe => {
                _ = writeln!(stderr(), "sentinel: cannot write the output: {error}");
                ExitCode::from(Self::CannotTell as u8)
            }
            _ => ExitCode::from(self as u8),
        }
    }
}

impl Report {
    pub(crate) fn cannot_tell(code: &str, detail: &str) -> Self {
        Self {
            exit: Exit::CannotTell,
            lines: vec![format!("sentinel: {detail}")],
            json: json!({ "error": code, "detail": detail }),
        }
    }

    pub(crate) fn print(self, as_json: bool) -> ExitCode {
        for warning in log::take() {
            _ = writeln!(stderr(), "sentinel: {}", escaped(&warning));
        }

        let lines = if as_json {
            vec![self.json.to_string()]
        } else {
            self.lines
        };
        let text = String::from_iter(lines.iter().map(|line| escaped(line) + "\n"));

        let written = match self.exit == Exit::CannotTell && !as_json {
            true => stderr().write_all(text.as_bytes()),
            false => stdout().write_all(text.as_bytes()),
        };
        self.exit.after_output(written)
    }
}

/// A person or a group, by as much as is known of them.
pub(crate) fn named(name: Option<&str>, email: Option<&str>, id: impl Display) -> String {
    match (name, email) {
        (None | Some(""), None) => id.to_string(),
        (Some(name), None) => format!("{name} ({id})"),
        (None, Some(email)) => format!("<{email}> ({id})"),
        (Some(name), Some(email)) => format!("{name} <{email}> ({id})"),
    }
}

/// Writes what could steer a terminal or reorder a line as JSON would, so JSON stays valid too.
fn escaped(line: &str) -> String {
    let steers = |c: char| {
        c.is_control()
            || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    let shown = |c: char| match steers(c) {
        true => format!("\\u{:04x}", u32::from(c)),
        false => c.into(),
    };
    line.chars().map(shown).collect()
}

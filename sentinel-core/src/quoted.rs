//! A user's text, made safe for a message.

use std::fmt;

/// Shows a user's text in a message: quoted, escaped and cut short, to 64 characters or to the
/// precision of the format.
///
/// Text that looks like a service key or a token, as after swapped arguments, is hidden.
#[derive(Clone, Copy)]
pub struct Quoted<'a>(pub &'a str);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // A service key, and the tokens of GitHub and Google that are no JWTs.
        let prefixes = ["sk_", "gho_", "ghp_", "ghu_", "github_pat_", "ya29."];
        let has_prefix = |prefix| self.0.trim_start().starts_with(prefix);

        if prefixes.into_iter().any(has_prefix) || self.0.contains("eyJ") {
            return f.write_str("(hidden: it looks like a credential)");
        }

        match self.0.char_indices().nth(f.precision().unwrap_or(64)) {
            Some((end, _)) => write!(f, "{:?}…", &self.0[..end]),
            None => write!(f, "{:?}", self.0),
        }
    }
}

impl fmt::Debug for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

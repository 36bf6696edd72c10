//! What a TOML text is checked for before it is parsed, so that no file can exhaust the program.

use toml_parser::{Source, lexer::TokenKind};

use super::text::position;

/// Far deeper than any file of ours goes.
const MAX_DEPTH: usize = 64;

/// Settings have no table and a few lists. `toml` takes about 10 MiB for this many.
const MAX_TABLES_AND_LISTS: usize = 10_000;

/// `toml` limits nested tables and the parts of a dotted key, but not the two multiplied, which can
/// overflow the stack.
pub(super) fn require_shallow(toml: &str) -> Result<(), String> {
    // The depth just inside each bracket that is open.
    let mut open = Vec::new();
    let mut depth = 0;

    for token in Source::new(toml).lex() {
        match token.kind() {
            TokenKind::Dot => depth += 1,
            TokenKind::LeftCurlyBracket | TokenKind::LeftSquareBracket => {
                depth += 1;
                open.push(depth);
            }
            TokenKind::RightCurlyBracket | TokenKind::RightSquareBracket => drop(open.pop()),
            TokenKind::Comma => depth = open.last().copied().unwrap_or_default(),
            TokenKind::Newline if open.is_empty() => depth = 0,
            _ => {}
        }

        if depth > MAX_DEPTH {
            let place = position(toml, token.span().start());
            return Err(format!(
                "{place}: is nested more than {MAX_DEPTH} levels deep"
            ));
        }
    }
    Ok(())
}

/// `toml` takes a kilobyte for each table, and a file can open one in two bytes.
pub fn require_few_tables(toml: &str) -> Result<(), String> {
    let mut openers = Source::new(toml).lex().filter(|token| {
        matches!(
            token.kind(),
            TokenKind::Dot | TokenKind::LeftCurlyBracket | TokenKind::LeftSquareBracket
        )
    });

    let Some(one_too_many) = openers.nth(MAX_TABLES_AND_LISTS) else {
        return Ok(());
    };

    let place = position(toml, one_too_many.span().start());
    Err(format!(
        "{place}: has more than {MAX_TABLES_AND_LISTS} tables and lists"
    ))
}

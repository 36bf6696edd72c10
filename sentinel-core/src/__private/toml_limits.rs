//! What a TOML text is checked for before it is parsed, so that no file can exhaust the program.

use toml_parser::{Source, lexer::TokenKind};

use super::text::position;

/// Far deeper than any file of ours goes.
const MAX_DEPTH: usize = 64;

/// No right file spends fewer bytes on a table than `{name=""},` does, or on a list than `["a"]`.
const SHORTEST_TABLE: usize = 10;
const SHORTEST_LIST: usize = 5;
/// A small file may be as dense as it likes, and then gets the parser's more exact error.
const SPARE_BYTES: usize = 100_000;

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

/// `toml` takes a kilobyte for each table before it reports a mistake, and a file can open one in two
/// bytes. This keeps a wrong file near the cost of the densest right one of its length,
/// which is about 140 bytes of memory for each of its own.
pub fn require_few_tables(toml: &str) -> Result<(), String> {
    let mut bytes_needed = 0;

    for token in Source::new(toml).lex() {
        bytes_needed += match token.kind() {
            TokenKind::Dot | TokenKind::LeftCurlyBracket => SHORTEST_TABLE,
            TokenKind::LeftSquareBracket => SHORTEST_LIST,
            _ => 0,
        };

        if bytes_needed > token.span().end() + SPARE_BYTES {
            let place = position(toml, token.span().start());
            return Err(format!(
                "{place}: has thousands of tables or lists with too little in them"
            ));
        }
    }
    Ok(())
}

//! The two kinds of text that the crate `toml` does not refuse, and that would exhaust the program.

use toml_parser::{Source, lexer::TokenKind};

/// Far deeper than any file of ours goes.
const MAX_DEPTH: usize = 64;

/// No right file spends fewer bytes on a table than `{name=""},` does, or on a list than each of the
/// four in `["a","b",[],[],[]],`.
const SHORTEST_TABLE: usize = 10;
const SHORTEST_LIST: usize = 4;
/// A small file may have tables of any kind, and then gets the parser's more exact error.
const SPARE_TABLES: usize = 10_000;

/// `toml` limits nested tables and the parts of a dotted key, but not the two multiplied, which can
/// overflow the stack.
pub(super) fn too_deep_at(toml: &str) -> Option<usize> {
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
            return Some(token.span().start());
        }
    }
    None
}

/// `toml` takes a kilobyte for each table before it reports a mistake, and a file can open one in two
/// bytes. With this limit, a wrong file costs about as much as the densest right one of its length.
pub(super) fn has_too_many_tables(toml: &str) -> bool {
    let bytes_needed = Source::new(toml).lex().map(|token| match token.kind() {
        TokenKind::Dot | TokenKind::LeftCurlyBracket => SHORTEST_TABLE,
        TokenKind::LeftSquareBracket => SHORTEST_LIST,
        _ => 0,
    });

    bytes_needed.sum::<usize>() > toml.len() + SPARE_TABLES * SHORTEST_TABLE
}

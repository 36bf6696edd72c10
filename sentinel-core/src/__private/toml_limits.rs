//! What a TOML text is checked for before it is parsed, so that no file can exhaust the program.

use toml_parser::{Source, lexer::TokenKind};

use super::text::position;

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
/// bytes. So this refuses tables that hold less than any right one does, which is a name and some text.
/// A wrong file then costs about as much as the densest right one of its length.
pub fn require_few_tables(toml: &str) -> Result<(), String> {
    let (mut bytes, mut bytes_needed) = (0, 0);
    let (mut texts, mut texts_needed) = (0, 0);

    for token in Source::new(toml).lex() {
        let span = token.span();

        match token.kind() {
            TokenKind::Whitespace | TokenKind::Comment => continue,
            TokenKind::Dot => bytes_needed += SHORTEST_TABLE,
            TokenKind::LeftCurlyBracket => {
                bytes_needed += SHORTEST_TABLE;
                texts_needed += 1;
            }
            TokenKind::LeftSquareBracket => {
                bytes_needed += SHORTEST_LIST;
                texts_needed += usize::from(toml[span.start()..].starts_with("[["));
            }
            other => texts += usize::from(other.encoding().is_some()),
        }
        bytes += span.len();

        if bytes_needed > bytes + SPARE_TABLES * SHORTEST_TABLE
            || texts_needed > texts + SPARE_TABLES
        {
            let place = position(toml, span.start());
            return Err(format!(
                "{place}: has thousands of tables or lists with too little in them"
            ));
        }
    }
    Ok(())
}

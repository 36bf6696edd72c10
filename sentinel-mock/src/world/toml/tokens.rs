//! The tokens of a TOML text, one at a time, and the keys and scalars that they spell.

use std::borrow::Cow;

use toml_parser::{
    Expected, ParseError, Raw, Source, Span,
    decoder::ScalarKind,
    lexer::{Lexer, Token, TokenKind},
};

use super::{Mistake, Result};

pub(super) struct Tokens<'a> {
    text: &'a str,
    lexer: Lexer<'a>,
    /// The token that is not yet read. It stays `Eof` at the end.
    next: Token,
}

/// One part of a dotted key.
pub(super) struct Key<'a> {
    pub(super) name: Cow<'a, str>,
    pub(super) offset: usize,
}

impl<'a> Tokens<'a> {
    pub(super) fn new(text: &'a str) -> Self {
        let mut lexer = Source::new(text).lex();
        let next = lexer.next().expect("every text ends in an `Eof` token");

        Self { text, lexer, next }
    }

    pub(super) fn offset(&self) -> usize {
        self.next.span().start()
    }

    pub(super) fn is_at(&self, kind: TokenKind) -> bool {
        self.next.kind() == kind
    }

    /// Reads the next token if it is of this kind, and tells whether it was.
    pub(super) fn accept(&mut self, kind: TokenKind) -> bool {
        let is_there = self.is_at(kind);
        if is_there {
            self.advance();
        }
        is_there
    }

    pub(super) fn require(&mut self, kind: TokenKind, expected: &str) -> Result {
        if self.accept(kind) {
            return Ok(());
        }
        Err(self.expected(expected))
    }

    pub(super) fn expected(&self, what: &str) -> Mistake {
        Mistake::at(self.offset(), format!("expected {what}"))
    }

    pub(super) fn skip_spaces(&mut self) {
        self.accept(TokenKind::Whitespace);
    }

    /// Skips spaces and a comment, up to the line break.
    pub(super) fn skip_trailing(&mut self) -> Result {
        self.skip_spaces();
        if !self.is_at(TokenKind::Comment) {
            return Ok(());
        }

        let comment = self.advance();
        self.decode(comment, comment.span(), |raw, error| {
            raw.decode_comment(error);
        })
    }

    /// Skips spaces, comments and line breaks.
    pub(super) fn skip_lines(&mut self) -> Result {
        self.skip_trailing()?;

        while self.accept(TokenKind::Newline) {
            self.skip_trailing()?;
        }
        Ok(())
    }

    /// Reads one part of a key, with the spaces around it.
    pub(super) fn key(&mut self) -> Result<Key<'a>> {
        self.skip_spaces();
        if !self.is_at(TokenKind::Atom) && !self.is_at_string() {
            return Err(self.expected("a key"));
        }

        let offset = self.offset();
        let token = self.advance();
        let mut name = Cow::Borrowed("");
        self.decode(token, token.span(), |raw, error| {
            raw.decode_key(&mut name, error);
        })?;

        self.skip_spaces();
        Ok(Key { name, offset })
    }

    /// Reads a string, a number, a flag or a date, and gives its text without quotes or escapes.
    pub(super) fn scalar(&mut self) -> Result<(ScalarKind, Cow<'a, str>)> {
        let first = self.next;
        let span = if self.is_at_string() {
            self.advance().span()
        } else {
            self.unquoted()?
        };

        let mut text = Cow::Borrowed("");
        let kind = self.decode(first, span, |raw, error| {
            raw.decode_scalar(&mut text, error)
        })?;
        Ok((kind, text))
    }

    /// The lexer cuts a fraction at its dot, and a date at the space before its time.
    fn unquoted(&mut self) -> Result<Span> {
        if !self.is_at(TokenKind::Atom) {
            return Err(self.expected("a value"));
        }

        let mut span = self.next.span();
        while self.is_at(TokenKind::Atom) || self.is_at(TokenKind::Dot) {
            span = span.append(self.advance().span());
            self.skip_spaces();
        }
        Ok(span)
    }

    fn is_at_string(&self) -> bool {
        self.next.kind().encoding().is_some()
    }

    fn advance(&mut self) -> Token {
        let token = self.next;
        self.next = self.lexer.next().unwrap_or(token);
        token
    }

    /// Runs one of `toml_parser`'s decoders on the text in `span`, which starts with `first`.
    fn decode<T>(
        &self,
        first: Token,
        span: Span,
        decoder: impl FnOnce(Raw<'a>, &mut Option<ParseError>) -> T,
    ) -> Result<T> {
        let text = &self.text[span.start()..span.end()];
        let raw = Raw::new_unchecked(text, first.kind().encoding(), span);

        let mut error = None;
        let decoded = decoder(raw, &mut error);

        match error {
            Some(error) => Err(mistake(&error, span)),
            None => Ok(decoded),
        }
    }
}

fn mistake(error: &ParseError, within: Span) -> Mistake {
    let offset = error.unexpected().unwrap_or(within).start();
    let cause = error.description();

    let describe = |expected: &Expected| match expected {
        Expected::Literal(text) => Some(format!("`{text}`")),
        Expected::Description(text) => Some((*text).into()),
        _ => None,
    };
    let expected = error.expected().unwrap_or_default();
    let expected = Vec::from_iter(expected.iter().filter_map(describe));

    if expected.is_empty() {
        return Mistake::at(offset, cause);
    }
    Mistake::at(offset, format!("{cause}, expected {}", expected.join(", ")))
}

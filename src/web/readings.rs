//! What others might make of a request's path.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

/// No chain of servers decodes a path more often than this.
const MAX_DECODINGS: usize = 8;

/// All readings of a path at once: decoded any number of times, normalised or not, in any letter
/// case, and with or without what follows a `;`.
pub(super) struct Readings<'a> {
    /// The path without its first slash, decoded to the end and in lower case.
    text: Cow<'a, str>,
    /// Whether each reading has all the segments. Otherwise one may have any selection of them.
    pub(super) is_plain: bool,
    /// Whether any segment is longer in some readings.
    pub(super) has_cut_segments: bool,
}

impl<'a> Readings<'a> {
    pub(super) fn of(path: &'a str) -> Self {
        let path = path.strip_prefix('/').unwrap_or(path);

        // Nearly every path is this simple, and has one reading.
        let is_simple = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'/' | b'-' | b'_');
        if path.bytes().all(is_simple) {
            return Self {
                text: path.into(),
                is_plain: !path.starts_with('/') && !path.contains("//"),
                has_cut_segments: false,
            };
        }

        // An escaped slash parts segments only for some. `%25` is a `%`, of which a second decoding
        // could make anything.
        let mut text = decode(path);
        let mut is_plain = text.matches('/').count() == path.matches('/').count()
            && !path.contains("%25")
            && !text.contains('\\')
            && !text.contains(char::is_control);

        for _ in 1..MAX_DECODINGS {
            let again = decode(&text);
            if again == text {
                break;
            }
            text = again.into_owned().into();
            is_plain = false;
        }

        // Some parsers of URLs drop tabs and line breaks.
        let text = text.replace(['\t', '\n', '\r'], "").to_lowercase();
        let has_dots = text
            .split(['/', ';', '?', '#'])
            .any(|piece| matches!(piece, "." | ".."));
        let has_empty_segment = text.rsplit('/').skip(1).any(|part| barest(part).is_empty());

        Self {
            is_plain: is_plain && !has_dots && !has_empty_segment,
            has_cut_segments: text.contains([';', '?', '#']),
            text: text.into(),
        }
    }

    /// Every segment that some reading has, in order and in its barest form.
    pub(super) fn segments(&self) -> impl Iterator<Item = &str> {
        self.text.split(['/', '\\']).map(barest)
    }
}

fn barest(part: &str) -> &str {
    part.split([';', '?', '#', '\0']).next().unwrap_or_default()
}

pub(super) fn decode(text: &str) -> Cow<'_, str> {
    percent_decode_str(text).decode_utf8_lossy()
}

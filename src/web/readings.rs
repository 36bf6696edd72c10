//! What others might make of a request's path.

use percent_encoding::percent_decode_str;

/// No chain of servers decodes a path more often than this.
const MAX_DECODINGS: usize = 8;

/// All readings of a path at once: decoded any number of times, normalised or not, in any letter
/// case, and with or without what follows a `;`.
pub(super) struct Readings {
    /// Every segment that some reading has, in order and in its barest form. Only the last can be
    /// empty.
    pub(super) segments: Vec<String>,
    /// Whether each reading has all of those. Otherwise one may have any selection of them.
    pub(super) is_plain: bool,
    /// Whether any segment is longer in some readings.
    pub(super) has_cut_segments: bool,
}

impl Readings {
    pub(super) fn of(path: &str) -> Self {
        let mut text = decode(path);

        // An escaped slash parts segments only for some. `%25` is a `%`, of which a second decoding
        // could make anything.
        let mut is_plain = text.matches('/').count() == path.matches('/').count()
            && !path.contains("%25")
            && !text.contains('\\')
            && !text.contains(char::is_control);

        for _ in 1..MAX_DECODINGS {
            let again = decode(&text);
            if again == text {
                break;
            }
            text = again;
            is_plain = false;
        }

        // Some parsers of URLs drop tabs and line breaks.
        let text = text.replace(['\t', '\n', '\r'], "").to_lowercase();
        let text = text.strip_prefix('/').unwrap_or(&text);
        let mut parts = text.split(['/', '\\']).peekable();

        let mut segments = Vec::new();
        while let Some(part) = parts.next() {
            let bare = part.split([';', '?', '#', '\0']).next().unwrap_or_default();
            let has_dots = part
                .split([';', '?', '#'])
                .any(|piece| matches!(piece, "." | ".."));
            let is_trailing_slash = bare.is_empty() && parts.peek().is_none();

            is_plain &= !has_dots && (!bare.is_empty() || is_trailing_slash);
            if !bare.is_empty() || is_trailing_slash {
                segments.push(bare.to_owned());
            }
        }
        Self {
            segments,
            is_plain,
            has_cut_segments: text.contains([';', '?', '#']),
        }
    }
}

pub(super) fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

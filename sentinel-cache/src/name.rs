//! A resource type or an action, in a key of fixed size.

use sha2::{Digest, Sha256};

const LONGEST_KEPT_WHOLE: usize = 23;
/// No name that is kept whole has this length.
const IS_HASH: u8 = u8::MAX;

/// A short name is kept whole, behind its length. A longer one is kept as 184 bits of its SHA-256,
/// so an entry takes the same memory however long its names are.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Name([u8; 1 + LONGEST_KEPT_WHOLE]);

impl From<&str> for Name {
    #[inline]
    fn from(text: &str) -> Self {
        let mut name = [0; 1 + LONGEST_KEPT_WHOLE];

        match u8::try_from(text.len()) {
            Ok(length) if text.len() <= LONGEST_KEPT_WHOLE => {
                name[0] = length;
                name[1..=text.len()].copy_from_slice(text.as_bytes());
            }
            _ => {
                name[0] = IS_HASH;
                name[1..].copy_from_slice(&Sha256::digest(text)[..LONGEST_KEPT_WHOLE]);
            }
        }
        Self(name)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn names_of_any_length_stay_apart() {
        let texts = (0..300).flat_map(|length| ["a", "\0"].map(|each| each.repeat(length)));
        let names = HashSet::<Name>::from_iter(texts.map(|text| text.as_str().into()));

        assert_eq!(names.len(), 599);
    }
}

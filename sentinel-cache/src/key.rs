//! What is asked. Keys hold every field whole or as a cryptographic hash, so they do not collide,
//! and have one size whatever the names are.

use std::sync::Arc;

use sentinel_core::{Action, Fingerprint, PermissionCheck, Token, Uuid, WorkspaceId};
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

/// What an answer is about, whoever asked.
#[derive(Clone, Copy)]
pub(crate) enum Topic {
    /// One resource, by its type and id.
    Resource(Name, Uuid),
    /// Every resource of a type, as one kind of list shows them.
    List(Name, WorkspaceId, Action),
    /// The custom roles of a workspace.
    Actions(WorkspaceId),
}

/// A question whose answer is yes or no.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct DecisionKey {
    /// The token's fingerprint. For a check in another service, a hash of that and the service.
    pub(crate) asker: Fingerprint,
    pub(crate) about: About,
}

/// The decisions that one call asks for.
pub(crate) type DecisionKeys = Arc<[DecisionKey]>;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum About {
    /// `can`, or one item of a `check`.
    Resource {
        resource_type: Name,
        id: Uuid,
        action: Action,
    },
    /// `check_action`.
    Action { name: Name, workspace: WorkspaceId },
}

/// `accessible`.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct ListKey {
    pub(crate) family: ListFamily,
    pub(crate) workspace: WorkspaceId,
    pub(crate) action: Action,
    pub(crate) limit: Option<u32>,
}

/// One token's lists of one type. They are kept together, so that a check finds them.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct ListFamily {
    pub(crate) token: Fingerprint,
    pub(crate) resource_type: Name,
}

/// `get_user_actions`.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct ActionsKey {
    pub(crate) token: Fingerprint,
    pub(crate) workspace: WorkspaceId,
}

impl DecisionKey {
    pub(crate) fn new(token: &Token, about: About) -> Self {
        Self {
            asker: token.fingerprint(),
            about,
        }
    }

    pub(crate) fn of_check(token: &Token, check: &PermissionCheck) -> Self {
        let about = About::Resource {
            resource_type: check.resource_type.as_str().into(),
            id: check.resource_id,
            action: check.action,
        };
        let mut key = Self::new(token, about);

        if let Some(service) = &check.service_name {
            // No text starts with this byte, so the hash is no token's fingerprint.
            let hash = Sha256::new_with_prefix([0xff]).chain_update(key.asker);
            let hash = hash.chain_update(service).finalize();
            key.asker.copy_from_slice(&hash[..size_of::<Fingerprint>()]);
        }
        key
    }

    #[inline]
    pub(crate) fn topic(&self) -> Topic {
        match self.about {
            About::Resource {
                resource_type, id, ..
            } => Topic::Resource(resource_type, id),
            About::Action { workspace, .. } => Topic::Actions(workspace),
        }
    }

    /// Where the lists are that bear on it. A check in another service finds none there.
    #[inline]
    pub(crate) fn family(&self) -> Option<ListFamily> {
        let About::Resource { resource_type, .. } = self.about else {
            return None;
        };

        Some(ListFamily {
            token: self.asker,
            resource_type,
        })
    }
}

impl ListKey {
    pub(crate) fn topic(&self) -> Topic {
        Topic::List(self.family.resource_type, self.workspace, self.action)
    }
}

/// Whether being allowed one action means being allowed the other. Whoever may edit may view.
pub(crate) fn implies(allowed: Action, other: Action) -> bool {
    allowed == other || (allowed, other) == (Action::Edit, Action::View)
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

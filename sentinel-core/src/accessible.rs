//! The answer to `accessible`.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

/// The resources of one type, in one workspace, that a user may act on. Cheap to clone.
///
/// An admin gets **full access and no ids**, which does not mean "nothing". So there is no `len`,
/// `is_empty` or iterator here: match on [`restriction`](Self::restriction). Nor does it mean "any
/// id", so ask [`decision`](Self::decision) about a single one.
///
/// ```
/// # use sentinel_core::Accessible;
/// # let accessible = Accessible::new([], true, None);
/// let sql = match accessible.restriction() {
///     None => "SELECT * FROM documents WHERE workspace = $1",
///     Some(_ids) => "SELECT * FROM documents WHERE workspace = $1 AND id = ANY($2)",
/// };
/// # assert!(!sql.contains("ANY"));
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Fields", into = "Fields")]
#[must_use = "a list that nobody reads restricts nothing"]
pub struct Accessible {
    sorted_ids: Arc<[Uuid]>,
    has_full_access: bool,
    may_be_truncated: bool,
}

impl Accessible {
    /// The server's answer to a request with this `limit`.
    ///
    /// To take ids out of a list that [may be truncated](Self::may_be_truncated), give `Some(0)` as
    /// the limit, so that the shorter list still says so.
    pub fn new(
        resource_ids: impl IntoIterator<Item = Uuid>,
        has_full_access: bool,
        limit: Option<u32>,
    ) -> Self {
        let resource_ids = Vec::from_iter(resource_ids);
        let may_be_truncated = limit.is_some_and(|limit| resource_ids.len() >= limit as usize);

        Self::from(Fields {
            resource_ids,
            has_full_access,
            may_be_truncated,
        })
    }

    /// Whether the user may act on every registered resource of the workspace.
    #[must_use]
    pub fn has_full_access(&self) -> bool {
        self.has_full_access
    }

    /// The ids to restrict a query to, or `None` if the user may act on the whole workspace.
    #[must_use]
    pub fn restriction(&self) -> Option<&[Uuid]> {
        (!self.has_full_access).then_some(&self.sorted_ids)
    }

    /// The ids that the server listed, sorted. **Empty for an admin**, unless a limit was given.
    #[must_use]
    pub fn resource_ids(&self) -> &[Uuid] {
        &self.sorted_ids
    }

    /// Whether `id` is among the ids that the server listed. Full access counts for nothing here.
    #[must_use]
    pub fn is_listed(&self, id: Uuid) -> bool {
        self.sorted_ids.binary_search(&id).is_ok()
    }

    /// What this list proves that `can` would have answered about `id`, if anything.
    ///
    /// A listed id is allowed. Any other is denied, unless the list was cut short, or is an admin's
    /// with no ids, which does not say what is registered in their workspace.
    ///
    /// ```
    /// # use sentinel_core::{Accessible, Uuid};
    /// let [listed, other] = [1, 2].map(Uuid::from_u128);
    ///
    /// assert_eq!(Accessible::new([listed], false, None).decision(other), Some(false));
    /// assert_eq!(Accessible::new([listed], false, Some(1)).decision(other), None);
    /// assert_eq!(Accessible::new([listed], false, Some(1)).decision(listed), Some(true));
    /// assert_eq!(Accessible::new([], true, None).decision(other), None);
    /// ```
    #[must_use]
    pub fn decision(&self, id: Uuid) -> Option<bool> {
        if self.is_listed(id) {
            return Some(true);
        }

        let is_bare_full_access = self.has_full_access && self.sorted_ids.is_empty();
        if self.may_be_truncated || is_bare_full_access {
            return None;
        }
        Some(false)
    }

    /// Whether the list reached its limit, so that there may be more. The server has no paging.
    #[must_use]
    pub fn may_be_truncated(&self) -> bool {
        self.may_be_truncated
    }
}

/// A list from ids that are sorted and distinct already.
pub fn list_of_sorted(
    sorted_ids: Arc<[Uuid]>,
    has_full_access: bool,
    may_be_truncated: bool,
) -> Accessible {
    Accessible {
        sorted_ids,
        has_full_access,
        may_be_truncated,
    }
}

/// A list's ids, without a copy.
pub fn into_sorted_ids(list: Accessible) -> Arc<[Uuid]> {
    list.sorted_ids
}

/// An [`Accessible`] as serde sees it. Its ids may be in any order.
#[derive(Serialize, Deserialize)]
struct Fields {
    resource_ids: Vec<Uuid>,
    has_full_access: bool,
    #[serde(default)]
    may_be_truncated: bool,
}

impl From<Fields> for Accessible {
    fn from(fields: Fields) -> Self {
        let mut ids = fields.resource_ids;
        ids.sort_unstable();
        ids.dedup();

        Self {
            sorted_ids: ids.into(),
            has_full_access: fields.has_full_access,
            may_be_truncated: fields.may_be_truncated,
        }
    }
}

impl From<Accessible> for Fields {
    fn from(list: Accessible) -> Self {
        Self {
            resource_ids: list.sorted_ids.to_vec(),
            has_full_access: list.has_full_access,
            may_be_truncated: list.may_be_truncated,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const IDS: [Uuid; 2] = [Uuid::from_u128(9), Uuid::from_u128(1)];

    #[test]
    fn an_admins_empty_list_restricts_nothing_and_proves_nothing() {
        let admin = Accessible::new([], true, None);
        assert_eq!(admin.decision(IDS[0]), None);
        assert!(!admin.is_listed(IDS[0]));
        assert_eq!(admin.restriction(), None);
        assert_eq!(
            Accessible::new([], false, None).restriction(),
            Some(&[][..])
        );
    }

    #[test]
    fn a_list_survives_json_and_is_sorted_on_the_way_in() {
        let list = Accessible::new(IDS, false, Some(2));
        let mut json = serde_json::to_value(&list).unwrap();
        json["resource_ids"].as_array_mut().unwrap().reverse();

        assert_eq!(serde_json::from_value::<Accessible>(json).unwrap(), list);
    }

    #[test]
    fn a_list_has_just_its_ids() {
        let list = Accessible::new(IDS, false, None);
        assert!(list.is_listed(IDS[0]) && list.is_listed(IDS[1]));
        assert!(!list.is_listed(Uuid::from_u128(5)));
    }

    #[test]
    fn a_list_that_fills_its_limit_may_be_truncated() {
        let truncated = |limit| Accessible::new(IDS, false, limit).may_be_truncated();
        assert_eq!(
            [None, Some(2), Some(3)].map(truncated),
            [false, true, false]
        );
    }
}

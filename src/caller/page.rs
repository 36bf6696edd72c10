//! A page of the rows that a caller may see, from the application's own database.

use sentinel_core::{
    Accessible, Action, Error, Result, Uuid, WorkspaceId, validate::MAX_LIST_LIMIT,
};
use serde::{Deserialize, Serialize};

use super::Caller;
use crate::{decision_log, long_lists::ListKey};

const MAX_LIMIT: usize = 1000;
const DEFAULT_MAX_SCANNED: usize = 1000;
/// The most candidates that are checked at once, so that one round stays well within a deadline.
const MAX_ROUND: usize = 400;

/// A row of yours that can be paged.
pub trait PageRow {
    /// A place in your order. It must be unique to the row, so add the id to a time.
    type Cursor: Clone;

    /// The id that the row is registered under.
    fn resource_id(&self) -> Uuid;

    /// The row's place in your order.
    fn cursor(&self) -> Self::Cursor;
}

/// Which page to fill.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct PageRequest<C> {
    limit: usize,
    after: Option<C>,
    max_scanned: usize,
}

/// What [`Caller::page`] asks of your database: the first `limit` rows after `after`, in your
/// order, among [`ids`](Self::ids). Return fewer only if there are no more.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RowQuery<C> {
    /// The caller's workspace. Keep to it, so that others' rows are not scanned in vain.
    pub workspace_id: WorkspaceId,
    /// `None` starts at the first row.
    pub after: Option<C>,
    /// The most rows to return.
    pub limit: usize,
    list: Option<Accessible>,
}

/// The rows that the caller may see, and where to go on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Page<T, C> {
    /// In your order.
    pub items: Vec<T>,
    /// The next page's `after`, or `None` if this one is the last. The next may turn out empty.
    ///
    /// After a short page it can be the cursor of a row that the caller may not see, so put nothing
    /// secret in a cursor.
    pub next: Option<C>,
}

impl<C> PageRequest<C> {
    /// The first page of `limit` rows, from 1 to 1,000.
    pub fn new(limit: usize) -> Self {
        Self {
            limit,
            after: None,
            max_scanned: DEFAULT_MAX_SCANNED,
        }
    }

    /// Goes on from an earlier page's [`next`](Page::next).
    pub fn after(self, after: Option<C>) -> Self {
        Self { after, ..self }
    }

    /// How many rows are checked before the page comes back short. 1,000 by default.
    pub fn max_scanned(self, max_scanned: usize) -> Self {
        Self {
            max_scanned,
            ..self
        }
    }

    fn validate(&self) -> Result<()> {
        if !(1..=MAX_LIMIT).contains(&self.limit) {
            return Err(Error::invalid_input(format!(
                "limit {} must be from 1 to {MAX_LIMIT}",
                self.limit
            )));
        }
        if self.max_scanned == 0 {
            return Err(Error::invalid_input("max_scanned must be at least 1"));
        }
        Ok(())
    }

    /// How many candidates are likely to fill the page, by the share of them that was allowed so
    /// far.
    fn next_round(&self, found: usize, scanned: usize) -> usize {
        let missing = self.limit - found;
        let likely = missing.saturating_mul(scanned + 1) / (found + 1);

        // A few rows to spare cost less than another request.
        let round = (likely + 2).min(MAX_ROUND);
        round.min(self.max_scanned - scanned)
    }
}

impl<C> RowQuery<C> {
    /// The ids to keep to, fewer than 10,000 and never none. `None` asks for any rows.
    pub fn ids(&self) -> Option<&[Uuid]> {
        self.list.as_ref().map(Accessible::resource_ids)
    }
}

impl Caller {
    /// Fills a page with the rows that they may do `action` to. `query` reads your database.
    ///
    /// If they have fewer than 10,000 such resources, it takes one request, and `query` is kept to
    /// their ids. Otherwise `query` supplies candidates, which are checked until the page is full.
    ///
    /// A page is full unless it is the last or [`max_scanned`](PageRequest::max_scanned) is
    /// reached. No row is repeated or skipped, and none appears that [`can`](Self::can) would deny.
    ///
    /// # Errors
    ///
    /// Those of `query` as they are, and Sentinel's by `From`. A bad limit is
    /// [`Error::InvalidInput`].
    pub async fn page<T, E, F>(
        &self,
        resource_type: &str,
        action: Action,
        request: PageRequest<T::Cursor>,
        mut query: impl FnMut(RowQuery<T::Cursor>) -> F,
    ) -> Result<Page<T, T::Cursor>, E>
    where
        T: PageRow,
        E: From<Error>,
        F: Future<Output = Result<Vec<T>, E>>,
    {
        request.validate()?;
        let list = self.whole_list(resource_type, action).await?;

        let mut items = Vec::new();
        let mut cursor = request.after.clone();
        let mut scanned = 0;
        let mut has_more = list
            .as_ref()
            .is_none_or(|list| !list.resource_ids().is_empty());

        while has_more && items.len() < request.limit && scanned < request.max_scanned {
            let limit = match list {
                // One more than fits, which shows whether there is a next page.
                Some(_) => request.limit - items.len() + 1,
                None => request.next_round(items.len(), scanned),
            };
            let rows = query(RowQuery {
                workspace_id: self.workspace_id(),
                after: cursor.clone(),
                limit,
                list: list.clone(),
            });
            let rows = rows.await?;
            has_more = rows.len() >= limit;

            let ids = Vec::from_iter(rows.iter().map(T::resource_id));
            let decisions = match &list {
                // Full access counts for nothing, as a row may not be registered.
                Some(list) => ids.iter().map(|&id| list.is_listed(id)).collect(),
                None => self.decide_each(resource_type, action, &ids).await?,
            };

            for (row, is_allowed) in rows.into_iter().zip(decisions) {
                if items.len() == request.limit {
                    has_more |= is_allowed;
                    continue;
                }

                scanned += 1;
                cursor = Some(row.cursor());
                if is_allowed {
                    items.push(row);
                }
            }
        }

        let denied = scanned - items.len();
        decision_log::rows(&self.identity, resource_type, action, items.len(), denied);

        let next = if has_more { cursor } else { None };
        Ok(Page { items, next })
    }

    /// Exactly what `can` allows, or `None` if that does not fit in one list.
    async fn whole_list(&self, resource_type: &str, action: Action) -> Result<Option<Accessible>> {
        let key = ListKey::new(&self.identity, resource_type, action);
        if self.stack.long_lists.contains(&key) {
            return Ok(None);
        }

        // With a limit, an admin too gets the ids that are registered in their workspace.
        let list = self
            .list(resource_type, action, Some(MAX_LIST_LIMIT))
            .await?;

        if list.may_be_truncated() {
            self.stack.long_lists.insert(key);
            return Ok(None);
        }
        Ok(Some(list))
    }
}

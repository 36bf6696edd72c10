//! What an application and `Caller::page` hand each other.

use std::sync::Arc;

use sentinel_core::{Error, Result, Uuid, WorkspaceId};
use serde::{Deserialize, Serialize};

/// The most rows in a page, and in the reply to one query. Many stores return no more than this.
pub(super) const MAX_ROWS: usize = 1000;
const DEFAULT_MAX_SCANNED: usize = 1000;

/// A row of yours that can be paged.
pub trait PageRow {
    /// A place in your order. It must be unique to the row, so add the id to a time.
    type Cursor: Clone;

    /// The id of the resource that decides who may see the row. It may be a parent's, which many
    /// rows share.
    fn resource_id(&self) -> Uuid;

    /// The row's place in your order.
    fn cursor(&self) -> Self::Cursor;
}

/// Which page [`Caller::page`](crate::Caller::page) should fill.
///
/// ```
/// use sentinel_auth::PageRequest;
///
/// let first = PageRequest::<i64>::new(20);
/// let later = PageRequest::new(20).after(Some(4711)).max_ids(1000);
/// # assert_ne!(first, later);
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct PageRequest<C> {
    pub(super) limit: usize,
    pub(super) after: Option<C>,
    pub(super) max_scanned: usize,
    pub(super) max_ids: usize,
}

/// What [`Caller::page`](crate::Caller::page) asks of your database: the first `limit` rows
/// after `after`, in your order, among [`ids`](Self::ids).
/// Return fewer only if there are no more.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RowQuery<C> {
    /// The caller's workspace. Keep to it, so that others' rows are not scanned in vain.
    pub workspace_id: WorkspaceId,
    /// `None` starts at the first row.
    pub after: Option<C>,
    /// The most rows to return. It is never more than 1,000.
    pub limit: usize,
    pub(super) ids: Option<Arc<[Uuid]>>,
}

/// The rows that the caller may see, and where to go on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[must_use]
pub struct Page<T, C> {
    /// In your order.
    pub items: Vec<T>,
    /// The next page's `after`, or `None` if this one is the last. The next may turn out empty.
    ///
    /// It is always the cursor of the last of `items`, so it tells nothing of a hidden row.
    pub next: Option<C>,
}

impl<C> PageRequest<C> {
    /// The first page of `limit` rows, from 1 to 1,000.
    pub fn new(limit: usize) -> Self {
        Self {
            limit,
            after: None,
            max_scanned: DEFAULT_MAX_SCANNED,
            max_ids: usize::MAX,
        }
    }

    /// Goes on from an earlier page's [`next`](Page::next).
    pub fn after(self, after: Option<C>) -> Self {
        Self { after, ..self }
    }

    /// How many resources are checked before the page comes back short. 1,000 by default. Rows
    /// that share a resource take one check.
    ///
    /// A page that is still empty then reads on. It asks once for all of the caller's ids, and skips
    /// the rows that those rule out. Where they cannot, as for an admin, it goes on checking. It
    /// fails if it is still empty after 10,000 more checks, or 1,000,000 more rows.
    pub fn max_scanned(self, max_scanned: usize) -> Self {
        Self {
            max_scanned,
            ..self
        }
    }

    /// The most ids that your database takes in one query, such as 1,000 for Oracle or 2,000 for
    /// SQL Server. For a caller with more, the query gets no ids, and its rows are looked up in
    /// their list. The pages stay the same, and more rows are read.
    pub fn max_ids(self, max_ids: usize) -> Self {
        Self { max_ids, ..self }
    }

    pub(crate) fn validate(&self) -> Result<()> {
        if !(1..=MAX_ROWS).contains(&self.limit) {
            return Err(Error::invalid_input(format!(
                "limit {} must be from 1 to {MAX_ROWS}",
                self.limit
            )));
        }
        if self.max_scanned == 0 {
            return Err(Error::invalid_input("max_scanned must be at least 1"));
        }
        if self.max_ids == 0 {
            return Err(Error::invalid_input("max_ids must be at least 1"));
        }
        Ok(())
    }
}

impl<C> RowQuery<C> {
    /// A query for the first `limit` rows, with which to test yours. Set `after` as needed.
    pub fn new(workspace_id: WorkspaceId, limit: usize) -> Self {
        Self {
            workspace_id,
            after: None,
            limit,
            ids: None,
        }
    }

    /// Keeps the query to these [`ids`](Self::ids).
    #[must_use]
    pub fn with_ids(self, ids: impl IntoIterator<Item = Uuid>) -> Self {
        Self {
            ids: Some(ids.into_iter().collect()),
            ..self
        }
    }

    /// If this is `Some`, return only rows whose [`resource_id`](PageRow::resource_id) is one of
    /// these. If it is `None`, return any.
    ///
    /// There is always at least one id. There are at most 9,999, or
    /// [`max_ids`](PageRequest::max_ids) if you set that.
    pub fn ids(&self) -> Option<&[Uuid]> {
        self.ids.as_deref()
    }
}

impl<T, C> Page<T, C> {
    /// A page from its fields, as for a test.
    pub fn new(items: Vec<T>, next: Option<C>) -> Self {
        Self { items, next }
    }

    /// The same page with each row turned into something else, such as what your API sends.
    pub fn map<U>(self, f: impl FnMut(T) -> U) -> Page<U, C> {
        Page {
            items: self.items.into_iter().map(f).collect(),
            next: self.next,
        }
    }
}

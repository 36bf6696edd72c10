//! A page of the rows that a caller may see, from the application's own database.

mod by_scan;
mod draft;
mod from_list;
mod types;

use sentinel_core::{Accessible, Action, Error, Result, validate::MAX_LIST_LIMIT};
use sentinel_http::ListOf;

use super::Caller;
use crate::decision_log;
use draft::Draft;
pub use types::{Page, PageRequest, PageRow, RowQuery};

/// # Listing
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
    ///
    /// ```
    /// # use sentinel_auth::*;
    /// #[derive(Clone)]
    /// struct Row {
    ///     id: Uuid,
    ///     number: u32,
    /// }
    ///
    /// impl PageRow for Row {
    ///     type Cursor = u32;
    ///
    ///     fn resource_id(&self) -> Uuid {
    ///         self.id
    ///     }
    ///
    ///     fn cursor(&self) -> u32 {
    ///         self.number
    ///     }
    /// }
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<()> {
    /// # let mock = sentinel_mock::MockBackend::new();
    /// # let user = mock.workspace("acme").member("A", Role::Editor);
    /// # let row = |number| Row { id: user.resource("document", Visibility::Private), number };
    /// # let table = &Vec::from_iter((1..=50).map(row));
    /// # let caller = Sentinel::in_process(mock).build()?.caller(&user.token()).await?;
    ///
    /// // With a database, this is one SELECT.
    /// let select = |query: RowQuery<u32>| async move {
    ///     let later = table.iter().filter(|row| Some(row.number) > query.after);
    ///     let listed = later.filter(|row| query.ids().is_none_or(|ids| ids.contains(&row.id)));
    ///     Result::<_>::Ok(listed.take(query.limit).cloned().collect::<Vec<_>>())
    /// };
    ///
    /// let page = caller.page("document", Action::View, PageRequest::new(20), select).await?;
    /// assert_eq!((page.items.len(), page.next), (20, Some(20)));
    /// # Ok(()) }
    /// ```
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
        let mut draft = Draft::new(request, self.workspace_id());

        match self.whole_list(resource_type, action).await? {
            Some(list) => from_list::fill(&mut draft, &list, &mut query).await?,
            None => by_scan::fill(&mut draft, self, resource_type, action, &mut query).await?,
        }

        let user = &self.identity;
        decision_log::rows(user, resource_type, action, draft.found(), draft.denied());
        self.note_decision(true);
        Ok(draft.finish())
    }

    /// Exactly what `can` allows, or `None` if that does not fit in one list.
    async fn whole_list(&self, resource_type: &str, action: Action) -> Result<Option<Accessible>> {
        let lengths = &self.stack.list_lengths;
        let of = ListOf {
            token: self.token(),
            workspace: self.workspace_id(),
            resource_type,
            action,
        };
        if lengths.is_too_long(of) {
            return Ok(None);
        }

        // With a limit, an admin too gets the ids that are registered in their workspace.
        let list = self
            .list(resource_type, action, Some(MAX_LIST_LIMIT))
            .await?;

        if list.may_be_truncated() {
            // Only the HTTP backend has noted this itself.
            lengths.learn(of, &list);
            return Ok(None);
        }
        Ok(Some(list))
    }
}

//! A page of the rows that a caller may see, from the application's own database.

use sentinel_core::{Accessible, Action, Error, Result, validate::MAX_LIST_LIMIT};

use super::Caller;
use crate::{
    decision_log,
    page::{Draft, ListAnswers, ListKey, Page, PageRequest, PageRow, RowQuery, Step},
};

/// # Listing
impl Caller {
    /// Fills a page with the rows that they may do `action` to. `query` reads your database.
    ///
    /// If they have fewer than 10,000 such resources, it takes one request, and `query` is kept to
    /// their ids. Otherwise `query` supplies candidates, which are checked until the page is full.
    /// With a decorator or a backend of your own, every row that is shown is checked.
    ///
    /// A page is full unless it is the last or [`max_scanned`](PageRequest::max_scanned) is
    /// reached. No row is repeated or skipped, and none appears that [`can`](Self::can) would deny.
    ///
    /// # Errors
    ///
    /// Those of `query` as they are, and Sentinel's by `From`. A bad limit is
    /// [`Error::InvalidInput`]. A page that is still empty far past
    /// [`max_scanned`](PageRequest::max_scanned) is [`Error::Config`].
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

        let list = self.short_list(resource_type, action).await?;
        let list = ListAnswers::new(list, self.stack.has_user_code);
        let mut draft = Draft::new(request, self.workspace_id(), list);

        loop {
            match draft.next_step()? {
                Step::Read(next_rows) => {
                    let limit = next_rows.limit;
                    let rows = query(next_rows).await?;

                    // The check is made even with no ids. A page with no list and no row has nothing else
                    // that refuses expired credentials, and counts as the request's decision.
                    if let Some(ids) = draft.ids_to_check(&rows) {
                        let answers = self.decide_each(resource_type, action, &ids).await?;
                        draft.take_checks(ids, answers);
                    }
                    draft.add(rows, limit);
                }
                Step::GetWholeList => {
                    let list = self.list(resource_type, action, None).await?;
                    draft.take_whole_list(list);
                }
                Step::Finish => break,
            }
        }

        let denied = draft.left_out();
        let page = draft.finish();
        let shown = page.items.len();

        decision_log::rows(&self.identity, resource_type, action, shown, denied);
        Ok(page)
    }

    /// Their list up to the largest limit, or `None` if it was lately too long for that.
    async fn short_list(&self, resource_type: &str, action: Action) -> Result<Option<Accessible>> {
        let key = ListKey {
            user: self.user_id(),
            workspace: self.workspace_id(),
            resource_type: resource_type.into(),
            action,
        };
        if self.stack.long_lists.contains(&key) {
            return Ok(None);
        }

        // With a limit, an admin too gets the ids that are registered in their workspace.
        let list = self
            .list(resource_type, action, Some(MAX_LIST_LIMIT))
            .await?;

        if list.may_be_truncated() {
            self.stack.long_lists.insert(key);
        }
        Ok(Some(list))
    }
}

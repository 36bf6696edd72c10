//! A page while it is being filled, and what to do next for it.

use sentinel_core::{Accessible, Error, Result, Uuid, WorkspaceId, validate::MAX_LIST_LIMIT};

use super::{
    known::Known,
    types::{MAX_ROWS, Page, PageRequest, PageRow, RowQuery},
};

/// The most rows that are checked at once, so that one round stays well within a deadline.
const MAX_CHECKS_AT_ONCE: usize = 400;
/// How many rows past `max_scanned` are checked for a page that is still empty.
const MAX_EXTRA_CHECKS: usize = 10_000;
/// How many rows past `max_scanned` are read for a page. It also ends a query that ignores `after`.
const MAX_EXTRA_ROWS: usize = 1_000_000;

pub(crate) enum Step<C> {
    /// Run this query, check the [`Draft::ids_to_check`] of its rows, and [`Draft::add`] them.
    Read(RowQuery<C>),
    /// Ask for the list with no limit, and give it to [`Draft::take_whole_list`].
    GetWholeList,
    Finish,
}

pub(crate) struct Draft<T: PageRow> {
    request: PageRequest<T::Cursor>,
    workspace_id: WorkspaceId,
    known: Known,
    has_asked_for_whole_list: bool,
    /// The rows that were allowed. Any past the page's limit only show that there is a next page.
    allowed: Vec<T>,
    /// The place of the last row that was decided. That row may be hidden, so only queries get this.
    cursor: Option<T::Cursor>,
    /// Whether no row comes after `cursor`.
    is_at_end: bool,
    /// How many rows were decided, by the list or by a check.
    decided: usize,
    /// How many of those took a check.
    checked: usize,
    /// How many rows the present list did not rule out. Their fate says how many more to check.
    candidates: usize,
    /// How many rows were denied before the page was full.
    left_out: usize,
}

impl<T: PageRow> Draft<T> {
    pub(crate) fn new(
        request: PageRequest<T::Cursor>,
        workspace_id: WorkspaceId,
        known: Known,
    ) -> Self {
        Self {
            cursor: request.after.clone(),
            request,
            workspace_id,
            known,
            has_asked_for_whole_list: false,
            allowed: Vec::new(),
            is_at_end: false,
            decided: 0,
            checked: 0,
            candidates: 0,
            left_out: 0,
        }
    }

    pub(crate) fn next_step(&self) -> Result<Step<T::Cursor>> {
        let may_see_nothing = self.known.ids().is_some_and(<[Uuid]>::is_empty);
        if self.is_at_end || self.missing() == 0 || may_see_nothing {
            return Ok(Step::Finish);
        }

        let max_scanned = self.request.max_scanned;
        let is_past_max_scanned = self.known.needs_checks() && self.checked >= max_scanned;
        let has_read_too_much = self.decided >= max_scanned.saturating_add(MAX_EXTRA_ROWS);
        if !is_past_max_scanned && !has_read_too_much {
            return Ok(Step::Read(self.query()));
        }

        // The page comes back short if it can. An empty one has no cursor that the caller may see.
        if !self.allowed.is_empty() {
            return Ok(Step::Finish);
        }
        if !self.known.is_complete() && !self.has_asked_for_whole_list {
            return Ok(Step::GetWholeList);
        }
        if has_read_too_much || (self.known.needs_checks() && self.checks_left() == 0) {
            return Err(Error::config(format!(
                "a page found no row that the user may see among {} rows: see that its query keeps \
                 to `workspace_id` and `after` and that the rows are registered, or raise max_scanned",
                self.decided
            )));
        }
        Ok(Step::Read(self.query()))
    }

    pub(crate) fn take_whole_list(&mut self, list: Accessible) {
        self.has_asked_for_whole_list = true;
        self.known.take_whole_list(list);

        if self.known.is_complete() {
            self.candidates = 0;
        }
    }

    /// The ids of the first of these rows that the list cannot decide, or `None` if it decides all
    /// rows that there can be.
    pub(crate) fn ids_to_check(&self, rows: &[T]) -> Option<Vec<Uuid>> {
        if !self.known.needs_checks() {
            return None;
        }

        let ids = rows.iter().map(T::resource_id);
        let undecided = ids.filter(|&id| self.known.decision(id).is_none());
        Some(undecided.take(self.next_checks()).collect())
    }

    /// Takes the reply to a query for `limit` rows, and the answers for its `ids_to_check`.
    pub(crate) fn add(&mut self, rows: Vec<T>, limit: usize, answers: Vec<bool>) {
        let is_last_reply = rows.len() < limit;
        self.checked += answers.len();
        let mut answers = answers.into_iter();

        for row in rows {
            let by_list = self.known.decision(row.resource_id());
            let Some(is_allowed) = by_list.or_else(|| answers.next()) else {
                // It was not checked this time. If the page needs it, the next query starts with it.
                return;
            };

            self.cursor = Some(row.cursor());
            self.decided += 1;
            self.candidates += usize::from(by_list != Some(false));

            if is_allowed {
                self.allowed.push(row);
            } else if self.allowed.len() < self.request.limit {
                self.left_out += 1;
            }
        }
        self.is_at_end = is_last_reply;
    }

    pub(crate) fn left_out(&self) -> usize {
        self.left_out
    }

    pub(crate) fn finish(self) -> Page<T, T::Cursor> {
        let mut items = self.allowed;
        let has_more = !self.is_at_end || items.len() > self.request.limit;
        items.truncate(self.request.limit);

        let next = items.last().filter(|_| has_more).map(T::cursor);
        Page { items, next }
    }

    /// How many more rows to find. One more than fits shows whether there is a next page, but only
    /// a complete list makes that cheap to learn.
    fn missing(&self) -> usize {
        let wanted = self.request.limit + usize::from(self.known.is_complete());
        wanted.saturating_sub(self.allowed.len())
    }

    /// How many rows are likely to fill the page, judging by the share of `tried` that was allowed.
    fn likely_needed(&self, tried: usize) -> usize {
        self.missing().saturating_mul(tried + 1) / (self.allowed.len() + 1)
    }

    /// How many rows may be checked until `max_scanned`, or past that until the page fails.
    fn checks_left(&self) -> usize {
        let mut bound = self.request.max_scanned;
        if self.checked >= bound {
            bound = bound.saturating_add(MAX_EXTRA_CHECKS);
        }
        bound - self.checked
    }

    fn next_checks(&self) -> usize {
        // A few rows to spare cost less than another request.
        let checks = self.likely_needed(self.candidates).saturating_add(2);
        checks.min(MAX_CHECKS_AT_ONCE).min(self.checks_left())
    }

    fn query(&self) -> RowQuery<T::Cursor> {
        let limit = if self.known.is_complete() {
            // Reading is cheap, so the queries at least double while they cross hidden rows.
            let denied = self.decided - self.allowed.len();
            self.likely_needed(self.decided).max(denied).min(MAX_ROWS)
        } else {
            self.next_checks()
        };

        // With more ids than a query takes, it reads any rows, which are looked up in the list.
        let max_ids = self.request.max_ids.min(MAX_LIST_LIMIT as usize - 1);
        let ids = self.known.ids().filter(|ids| ids.len() <= max_ids);

        RowQuery {
            workspace_id: self.workspace_id,
            after: self.cursor.clone(),
            limit,
            ids: ids.map(Into::into),
        }
    }
}

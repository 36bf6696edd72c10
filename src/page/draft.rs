//! A page while it is being filled, and what to do next for it.

use std::collections::{HashMap, HashSet};

use sentinel_core::{Accessible, Error, Result, Uuid, WorkspaceId, validate::MAX_LIST_LIMIT};

use super::{
    list_answers::ListAnswers,
    types::{MAX_ROWS, Page, PageRequest, PageRow, RowQuery},
};

/// The most ids that are checked at once, so that one round stays well within a deadline.
const MAX_CHECKS_AT_ONCE: usize = 400;
/// How many ids past `max_scanned` are checked for a page that is still empty.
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

/// How far the work for a page has come.
enum Phase {
    /// It is full, or no further row can be allowed.
    Done,
    Filling,
    /// It has taken `max_scanned` checks, and further rows need more.
    PastMaxScanned,
    /// It has also taken [`MAX_EXTRA_CHECKS`] or [`MAX_EXTRA_ROWS`].
    Exhausted,
}

pub(crate) struct Draft<T: PageRow> {
    request: PageRequest<T::Cursor>,
    workspace_id: WorkspaceId,
    list: ListAnswers,
    /// Whether the list with no limit may tell more than `list` does. It is asked for only once.
    may_get_whole_list: bool,
    /// The answer of each check, which holds for all the rows of that resource.
    checked: HashMap<Uuid, bool>,
    /// The rows that were allowed. Any past the page's limit only show that there is a next page.
    allowed: Vec<T>,
    /// The place of the last row that was decided. That row may be hidden, so only queries get this.
    cursor: Option<T::Cursor>,
    /// Whether no row comes after `cursor`.
    is_at_end: bool,
    /// How many rows were decided, by the list or by a check.
    decided: usize,
    /// How many rows the present list did not rule out. Their fate says how many more to check.
    candidates: usize,
    /// How many rows were denied before the page was full.
    left_out: usize,
}

impl<T: PageRow> Draft<T> {
    pub(crate) fn new(
        request: PageRequest<T::Cursor>,
        workspace_id: WorkspaceId,
        list: ListAnswers,
    ) -> Self {
        Self {
            cursor: request.after.clone(),
            request,
            workspace_id,
            may_get_whole_list: !list.is_complete(),
            list,
            checked: HashMap::new(),
            allowed: Vec::new(),
            is_at_end: false,
            decided: 0,
            candidates: 0,
            left_out: 0,
        }
    }

    pub(crate) fn next_step(&self) -> Result<Step<T::Cursor>> {
        match self.phase() {
            Phase::Done => Ok(Step::Finish),
            Phase::Filling => Ok(Step::Read(self.query())),

            // The page comes back short if it can. An empty one has no cursor that the caller may see.
            _ if !self.allowed.is_empty() => Ok(Step::Finish),
            _ if self.may_get_whole_list => Ok(Step::GetWholeList),

            Phase::PastMaxScanned => Ok(Step::Read(self.query())),
            Phase::Exhausted => Err(Error::config(format!(
                "a page found no row that the user may see among {} rows: see that its query keeps \
                 to `workspace_id` and `after` and that the rows are registered, or raise max_scanned",
                self.decided
            ))),
        }
    }

    fn phase(&self) -> Phase {
        let may_see_nothing = self.list.ids().is_some_and(<[Uuid]>::is_empty);
        let past_max_scanned = |count: usize| count.checked_sub(self.request.max_scanned);

        if self.is_at_end || self.missing() == 0 || may_see_nothing {
            return Phase::Done;
        }
        if past_max_scanned(self.decided) >= Some(MAX_EXTRA_ROWS) {
            return Phase::Exhausted;
        }

        match past_max_scanned(self.checked.len()) {
            _ if !self.list.needs_checks() => Phase::Filling,
            None => Phase::Filling,
            Some(..MAX_EXTRA_CHECKS) => Phase::PastMaxScanned,
            Some(_) => Phase::Exhausted,
        }
    }

    pub(crate) fn take_whole_list(&mut self, list: Accessible) {
        self.may_get_whole_list = false;
        self.list.take_whole_list(list);

        if self.list.is_complete() {
            self.candidates = 0;
        }
    }

    /// The first distinct ids of these rows that have no answer yet, or `None` if the list decides
    /// all rows that there can be.
    pub(crate) fn ids_to_check(&self, rows: &[T]) -> Option<Vec<Uuid>> {
        if !self.list.needs_checks() {
            return None;
        }

        let mut seen = HashSet::new();
        let ids = rows.iter().map(T::resource_id);
        let undecided = ids.filter(|&id| self.decision(id).is_none() && seen.insert(id));
        Some(undecided.take(self.next_checks()).collect())
    }

    pub(crate) fn take_checks(&mut self, ids: Vec<Uuid>, answers: Vec<bool>) {
        self.checked.extend(ids.into_iter().zip(answers));
    }

    /// Takes the reply to a query for `limit` rows, once its `ids_to_check` are checked.
    pub(crate) fn add(&mut self, rows: Vec<T>, limit: usize) {
        let is_last_reply = rows.len() < limit;

        for row in rows {
            let id = row.resource_id();
            let Some(is_allowed) = self.decision(id) else {
                // It was not checked this time. If the page needs it, the next query starts with it.
                return;
            };

            self.cursor = Some(row.cursor());
            self.decided += 1;
            self.candidates += usize::from(self.list.decision(id) != Some(false));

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

    fn decision(&self, id: Uuid) -> Option<bool> {
        let by_check = || self.checked.get(&id).copied();
        self.list.decision(id).or_else(by_check)
    }

    /// How many more rows to find. One more than fits shows whether there is a next page, but only
    /// a complete list makes that cheap to learn.
    fn missing(&self) -> usize {
        let wanted = self.request.limit + usize::from(self.list.is_complete());
        wanted.saturating_sub(self.allowed.len())
    }

    /// How many rows are likely to fill the page, judging by the share of `tried` that was allowed.
    fn likely_needed(&self, tried: usize) -> usize {
        self.missing().saturating_mul(tried + 1) / (self.allowed.len() + 1)
    }

    /// How many ids to check in one round. A round ends where the phase does.
    fn next_checks(&self) -> usize {
        let bound = match self.phase() {
            Phase::Filling => self.request.max_scanned,
            _ => self.request.max_scanned.saturating_add(MAX_EXTRA_CHECKS),
        };

        // A few rows to spare cost less than another request.
        let checks = self.likely_needed(self.candidates).saturating_add(2);
        let checks_left = bound - self.checked.len();
        checks.min(MAX_CHECKS_AT_ONCE).min(checks_left)
    }

    fn query(&self) -> RowQuery<T::Cursor> {
        let likely_needed = match self.list.is_complete() {
            true => self.likely_needed(self.decided),
            false => self.next_checks(),
        };

        // Reading is cheap, so the queries double while they cross hidden rows that take no check.
        let denied = self.decided - self.allowed.len();
        let denied_for_free = denied.saturating_sub(self.checked.len());
        let limit = likely_needed.max(denied_for_free).min(MAX_ROWS);

        // With more ids than a query takes, it reads any rows, which are looked up in the list.
        let max_ids = self.request.max_ids.min(MAX_LIST_LIMIT as usize - 1);
        let ids = self.list.ids().filter(|ids| ids.len() <= max_ids);

        RowQuery {
            workspace_id: self.workspace_id,
            after: self.cursor.clone(),
            limit,
            ids: ids.map(Into::into),
        }
    }
}

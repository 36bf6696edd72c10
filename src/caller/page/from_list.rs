//! Filling a page for a caller whose ids are all in one list. The database then picks the rows.

use sentinel_core::{Accessible, Error, Uuid};

use super::{
    draft::Draft,
    types::{MAX_ROWS, PageRow, RowQuery},
};

/// A row that is put back can make the search for a page start over more than once.
const MIN_RESTARTS: usize = 100;

/// The first rows among some ids, with none left out between them.
struct Prefix<T> {
    rows: Vec<T>,
    /// Whether other rows among those ids were left out after them.
    is_cut: bool,
}

impl<T> Prefix<T> {
    /// Whether all its rows were deleted, so that nothing shows where the others belong.
    fn is_lost(&self) -> bool {
        self.is_cut && self.rows.is_empty()
    }
}

pub(super) async fn fill<T, E, F>(
    draft: &mut Draft<T>,
    list: &Accessible,
    query: &mut impl FnMut(RowQuery<T::Cursor>) -> F,
) -> Result<(), E>
where
    T: PageRow,
    E: From<Error>,
    F: Future<Output = Result<Vec<T>, E>>,
{
    let ids = list.resource_ids();
    let max_ids = draft.request.max_ids;
    let mut restarts = 0;

    // Only a query that ignores the ids returns rows that are denied.
    while draft.has_more() && draft.denied() < draft.request.max_scanned {
        // One row more than fits shows whether there is a next page.
        let mut limit = MAX_ROWS.min(draft.missing() + 1);
        if ids.len() > max_ids {
            limit = limit.min(max_ids / 2);
        }

        let looks_past_the_page = limit > draft.missing();
        let first = first_rows(draft, limit, ids, query).await?;

        // The search starts over if all the rows that it held were deleted, so once for each at most.
        restarts += usize::from(first.is_lost());
        if restarts > ids.len().max(MIN_RESTARTS) {
            let detail =
                "the rows that a page's query returns are gone when it is asked for them again";
            return Err(Error::config(detail).into());
        }

        let is_allowed = |row: &T| list.decision(row.resource_id()) == Some(true);
        let decisions = first.rows.iter().map(is_allowed).collect();
        draft.add(first.rows, decisions, first.is_cut);

        if draft.missing() == 0 && looks_past_the_page {
            break;
        }
    }
    Ok(())
}

/// At most the next `limit` rows among `ids`, with no more than `max_ids` of them in any query.
///
/// Only the database knows the order of two rows. So each query gets the ids of the best rows so
/// far, and as many new ids as still fit. The last one then returns the best of all.
async fn first_rows<T, E, F>(
    draft: &mut Draft<T>,
    limit: usize,
    mut ids: &[Uuid],
    query: &mut impl FnMut(RowQuery<T::Cursor>) -> F,
) -> Result<Prefix<T>, E>
where
    T: PageRow,
    F: Future<Output = Result<Vec<T>, E>>,
{
    let mut best = Prefix {
        rows: Vec::new(),
        is_cut: false,
    };

    while !ids.is_empty() && !best.is_lost() {
        let held = Vec::from_iter(best.rows.iter().take(limit).map(T::resource_id));

        let free = draft.request.max_ids - held.len();
        let (new_ids, rest) = ids.split_at(free.min(ids.len()));
        ids = rest;

        let mut rows = query(draft.query(limit, Some(&[&held, new_ids].concat()))).await?;
        let is_full = rows.len() >= limit;

        if best.is_cut {
            let found = Vec::from_iter(rows.iter().map(T::resource_id));
            let sure = count_before_the_cut(draft, &held, &found, query).await?;
            rows.truncate(sure);
        }
        best = Prefix {
            rows,
            is_cut: best.is_cut || is_full,
        };
    }
    Ok(best)
}

/// How many of the rows with these `ids` surely come no later than the last of `held`, after which rows were left out.
///
/// They all do, unless one of `held` was deleted, and so made room for a later row.
async fn count_before_the_cut<T, E, F>(
    draft: &mut Draft<T>,
    held: &[Uuid],
    ids: &[Uuid],
    query: &mut impl FnMut(RowQuery<T::Cursor>) -> F,
) -> Result<usize, E>
where
    T: PageRow,
    F: Future<Output = Result<Vec<T>, E>>,
{
    let last_held = ids.iter().rposition(|id| held.contains(id));
    let sure = last_held.map_or(0, |place| place + 1);

    let (Some(&last), Some(&cut)) = (ids[sure..].last(), held.last()) else {
        return Ok(sure);
    };
    if ids.contains(&cut) {
        return Ok(sure);
    }

    // The row at the cut was either pushed out or deleted, and only the database can tell which.
    let order = query(draft.query(2, Some(&[last, cut]))).await?;

    // Several rows may have one id, so the second need not be the row at the cut.
    let is_pushed_out = order.len() >= 2 && order[0].resource_id() == last;
    Ok(if is_pushed_out { ids.len() } else { sure })
}

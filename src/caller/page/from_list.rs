//! Filling a page for a caller whose ids are all in one list. The database then picks the rows.

use sentinel_core::{Accessible, Uuid};

use super::{
    draft::Draft,
    types::{MAX_ROWS, PageRow, RowQuery},
};

pub(super) async fn fill<T, E, F>(
    draft: &mut Draft<T>,
    list: &Accessible,
    query: &mut impl FnMut(RowQuery<T::Cursor>) -> F,
) -> Result<(), E>
where
    T: PageRow,
    F: Future<Output = Result<Vec<T>, E>>,
{
    let ids = list.resource_ids();
    let max_ids = draft.request.max_ids;

    // Only a query that ignores the ids returns rows that are denied.
    while draft.has_more() && draft.denied() < draft.request.max_scanned {
        // One row more than fits shows whether there is a next page.
        let mut limit = MAX_ROWS.min(draft.missing() + 1);
        if ids.len() > max_ids {
            limit = limit.min(max_ids / 2);
        }

        let looks_past_the_page = limit > draft.missing();
        let rows = first_rows(draft, limit, ids, query).await?;

        let is_allowed = |row: &T| list.decision(row.resource_id()) == Some(true);
        let decisions = rows.iter().map(is_allowed).collect();
        draft.add(limit, rows, decisions);

        if draft.missing() == 0 && looks_past_the_page {
            break;
        }
    }
    Ok(())
}

/// The next `limit` rows among `ids`, with no more than `max_ids` of them in any query.
///
/// Only the database knows the order of two rows. So each query gets the ids of the best rows so
/// far, and as many new ids as still fit. The last one then returns the best of all.
async fn first_rows<T, E, F>(
    draft: &mut Draft<T>,
    limit: usize,
    mut ids: &[Uuid],
    query: &mut impl FnMut(RowQuery<T::Cursor>) -> F,
) -> Result<Vec<T>, E>
where
    T: PageRow,
    F: Future<Output = Result<Vec<T>, E>>,
{
    let mut best = Vec::new();

    while !ids.is_empty() {
        let mut candidates = Vec::from_iter(best.iter().take(limit).map(T::resource_id));

        let free = draft.request.max_ids - candidates.len();
        let (new_ids, rest) = ids.split_at(free.min(ids.len()));
        candidates.extend(new_ids);
        ids = rest;

        best = query(draft.query(limit, Some(&candidates))).await?;
    }
    Ok(best)
}

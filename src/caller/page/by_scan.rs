//! Filling a page for a caller who sees too much for one list. Rows are then read and checked.

use sentinel_core::{Action, Error};

use super::{
    draft::Draft,
    types::{PageRow, RowQuery},
};
use crate::caller::Caller;

/// The most rows that are checked at once, so that one round stays well within a deadline.
const MAX_ROUND: usize = 400;

pub(super) async fn fill<T, E, F>(
    draft: &mut Draft<T>,
    caller: &Caller,
    resource_type: &str,
    action: Action,
    query: &mut impl FnMut(RowQuery<T::Cursor>) -> F,
) -> Result<(), E>
where
    T: PageRow,
    E: From<Error>,
    F: Future<Output = Result<Vec<T>, E>>,
{
    while draft.has_more() && draft.missing() > 0 && draft.scanned() < draft.request.max_scanned {
        let limit = next_round(draft);
        let rows = query(draft.query(limit, None)).await?;

        let ids = Vec::from_iter(rows.iter().map(T::resource_id));
        let decisions = caller.decide_each(resource_type, action, &ids).await?;
        draft.add(rows, decisions, ids.len() >= limit);
    }
    Ok(())
}

/// How many rows are likely to fill the page, judging by the share that was allowed so far.
fn next_round<T: PageRow>(draft: &Draft<T>) -> usize {
    let likely = draft.missing().saturating_mul(draft.scanned() + 1) / (draft.found() + 1);

    // A few rows to spare cost less than another request.
    let round = likely.saturating_add(2).min(MAX_ROUND);
    round.min(draft.request.max_scanned - draft.scanned())
}

//! Answering many checks of one type and action with one `accessible`.
//!
//! The server lists by the rules that it checks by, and a listed id costs it a small fraction of a
//! checked item. A list serves the checks that asked for it and is not kept.
//!
//! | When | We |
//! | --- | --- |
//! | There are fewer than 8 items, or they belong to another service | check the items. |
//! | The last such list had more than 150 ids for each item now asked | check the items. |
//! | The last such list was cut short, and this one would have a limit too | check the items. |
//! | There are fewer than 500 items, or the user may be an admin | ask for at most 10,000 ids. |
//! | There are 500 or more | ask for the whole list. After a timeout we use a limit. |
//! | A list reaches its limit | take its ids as allowed, and check the other items. |
//! | A list meets an outage, a rate limit or a refused token | fail the call with that error. |
//! | A list gets 403 | check the items. |
//! | A list fails in any other way | check the items, and try no list for a minute. |

use futures_util::{StreamExt, stream};
use indexmap::IndexMap;
use sentinel_core::{Action, Error, Result, Role, Token, validate::MAX_LIST_LIMIT};

use super::{
    by_item::Items,
    lists::{Estimate, ListLengths, ListOf, ListRequest},
};
use crate::{
    call::Call,
    request::cost::{IDS_PER_CHECK, MIN_BULK_ITEMS},
};

/// From this many items on, even a list with no limit is likely to cost less than checking them.
const MIN_ITEMS_FOR_NO_LIMIT: usize = 500;
const MAX_LISTS_AT_ONCE: usize = 4;

/// A list that is worth asking for, and the positions of the items that it may answer.
struct Plan<'a> {
    request: ListRequest<'a>,
    positions: Vec<usize>,
}

/// The decisions that lists can prove, by position. The others are `None`.
pub(super) async fn prove(
    lengths: &ListLengths,
    call: &Call<'_>,
    token: &Token,
    items: &Items,
) -> Result<Vec<Option<bool>>> {
    let plans = &plans(lengths, token, items);
    let fetch = |number: usize| async move {
        let plan = &plans[number];
        call.note_batch(plan.positions.len());
        (plan, plan.request.fetch(lengths, call).await)
    };
    let mut fetches = stream::iter(0..plans.len())
        .map(fetch)
        .buffer_unordered(MAX_LISTS_AT_ONCE);

    let mut decisions = vec![None; items.len()];
    while let Some((plan, outcome)) = fetches.next().await {
        match outcome {
            Ok(list) => {
                for &position in &plan.positions {
                    decisions[position] = list.decision(items[position].resource_id);
                }
            }
            Err(error) => fall_back(lengths, &plan.request, error)?,
        }
    }
    Ok(decisions)
}

fn plans<'a>(lengths: &ListLengths, token: &'a Token, items: &'a Items) -> Vec<Plan<'a>> {
    // The server refuses a list for any workspace but the token's, so this claim cannot mislead.
    let Some(workspace) = token.unverified_workspace() else {
        return Vec::new();
    };

    let mut groups = IndexMap::<(&str, Action), Vec<usize>>::new();
    for (position, item) in items.iter().enumerate() {
        if item.service_name.is_none() {
            let group = groups.entry((&item.resource_type, item.action));
            group.or_default().push(position);
        }
    }

    let plan = |((resource_type, action), positions): (_, Vec<usize>)| {
        let of = ListOf {
            token,
            workspace,
            resource_type,
            action,
        };
        let request = request_if_it_pays(of, lengths.estimate(of), positions.len())?;
        Some(Plan { request, positions })
    };
    groups.into_iter().filter_map(plan).collect()
}

/// The list to ask for, if that is likely to cost less than checking this many items.
fn request_if_it_pays(of: ListOf<'_>, estimate: Estimate, items: usize) -> Option<ListRequest<'_>> {
    if items < MIN_BULK_ITEMS || estimate.is_unavailable {
        return None;
    }

    // An admin gets ids only with a limit.
    let may_be_admin = of.token.unverified_role().is_none_or(Role::has_full_access);
    let needs_limit = items < MIN_ITEMS_FOR_NO_LIMIT || may_be_admin || estimate.needs_limit;

    if let Some(length) = estimate.length {
        let would_be_cut = needs_limit && length >= MAX_LIST_LIMIT as usize;
        if would_be_cut || length >= items * IDS_PER_CHECK {
            return None;
        }
    }

    Some(ListRequest {
        of,
        limit: needs_limit.then_some(MAX_LIST_LIMIT),
        retries_timeouts: needs_limit,
    })
}

/// Lets the items go by `check`, unless that would only fail in the same way.
fn fall_back(lengths: &ListLengths, request: &ListRequest<'_>, error: Error) -> Result<()> {
    match error {
        // A gateway's 504 is its own timeout.
        Error::Timeout { .. } | Error::Server { status: 504, .. } => {
            lengths.note_timeout(request.of, request.limit);

            // A list with no limit may just be too long. One with a limit has used up the time.
            match request.limit {
                None => Ok(()),
                Some(_) => Err(error),
            }
        }

        Error::TokenRefused { .. }
        | Error::RateLimited { .. }
        | Error::Overloaded { .. }
        | Error::Transport { .. }
        | Error::Server {
            status: 502 | 503, ..
        }
        | Error::Closed => Err(error),

        // One caller's credentials say nothing about the lists of others.
        Error::Forbidden { .. } | Error::ServiceKeyRefused { .. } => Ok(()),

        _ => {
            tracing::debug!(error = %format_args!("{error:#}"), "a list failed, so its items are checked");
            lengths.note_failure(request.of);
            Ok(())
        }
    }
}

//! The route `check`: any number of items, in requests of at most 100.

use futures_util::{StreamExt, TryStreamExt, stream};
use indexmap::IndexSet;
use sentinel_core::{
    Action, Error, PermissionCheck, PermissionResult, Result, Token, Uuid,
    validate::MAX_CHECKS_PER_REQUEST,
};
use serde::{Deserialize, Serialize};

use crate::{
    call::Call,
    request::{Route, cost::Cost},
};

/// The server works through a request item by item, so more at once only makes each slower.
const MAX_REQUESTS_AT_ONCE: usize = 4;

/// Distinct checks, in the order that they are sent. Those for our own scope name no service.
pub(super) type Items = IndexSet<PermissionCheck>;

#[derive(Serialize)]
struct CheckBody<'a> {
    checks: Vec<CheckItem<'a>>,
}

#[derive(Serialize)]
struct CheckItem<'a> {
    service_name: &'a str,
    resource_type: &'a str,
    resource_id: Uuid,
    action: Action,
}

#[derive(Deserialize)]
struct CheckReply {
    results: Vec<PermissionResult>,
}

/// Makes a check that names our own scope equal to one that names none.
pub(super) fn normalize(mut check: PermissionCheck, scope: &str) -> PermissionCheck {
    check.service_name.take_if(|name| name == scope);
    check
}

/// Adds the checks that `items` lacks, and gives the position of each.
pub(super) fn add_items(
    items: &mut Items,
    checks: impl Iterator<Item = PermissionCheck>,
) -> Vec<usize> {
    checks.map(|check| items.insert_full(check).0).collect()
}

/// A decision for each item, in order.
pub(super) async fn check_all(call: &Call<'_>, token: &Token, items: &Items) -> Result<Vec<bool>> {
    if (1..=MAX_CHECKS_PER_REQUEST).contains(&items.len()) {
        return check_chunk(call, token, items).await;
    }

    let check = |chunk| async move { check_chunk(call, token, &chunk).await };
    in_chunks(items, check).await
}

async fn in_chunks<F>(items: &Items, check: impl Fn(Items) -> F) -> Result<Vec<bool>>
where
    F: Future<Output = Result<Vec<bool>>>,
{
    let check_from = |start: usize| {
        let rest = items[start..].iter().cloned();
        check(rest.take(MAX_CHECKS_PER_REQUEST).collect())
    };
    let starts = (0..items.len()).step_by(MAX_CHECKS_PER_REQUEST);

    stream::iter(starts)
        .map(check_from)
        .buffered(MAX_REQUESTS_AT_ONCE)
        .try_concat()
        .await
}

async fn check_chunk(call: &Call<'_>, token: &Token, items: &Items) -> Result<Vec<bool>> {
    let checks = items.iter().map(|item| CheckItem {
        service_name: item.service_or(&call.deployment.scope),
        resource_type: &item.resource_type,
        resource_id: item.resource_id,
        action: item.action,
    });
    let body = CheckBody {
        checks: checks.collect(),
    };

    let request = call
        .deployment
        .request(Route::Check, &[])
        .token(token)
        .json(&body);

    call.note_batch(items.len());
    let reply: CheckReply = call
        .fetch(request.cost(Cost::of_check(items.len())))
        .await?;

    match_up(items, reply.results, &call.deployment.scope)
}

/// Requires exactly one result for each item, in any order.
fn match_up(items: &Items, results: Vec<PermissionResult>, scope: &str) -> Result<Vec<bool>> {
    let mut decisions = vec![None; items.len()];

    for result in results {
        let item = PermissionCheck::new(result.resource_type, result.resource_id, result.action);
        let item = normalize(item.for_service(result.service_name), scope);

        let Some(position) = items.get_index_of(&item) else {
            return Err(Error::malformed_reply(
                "a result is for something not asked",
            ));
        };
        if decisions[position].replace(result.allowed).is_some() {
            return Err(Error::malformed_reply("a check has two results"));
        }
    }

    let decisions: Option<_> = decisions.into_iter().collect();
    decisions.ok_or_else(|| Error::malformed_reply("a check has no result"))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tokio::time::{Instant, sleep};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn four_chunks_are_under_way_at_once() {
        let item = |id| PermissionCheck::new("row", Uuid::from_u128(id), Action::View);
        let items = Items::from_iter((0..2000).map(item));
        let one_second = |chunk: Items| async move {
            sleep(Duration::from_secs(1)).await;
            Ok(vec![true; chunk.len()])
        };

        let start = Instant::now();
        assert_eq!(in_chunks(&items, one_second).await.unwrap().len(), 2000);
        assert_eq!(start.elapsed().as_secs(), 20 / 4);
    }
}

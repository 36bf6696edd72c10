//! `check`: from any number of items to requests of at most 100, and back.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use reqwest::Method;
use sentinel_core::{
    Action, Error, PermissionCheck, PermissionResult, Result, Token, Uuid,
    validate::MAX_CHECKS_PER_REQUEST,
};
use serde::{Deserialize, Serialize};

use crate::{
    backend::Server,
    batch::{Batcher, Items},
    operation::{Operation, Trace},
    reply::MAX_SHORT_REPLY_BYTES,
    transport::Request,
};

/// The server works through a request item by item, so more at once only makes each slower.
const MAX_CHUNKS_AT_ONCE: usize = 4;

/// What came of a batch's request: a decision for each of its items.
pub(crate) type BatchOutcome = Arc<(Result<Vec<bool>>, Trace)>;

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

impl Server {
    /// A decision for each check, in order. Duplicates are sent once.
    pub(crate) async fn decide(
        self: &Arc<Self>,
        operation: &Operation,
        token: &Token,
        checks: Vec<PermissionCheck>,
    ) -> Result<Vec<bool>> {
        self.transport.client()?;
        let mut items = Items::with_capacity(checks.len());
        let positions = Vec::from_iter(
            checks
                .into_iter()
                .map(|c| items.insert_full(self.normalize(c)).0),
        );
        // One item for another service fails a whole request, so it must not travel with others.
        let is_batchable = (1..MAX_CHECKS_PER_REQUEST).contains(&items.len())
            && items.iter().all(|item| item.service_name.is_none());
        let decisions = match &self.batcher {
            Some(batcher) if is_batchable => {
                self.batched(batcher, operation, token, &items).await?
            }
            _ => Box::pin(self.chunked(operation, token, &items)).await?,
        };
        Ok(positions
            .into_iter()
            .map(|position| decisions[position])
            .collect())
    }

    async fn batched(
        self: &Arc<Self>,
        batcher: &Batcher<BatchOutcome>,
        operation: &Operation,
        token: &Token,
        items: &Items,
    ) -> Result<Vec<bool>> {
        let (server, sender) = (self.clone(), token.clone());
        let (batch, positions) = batcher.join(token, items, async move |items| {
            let operation = server.transport.operation("check");
            let decisions = server.request(&operation, &sender, &items).await;
            Arc::new((decisions, operation.trace.into_inner()))
        });
        let (decisions, trace) = &*batch.outcome().await;
        *operation.trace.lock() = trace.clone();
        match decisions {
            Ok(decisions) => Ok(positions
                .into_iter()
                .map(|position| decisions[position])
                .collect()),
            // The server found fault with an item, and it may be another caller's.
            Err(Error::InvalidInput { .. }) if trace.batch_size > Some(items.len()) => {
                Box::pin(self.request(operation, token, items)).await
            }
            Err(error) => Err(error.clone()),
        }
    }

    async fn chunked(
        &self,
        operation: &Operation,
        token: &Token,
        items: &Items,
    ) -> Result<Vec<bool>> {
        let request = |start: usize| async move {
            let chunk = items.as_slice()[start..]
                .iter()
                .take(MAX_CHECKS_PER_REQUEST);
            self.request(operation, token, &chunk.cloned().collect())
                .await
        };
        let starts = (0..items.len()).step_by(MAX_CHECKS_PER_REQUEST);
        stream::iter(starts)
            .map(request)
            .buffered(MAX_CHUNKS_AT_ONCE)
            .try_concat()
            .await
    }

    async fn request(
        &self,
        operation: &Operation,
        token: &Token,
        items: &Items,
    ) -> Result<Vec<bool>> {
        let checks = items.iter().map(|item| CheckItem {
            service_name: item.service_or(&self.scope),
            resource_type: &item.resource_type,
            resource_id: item.resource_id,
            action: item.action,
        });
        let request = Request::read(Method::POST, self.check_url.clone())
            .token(token)
            .json(&CheckBody {
                checks: checks.collect(),
            })
            .reply_limit(MAX_SHORT_REPLY_BYTES);
        operation.trace.lock().note_batch(items.len());
        let reply: CheckReply = self.transport.send(operation, request).await?.json()?;
        self.match_up(items, reply.results)
    }

    /// Requires exactly one result for each item, in any order.
    fn match_up(&self, items: &Items, results: Vec<PermissionResult>) -> Result<Vec<bool>> {
        let mut decisions = vec![None; items.len()];
        for result in results {
            let item =
                PermissionCheck::new(result.resource_type, result.resource_id, result.action);
            let position = items
                .get_index_of(&self.normalize(item.for_service(result.service_name)))
                .ok_or_else(|| Error::malformed_reply("a result is for something not asked"))?;
            if decisions[position].replace(result.allowed).is_some() {
                return Err(Error::malformed_reply("a check has two results"));
            }
        }
        let decisions: Option<_> = decisions.into_iter().collect();
        decisions.ok_or_else(|| Error::malformed_reply("a check has no result"))
    }

    /// Makes a check that names our own scope equal to one that names none.
    fn normalize(&self, mut check: PermissionCheck) -> PermissionCheck {
        check.service_name.take_if(|name| *name == self.scope);
        check
    }
}

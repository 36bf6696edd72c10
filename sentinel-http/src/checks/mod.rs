//! From `can` and `check` to the least work for the server.
//!
//! Concurrent calls are gathered into a batch. Lists then answer what they can of it, and the rest
//! is checked item by item.

mod batch;
mod by_item;
mod by_list;
mod lists;

use std::{pin::pin, sync::Arc};

use parking_lot::Mutex;
use sentinel_core::{
    __private::in_operation, Error, PermissionCheck, Result, Token,
    validate::MAX_CHECKS_PER_REQUEST,
};
use tokio::time::Instant;

use crate::{
    call::{Call, Deployment},
    options::Options,
    request::cost::MIN_BULK_ITEMS,
    wire::CallTrace,
};
use batch::Batcher;
use by_item::{Items, add_items, normalize};
pub(crate) use lists::{ListLengths, ListOf, ListRequest};

/// One list answers a batch of any size, so with lists a batch may outgrow a request.
const MAX_BATCH_WITH_LISTS: usize = 1000;

pub(crate) struct Checker {
    deployment: Arc<Deployment>,
    pub(crate) lengths: ListLengths,
    check_by_list: bool,
    /// `None` with `batching` off.
    batcher: Option<Batcher<Arc<CallResult>>>,
}

/// What one call to the server came to. All the callers of a batch share it.
struct CallResult {
    /// How many items were asked.
    size: usize,
    decisions: Result<Vec<bool>>,
    trace: Arc<Mutex<CallTrace>>,
    deadline: Instant,
}

impl Checker {
    pub(crate) fn new(deployment: Arc<Deployment>, options: &Options) -> Self {
        let max_batch = match options.check_by_list {
            true => MAX_BATCH_WITH_LISTS,
            false => MAX_CHECKS_PER_REQUEST,
        };

        Self {
            deployment,
            lengths: ListLengths::default(),
            check_by_list: options.check_by_list,
            batcher: options.batching.then(|| Batcher::new(max_batch)),
        }
    }

    /// A decision for each check, in order. Duplicates are asked once.
    pub(crate) async fn decide(
        self: &Arc<Self>,
        operation: &'static str,
        token: &Token,
        checks: Vec<PermissionCheck>,
    ) -> Result<Vec<bool>> {
        self.deployment.transport.clients.require_open()?;

        let mut items = Items::with_capacity(checks.len());
        let checks = checks
            .into_iter()
            .map(|check| normalize(check, &self.deployment.scope));
        let positions = add_items(&mut items, checks);

        let scope = CallTrace::scope(operation);
        let asking = pin!(self.ask_with_others(token, &items));
        let (result, batch_positions) = scope.instrument(asking).await;
        result
            .trace
            .lock()
            .record(&scope, result.decisions.as_ref().err());

        let decisions = result.decisions.as_ref();
        let decisions = decisions.map_err(|error| in_operation(error.clone(), operation))?;
        Ok(Vec::from_iter(
            positions
                .iter()
                .map(|&position| decisions[batch_positions[position]]),
        ))
    }

    /// Gives the call that answered these items, and the position of each among its decisions.
    async fn ask_with_others(
        self: &Arc<Self>,
        token: &Token,
        items: &Items,
    ) -> (Arc<CallResult>, Vec<usize>) {
        // One item for another service fails a whole request, so it must not travel with others.
        let is_all_ours = items.iter().all(|item| item.service_name.is_none());
        let is_small = (1..MAX_CHECKS_PER_REQUEST).contains(&items.len());

        let mut deadline = None;
        if let Some(batcher) = self.batcher.as_ref().filter(|_| is_all_ours && is_small) {
            let checker = self.clone();
            let batch_token = token.clone();
            let ask =
                async move |batch: Items| checker.call_server(&batch_token, &batch, None).await;

            let (batch, batch_positions) = batcher.join(token, items, ask);
            let result = batch.outcome().await;

            // If the server found fault with an item, it may be another caller's. So may a panic of
            // `request_headers`.
            let is_refused = matches!(
                result.decisions,
                Err(Error::InvalidInput { .. } | Error::Config { .. })
            );
            if !is_refused || result.size == items.len() {
                return (result, batch_positions);
            }
            deadline = Some(result.deadline);
        }

        // Boxed, so that each of a page's many calls is a small future.
        let alone = Box::pin(self.call_server(token, items, deadline)).await;
        (alone, Vec::from_iter(0..items.len()))
    }

    /// One call to the server. It has a deadline of its own unless it goes on from an earlier one.
    async fn call_server(
        &self,
        token: &Token,
        items: &Items,
        deadline: Option<Instant>,
    ) -> Arc<CallResult> {
        let mut call = self.deployment.call("check", token);
        call.context.deadline = deadline.unwrap_or(call.context.deadline);

        Arc::new(CallResult {
            size: items.len(),
            decisions: self.by_list_then_item(&call, token, items).await,
            trace: call.context.trace,
            deadline: call.context.deadline,
        })
    }

    async fn by_list_then_item(
        &self,
        call: &Call<'_>,
        token: &Token,
        items: &Items,
    ) -> Result<Vec<bool>> {
        if !self.check_by_list || items.len() < MIN_BULK_ITEMS {
            return by_item::check_all(call, token, items).await;
        }

        let proven = by_list::prove(&self.lengths, call, token, items).await?;

        let mut unproven = Items::new();
        for (item, decision) in items.iter().zip(&proven) {
            if decision.is_none() {
                unproven.insert(item.clone());
            }
        }
        let mut checked = by_item::check_all(call, token, &unproven)
            .await?
            .into_iter();

        let decisions = proven.into_iter().map(|decision| {
            decision.unwrap_or_else(|| checked.next().expect("each unproven item was checked"))
        });
        Ok(decisions.collect())
    }
}

//! From `can` and `check` to the least work for the server.
//!
//! Concurrent calls are gathered into a batch. Lists then answer what they can of it, and the rest
//! is checked item by item.

mod batch;
mod by_item;
mod by_list;
mod items;

use std::sync::Arc;

use sentinel_core::{Error, PermissionCheck, Result, Token, validate::MAX_CHECKS_PER_REQUEST};

use crate::{
    cost::MIN_PAGE_ITEMS,
    lists::Lists,
    operation::{Operation, Trace},
    server::Server,
};
use batch::Batcher;
use items::Items;

/// One list answers a batch of any size, so with lists a batch may outgrow a request.
const MAX_BATCH_WITH_LISTS: usize = 1000;

pub(crate) struct Checker {
    server: Arc<Server>,
    /// `None` with `check_by_list` off.
    lists: Option<Arc<Lists>>,
    /// `None` with `batching` off.
    batcher: Option<Batcher<Arc<BatchOutcome>>>,
}

struct BatchOutcome {
    size: usize,
    decisions: Result<Vec<bool>>,
    trace: Trace,
}

impl Checker {
    pub(crate) fn new(server: Arc<Server>, lists: Option<Arc<Lists>>, batching: bool) -> Self {
        let max_batch = match lists {
            Some(_) => MAX_BATCH_WITH_LISTS,
            None => MAX_CHECKS_PER_REQUEST,
        };

        Self {
            server,
            lists,
            batcher: batching.then(|| Batcher::new(max_batch)),
        }
    }

    /// A decision for each check, in order. Duplicates are asked once.
    pub(crate) async fn decide(
        self: &Arc<Self>,
        operation: &Operation,
        token: &Token,
        checks: Vec<PermissionCheck>,
    ) -> Result<Vec<bool>> {
        self.server.transport.clients.require_open()?;

        let mut items = Items::with_capacity(checks.len());
        let checks = checks
            .into_iter()
            .map(|check| items::normalize(check, &self.server.scope));
        let positions = items::add(&mut items, checks);

        // One item for another service fails a whole request, so it must not travel with others.
        let is_all_ours = items.iter().all(|item| item.service_name.is_none());
        let is_small = (1..MAX_CHECKS_PER_REQUEST).contains(&items.len());

        // `ask` is boxed, so that each of a page's many calls is a small future.
        let decisions = match &self.batcher {
            Some(batcher) if is_all_ours && is_small => {
                self.ask_in_batch(batcher, operation, token, &items).await?
            }
            _ => Box::pin(self.ask(operation, token, &items)).await?,
        };
        Ok(items::pick(&decisions, &positions))
    }

    async fn ask_in_batch(
        self: &Arc<Self>,
        batcher: &Batcher<Arc<BatchOutcome>>,
        operation: &Operation,
        token: &Token,
        items: &Items,
    ) -> Result<Vec<bool>> {
        let checker = self.clone();
        let batch_token = token.clone();
        let send = async move |batch: Items| {
            let operation = checker.server.transport.operation("check");
            let decisions = checker.ask(&operation, &batch_token, &batch).await;
            Arc::new(BatchOutcome {
                size: batch.len(),
                decisions,
                trace: operation.trace.into_inner(),
            })
        };

        let (batch, positions) = batcher.join(token, items, send);
        let outcome = batch.outcome().await;
        *operation.trace.lock() = outcome.trace.clone();

        match &outcome.decisions {
            Ok(decisions) => Ok(items::pick(decisions, &positions)),
            // The server found fault with an item, and it may be another caller's.
            Err(Error::InvalidInput { .. }) if outcome.size > items.len() => {
                Box::pin(self.ask(operation, token, items)).await
            }
            Err(error) => Err(error.clone()),
        }
    }

    async fn ask(&self, operation: &Operation, token: &Token, items: &Items) -> Result<Vec<bool>> {
        let server = &self.server;
        let lists = match &self.lists {
            Some(lists) if items.len() >= MIN_PAGE_ITEMS => lists,
            _ => return by_item::decide(server, operation, token, items).await,
        };

        let proven = by_list::decide(server, lists, operation, token, items).await?;

        let mut unproven = Items::new();
        for (item, decision) in items.iter().zip(&proven) {
            if decision.is_none() {
                unproven.insert(item.clone());
            }
        }
        let mut checked = by_item::decide(server, operation, token, &unproven)
            .await?
            .into_iter();

        let decisions = proven.into_iter().map(|decision| {
            decision.unwrap_or_else(|| checked.next().expect("each unproven item was checked"))
        });
        Ok(decisions.collect())
    }
}

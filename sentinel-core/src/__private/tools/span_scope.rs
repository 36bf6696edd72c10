//! Spans for work that may outlive its caller, such as a task or a call that others share.
//!
//! A span stays open while any work or any child holds it, and its trace is exported only then. So
//! work holds its spans through scopes, which form a tree as the spans do.
//!
//! Invariant: once a scope has ended, neither it nor any scope that began inside it holds a span.

use std::{
    future::poll_fn,
    sync::{Arc, Weak},
};

use futures_util::FutureExt;
use parking_lot::Mutex;
use tracing::Span;

tokio::task_local! {
    /// The innermost scope whose work is being polled.
    static CURRENT: Arc<Node>;
}

/// Holds a span until it is dropped, or until the scope that it began in ends.
///
/// For a span that is disabled it holds nothing, and costs no allocation.
#[expect(missing_debug_implementations, reason = "no public type holds one")]
pub struct SpanScope(Option<Arc<Node>>);

/// It is empty once the scope has ended.
struct Node(Mutex<Option<OpenScope>>);

struct OpenScope {
    span: Span,
    children: Vec<Weak<Node>>,
    if_unfinished: Option<Box<Recorder>>,
}

type Recorder = dyn FnOnce(&Span) + Send;

impl SpanScope {
    /// `span` is the current span, or a child of it.
    pub fn new(span: Span) -> Self {
        if span.is_disabled() {
            return Self(None);
        }

        let node = Arc::new(Node(Mutex::new(Some(OpenScope {
            span,
            children: Vec::new(),
            if_unfinished: None,
        }))));

        // Another thread may have ended the parent during this poll.
        if CURRENT.try_with(|parent| parent.adopt(&node)) == Ok(false) {
            node.end();
        }
        Self(Some(node))
    }

    /// Has `record` fill the span in if the scope ends other than by [`finish`](Self::finish).
    pub fn if_unfinished(&self, record: impl FnOnce(&Span) + Send + 'static) {
        if let Some(node) = &self.0
            && let Some(open) = &mut *node.0.lock()
        {
            open.if_unfinished = Some(Box::new(record));
        }
    }

    /// Runs `work` in the span for as long as the scope lasts, and outside it afterwards.
    pub fn instrument<F: Future + Unpin>(
        &self,
        mut work: F,
    ) -> impl Future<Output = F::Output> + use<F> {
        let node = self.0.clone();

        poll_fn(move |context| {
            let mut poll = || work.poll_unpin(context);

            match node.as_ref().and_then(|node| Some((node, node.span()?))) {
                Some((node, span)) => CURRENT.sync_scope(node.clone(), || span.in_scope(poll)),
                None => poll(),
            }
        })
    }

    /// The span, to record on. It is disabled once the scope has ended.
    pub fn span(&self) -> Span {
        let span = self.0.as_ref().and_then(|node| node.span());
        span.unwrap_or_else(Span::none)
    }

    /// Ends the scope of work that is done, and gives the span to record its result on.
    pub fn finish(&self) -> Span {
        let open = self.0.as_ref().and_then(|node| node.take());
        open.map_or_else(Span::none, |open| open.span)
    }
}

impl Drop for SpanScope {
    fn drop(&mut self) {
        if let Some(node) = &self.0 {
            node.end();
        }
    }
}

impl Node {
    fn span(&self) -> Option<Span> {
        Some(self.0.lock().as_ref()?.span.clone())
    }

    /// `false` if this scope has ended.
    fn adopt(&self, child: &Arc<Self>) -> bool {
        let mut open = self.0.lock();
        let Some(open) = &mut *open else {
            return false;
        };

        open.children.push(Arc::downgrade(child));
        true
    }

    fn end(&self) {
        if let Some(open) = self.take()
            && let Some(record) = open.if_unfinished
        {
            record(&open.span);
        }
    }

    /// Empties this scope, and ends those below it. No lock is held while a span closes.
    fn take(&self) -> Option<OpenScope> {
        let open = self.0.lock().take()?;

        for child in open.children.iter().filter_map(Weak::upgrade) {
            child.end();
        }
        Some(open)
    }
}

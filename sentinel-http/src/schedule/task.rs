//! Work that goes on whether or not its caller is polled.

use std::panic::resume_unwind;

use sentinel_core::{__private::SpanScope, Error, Result};
use tokio::sync::oneshot;
use tracing::Span;

/// Spawns `work`, and waits for what it sends. The sender closes when the caller hangs up.
///
/// The task may go on after that, but it then holds none of the caller's spans. A panic in it is the
/// caller's.
pub(crate) async fn in_task<T, F>(work: impl FnOnce(oneshot::Sender<T>) -> F) -> Result<T>
where
    F: Future<Output = ()> + Send + 'static,
{
    let (to_caller, from_task) = oneshot::channel();
    let scope = SpanScope::new(Span::current());
    let task = tokio::spawn(scope.instrument(Box::pin(work(to_caller))));

    if let Ok(result) = from_task.await {
        return Ok(result);
    }
    match task.await {
        Err(error) if error.is_panic() => resume_unwind(error.into_panic()),
        _ => Err(Error::transport(
            "the runtime has shut down",
            "a task was dropped",
        )),
    }
}

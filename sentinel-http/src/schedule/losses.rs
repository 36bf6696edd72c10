//! Whether calls are really being lost, and how long their callers wait.
//!
//! A call is lost if it is refused, times out, or is abandoned after we have kept it waiting.

use std::time::Duration;

use tokio::time::Instant;

/// Above this share of the last hundred calls or so, the route is overloaded.
const OVERLOADED_SHARE: f64 = 0.08;
const CALLS_REMEMBERED: f64 = 100.0;

/// Replies vary, and a call also waits in our queue, so the target is well under a caller's patience.
const TARGET_FOR_PATIENCE: f64 = 0.3;
/// A lower target hides the late replies that led to it. So it creeps up again until there is another.
const TIME_TO_REGAIN_PATIENCE: Duration = Duration::from_secs(120);

/// After this many replies in a row that were out alone and still missed the target, it is given up.
const LONE_MISSES: u32 = 3;

#[derive(Default)]
pub(super) struct Losses {
    /// From 0 to 1.
    share: f64,
    /// How long the last caller waited whose reply came too late, and when that was.
    patience: Option<(Duration, Instant)>,
    lone_misses: u32,
}

impl Losses {
    pub(super) fn is_overloaded(&self) -> bool {
        self.share > OVERLOADED_SHARE
    }

    /// The longest that replies should take for the sake of callers who give up.
    pub(super) fn target(&self, now: Instant) -> Duration {
        self.patience.map_or(Duration::MAX, |(patience, seen)| {
            let regained = (now - seen).div_duration_f64(TIME_TO_REGAIN_PATIENCE);
            patience.mul_f64(TARGET_FOR_PATIENCE + regained)
        })
    }

    pub(super) fn note_call(&mut self, is_lost: bool) {
        self.share += (f64::from(is_lost) - self.share) / CALLS_REMEMBERED;
    }

    /// Only a reply that by itself took longer than its caller waited shows that replies are too slow.
    /// If time in our queue counted too, a slow server with room would be sent ever less, and the
    /// queue would never end.
    pub(super) fn note_reply(
        &mut self,
        latency: Duration,
        is_alone: bool,
        lost_after: Option<Duration>,
        now: Instant,
    ) {
        let is_lone_miss = is_alone && latency > self.target(now);
        self.lone_misses = if is_lone_miss {
            self.lone_misses + 1
        } else {
            0
        };

        match lost_after {
            Some(waited) if waited < latency && self.is_overloaded() => {
                self.patience = Some((waited, now));
            }
            // Sending less has not helped, so the server is slow by itself.
            _ if self.lone_misses >= LONE_MISSES => self.patience = None,
            Some(_) => {}
            // A caller who waits longer shows that the one who gave up was an exception.
            None => self.patience = self.patience.filter(|&(patience, _)| latency <= patience),
        }
    }
}

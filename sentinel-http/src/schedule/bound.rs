//! The most that may be at the server without jamming it.
//!
//! Once a server is full, its replies take longer in proportion to the load. So each reply tells
//! which load would have been answered in the target time, and the bound moves towards that by at
//! most one request. The target is nine tenths of `timeout`, or less while calls are being lost.
//!
//! For example, with a target of 4.5 s and 16 checks out, a reply takes 1 s. Then 72 would have
//! fitted, and the bound rises to 17. Later other instances fill the server, and with 17 out a reply
//! takes 5 s. Now 15 would have fitted, so each such reply lowers the bound by one, down to that.
//!
//! It remembers no usual time, since no client can tell a slow server from one that others keep busy.

use std::time::Duration;

use super::job::Sample;

/// Never zero, so one request of any size fits while nothing else is out.
pub(super) struct Bound(usize);

impl Bound {
    pub(super) fn new(first: usize) -> Self {
        Self(first)
    }

    pub(super) fn get(&self) -> usize {
        self.0
    }

    /// Moves the bound by at most one request. A failure says nothing by being quick.
    pub(super) fn adapt(&mut self, sample: Sample, target: Duration, is_answer: bool) {
        let fitting = sample.load as u128 * target.as_nanos() / sample.latency.as_nanos().max(1);
        let fitting = usize::try_from(fitting).unwrap_or(usize::MAX);

        // A bound that is hardly used shows nothing of what more would do.
        let is_used = 2 * sample.load >= self.0;

        if sample.latency > target {
            let one_less = self.0.saturating_sub(sample.size);
            self.0 = one_less.max(fitting).clamp(1, self.0);
        } else if is_answer && is_used {
            // Every instance may try one request more than fits, however small its share is. That
            // evens the shares out.
            let worth_trying = fitting.saturating_add(sample.size);
            self.0 = worth_trying.clamp(self.0, self.0 + sample.size);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bound_moves_as_the_example_says() {
        let mut bound = Bound::new(16);
        let mut reply = |load, seconds| {
            let sample = Sample {
                latency: Duration::from_secs(seconds),
                size: 1,
                load,
                number: 0,
                latest_number: 0,
            };
            bound.adapt(sample, Duration::from_millis(4500), true);
            bound.get()
        };

        assert_eq!(reply(16, 1), 17);
        assert_eq!([(); 4].map(|()| reply(17, 5)), [16, 15, 15, 15]);
    }
}

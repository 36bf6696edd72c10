//! How much may be at the server at once.
//!
//! A server with capacity to spare answers in its usual time whatever the load. Once it is full,
//! its replies take longer in proportion to the load. So each reply tells which load would have
//! been answered in the target time, and the bound moves towards that by at most one request.
//!
//! For example, a lone check usually takes 20 ms and `timeout` is 5 s, so a route's target is
//! 520 ms. With 16 checks out, a reply takes 320 ms. Then 16 × 520 / 320 = 26 would have fitted,
//! and the bound rises to 17. Later another instance fills the server, and with 26 out a reply
//! takes 1,040 ms. Now 13 would have fitted, so each such reply lowers the bound by one.
//!
//! Only a request that was out alone can raise the usual time. If loaded replies could, the target
//! would drift up with the very queue that it is meant to keep short. A server that has become
//! slower drives the bound down to one request, which then measures the new usual time.

use std::time::Duration;

/// The bound falls from two requests to one only after this many slow replies in a row. An instance
/// that noise alone had taken there would learn the other instances' queue as its usual time.
const SLOW_REPLIES_FOR_THE_LAST_STEP: u32 = 12;

/// How long replies may take before the bound falls.
#[derive(Clone, Copy)]
pub(super) enum Target {
    /// The usual time and a tenth of this timeout, but at most half of it. The server is then busy,
    /// and far from jamming.
    WellWithin(Duration),
    /// Twice the usual time. The server is then busy, and has next to no queue.
    NoQueue,
}

/// What one request showed. Its size and its load are in the unit of the bound.
#[derive(Clone, Copy)]
pub(super) struct Sample {
    pub(super) latency: Duration,
    /// The request's own part of the load.
    pub(super) size: usize,
    /// The load that it was part of.
    pub(super) load: usize,
    /// False for a failure, which says nothing by being quick.
    pub(super) is_answer: bool,
}

pub(super) struct Bound {
    target: Target,
    /// Never zero, so one request of any size fits while nothing else is out.
    limit: usize,
    /// How long a reply takes when nothing else is out.
    usual: Usual,
    /// How many replies have missed the target since the last that met it.
    slow_in_a_row: u32,
}

#[derive(Clone, Copy)]
enum Usual {
    Unknown,
    /// No request has been out alone yet, so the first answer stands in.
    Guessed(Duration),
    Measured(Duration),
}

impl Bound {
    pub(super) fn new(target: Target, first_limit: usize) -> Self {
        Self {
            target,
            limit: first_limit,
            usual: Usual::Unknown,
            slow_in_a_row: 0,
        }
    }

    pub(super) fn limit(&self) -> usize {
        self.limit
    }

    /// Whether a reply came within the target.
    pub(super) fn is_prompt(&self, latency: Duration) -> bool {
        latency <= self.target_latency()
    }

    /// Moves the limit by at most one request.
    pub(super) fn adapt(&mut self, sample: Sample) {
        let target = self.target_latency().as_nanos();
        let fitting = sample.load as u128 * target / sample.latency.as_nanos().max(1);
        let fitting = usize::try_from(fitting).unwrap_or(usize::MAX);

        if !self.is_prompt(sample.latency) {
            self.slow_in_a_row = self.slow_in_a_row.saturating_add(1);
            let lowest = match self.slow_in_a_row {
                ..SLOW_REPLIES_FOR_THE_LAST_STEP => sample.size + 1,
                _ => 1,
            };

            let one_less = self.limit.saturating_sub(sample.size);
            self.limit = one_less.max(fitting).max(lowest).min(self.limit);
            return self.doubt_the_guess(sample);
        }
        self.slow_in_a_row = 0;

        // A limit that is hardly used shows nothing of what more would do.
        if sample.is_answer && 2 * sample.load >= self.limit {
            // Every instance may try one request more than fits, however small its share is. That
            // evens the shares out.
            let worth_trying = fitting.saturating_add(sample.size);
            self.limit = worth_trying.clamp(self.limit, self.limit + sample.size);
        }
    }

    /// Learns the usual time from an answer.
    pub(super) fn measure(&mut self, sample: Sample) {
        let is_alone = sample.load == sample.size;

        self.usual = match self.usual {
            Usual::Guessed(usual) | Usual::Measured(usual) if is_alone => {
                Usual::Measured((usual + sample.latency) / 2)
            }
            Usual::Unknown if is_alone => Usual::Measured(sample.latency),
            Usual::Unknown => Usual::Guessed(sample.latency),
            unchanged => unchanged,
        };
    }

    /// Load never makes a server faster, so the usual time is at most the recent average.
    pub(super) fn note_average(&mut self, average: Duration) {
        if let Usual::Guessed(usual) | Usual::Measured(usual) = &mut self.usual {
            *usual = average.min(*usual);
        }
    }

    /// A slow reply shows that load matters to this server, so the first answer was slowed by the
    /// others that went out with it. What remains is a request's share of the time.
    fn doubt_the_guess(&mut self, slow: Sample) {
        if let Usual::Guessed(usual) = &mut self.usual {
            let share = slow.latency.mul_f64(slow.size as f64 / slow.load as f64);
            *usual = share.min(*usual);
        }
    }

    fn target_latency(&self) -> Duration {
        let usual = match self.usual {
            Usual::Unknown => Duration::ZERO,
            Usual::Guessed(usual) | Usual::Measured(usual) => usual,
        };

        match self.target {
            Target::WellWithin(timeout) => (usual + timeout / 10).min(timeout / 2),
            Target::NoQueue => 2 * usual,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bound_moves_as_the_example_says() {
        let mut bound = Bound::new(Target::WellWithin(Duration::from_secs(5)), 16);
        let mut reply = |load, millis| {
            let sample = Sample {
                latency: Duration::from_millis(millis),
                size: 1,
                load,
                is_answer: true,
            };
            bound.measure(sample);
            bound.adapt(sample);
            bound.limit()
        };

        assert_eq!(reply(1, 20), 16);
        assert_eq!(reply(16, 320), 17);
        assert_eq!([(); 6].map(|()| reply(26, 1040)), [16, 15, 14, 13, 13, 13]);
    }
}

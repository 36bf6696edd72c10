//! Sends more while more helps.
//!
//! Twice the load leaves a server with room as quick as it was, and makes a full one take twice as
//! long. So while calls wait, the limit changes in rounds, and each round's mean reply time is
//! compared with the last one's. If it changed by more than about the square root of the limit's
//! change, the server is full, and the limit is halved. Otherwise it is doubled.
//!
//! Two things refine that. A slow server with room gets four times the limit, since its rounds are
//! long. And where the server keeps filling up at the same limit, the limit rests for a while.
//!
//! It compares the limits and not the measured loads, which mislead when replies come in step.
//!
//! The well-known limiters do not fit. A remembered usual time goes stale and then refuses calls that
//! the server had room for, a short fixed target refuses a server that is merely far away, and dropping
//! by waiting time refuses a burst that would have fitted.

use std::{mem, time::Duration};

use tokio::time::Instant;

use super::sample::Sample;

/// A round needs half a limit's worth of replies, and either this many or this long.
const REPLIES_IN_A_ROUND: u32 = 8;
const LONG_ROUND: Duration = Duration::from_millis(500);

/// Each try of another limit costs idle time or delay. So where the server is found full twice in a
/// row, the limit stays for this many reply times.
const REPLY_TIMES_IN_A_REST: u32 = 16;

/// Of the two limits between which the server fills up, the one to rest at.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum RestAt {
    /// It leaves none of the server idle.
    Upper,
    /// It delays nobody else.
    Lower,
}

pub(super) struct Limit {
    value: usize,
    /// It starts at this, and falls back no further while nobody waits.
    first: usize,
    lowest: usize,
    rest_at: RestAt,
    round: Round,
    /// The limit and the mean reply time of the last round, if calls waited in it.
    last: Option<(usize, Duration)>,
    /// The limit at which the server last filled up, if calls have waited ever since.
    filled_at: Option<usize>,
}

/// The replies to what was sent under one limit.
struct Round {
    started: Instant,
    /// Only requests with a higher number than this were sent in it.
    after: u64,
    /// It lasts at least this long.
    rest: Duration,
    replies: u32,
    size: usize,
    latency: Duration,
    highest_load: usize,
    was_waited_for: bool,
}

impl Limit {
    pub(super) fn new(first: usize, lowest: usize, rest_at: RestAt, now: Instant) -> Self {
        Self {
            value: first,
            first,
            lowest,
            rest_at,
            round: Round::new(now, 0),
            last: None,
            filled_at: None,
        }
    }

    pub(super) fn get(&self) -> usize {
        self.value
    }

    /// Starts anew from this limit, if it is lower.
    pub(super) fn lower_to(&mut self, limit: usize) {
        if limit.max(self.first) < self.value {
            self.value = limit.max(self.first);
            self.last = None;
        }
    }

    /// Counts an answer that has just come. `is_waited_for` says that this limit holds calls back.
    pub(super) fn note(&mut self, sample: Sample, is_waited_for: bool, now: Instant) {
        let round = &mut self.round;
        round.was_waited_for |= is_waited_for;
        round.highest_load = round.highest_load.max(sample.load);

        if sample.number <= round.after {
            return;
        }
        round.replies += 1;
        round.size += sample.size;
        round.latency += sample.latency;

        let lasted = now - round.started;
        let is_long_enough = round.replies >= REPLIES_IN_A_ROUND || lasted >= LONG_ROUND;
        if 2 * round.size < self.value || !is_long_enough || lasted < round.rest {
            return;
        }

        let ended = mem::replace(round, Round::new(now, sample.latest_number));
        if ended.was_waited_for {
            self.step(&ended);
        } else {
            self.value = self.value.min(2 * ended.highest_load).max(self.first);
            self.last = None;
            self.filled_at = None;
        }
    }

    fn step(&mut self, ended: &Round) {
        let limit = self.value;
        let mean = ended.latency / ended.replies;
        let (last_limit, last_mean) = self.last.replace((limit, mean)).unwrap_or((limit, mean));

        let limit_change = limit as f64 / last_limit as f64;
        let time_change = mean.div_duration_f64(last_mean);

        // A rise that our own load is too small to explain is a change in the server itself.
        let has_filled =
            limit > last_limit && (limit_change.sqrt()..1.5 * limit_change).contains(&time_change);
        // Going on down needs the clearer sign, since a limit that is too low leaves the server idle.
        let is_still_full = limit < last_limit && time_change < limit_change.powf(0.7);
        let has_rested_full = !ended.rest.is_zero() && self.rest_at == RestAt::Upper;
        // Slow rounds are dear, so a slow server that shows no sign of our load gets two steps at once.
        let is_slow_with_room = mean >= LONG_ROUND && (0.8..1.2).contains(&time_change);

        let is_time_to_rest = has_filled && self.filled_at == Some(limit);
        if is_time_to_rest {
            self.round.rest = REPLY_TIMES_IN_A_REST * mean;
        }

        // One round is noisy. So where the server was full, room must show twice, if rounds are cheap.
        let is_in_doubt = limit > last_limit
            && !has_filled
            && self.filled_at.take_if(|at| *at == limit).is_some()
            && mean < LONG_ROUND;
        if has_filled {
            self.filled_at = Some(limit);
        }

        let is_full = has_filled || is_still_full || has_rested_full || is_in_doubt;
        self.value = if is_time_to_rest && self.rest_at == RestAt::Upper {
            limit
        } else if is_full && limit > self.lowest {
            (limit / 2).max(self.lowest)
        } else if is_slow_with_room {
            4 * limit
        } else {
            2 * limit
        };
    }
}

impl Round {
    fn new(started: Instant, after: u64) -> Self {
        Self {
            started,
            after,
            rest: Duration::ZERO,
            replies: 0,
            size: 0,
            latency: Duration::ZERO,
            highest_load: 0,
            was_waited_for: false,
        }
    }
}

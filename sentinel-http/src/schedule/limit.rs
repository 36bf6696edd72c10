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

use super::job::Sample;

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

/// What a round showed about the server. A `growth` is the factor by which the limit should rise.
enum Reading {
    /// The limit was raised, and replies slowed down with it.
    Filled,
    /// The same, at the limit where it last filled up.
    FilledAgain,
    /// Replies sped up as the limit was lowered, or the limit has rested where the server is full.
    StillFull,
    /// It had room at the limit where it last filled up. One round is noisy, so that must show twice.
    InDoubt,
    /// The same, but its rounds are too slow to repeat.
    NoLongerFills { growth: usize },
    /// Nothing speaks against sending more, or the limit can go no lower.
    Room { growth: usize },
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

    /// Chooses the limit for the round that follows one in which calls waited.
    fn step(&mut self, ended: &Round) {
        let limit = self.value;
        let lower = (limit / 2).max(self.lowest);

        self.value = match self.read(ended) {
            Reading::Filled => {
                self.filled_at = Some(limit);
                lower
            }
            Reading::FilledAgain => {
                self.round.rest = REPLY_TIMES_IN_A_REST * ended.mean();
                match self.rest_at {
                    RestAt::Upper => limit,
                    RestAt::Lower => lower,
                }
            }
            Reading::StillFull => lower,
            Reading::InDoubt => {
                self.filled_at = None;
                lower
            }
            Reading::NoLongerFills { growth } => {
                self.filled_at = None;
                growth * limit
            }
            Reading::Room { growth } => growth * limit,
        };
        self.last = Some((limit, ended.mean()));
    }

    /// Compares a round with the one before it.
    fn read(&self, ended: &Round) -> Reading {
        let limit = self.value;
        let mean = ended.mean();
        let (last_limit, last_mean) = self.last.unwrap_or((limit, mean));

        let limit_change = limit as f64 / last_limit as f64;
        let time_change = mean.div_duration_f64(last_mean);

        // Slow rounds are dear, so a slow server that shows no sign of our load gets two steps at once.
        let is_slow = mean >= LONG_ROUND;
        let is_steady = (0.8..1.2).contains(&time_change);
        let growth = if is_slow && is_steady { 4 } else { 2 };

        if limit > last_limit {
            // A rise that our own load is too small to explain is a change in the server itself.
            let has_filled = (limit_change.sqrt()..1.5 * limit_change).contains(&time_change);
            let has_filled_before = self.filled_at == Some(limit);

            return match (has_filled, has_filled_before) {
                (true, false) => Reading::Filled,
                (true, true) => Reading::FilledAgain,
                (false, true) if is_slow => Reading::NoLongerFills { growth },
                (false, true) => Reading::InDoubt,
                (false, false) => Reading::Room { growth },
            };
        }

        // Going on down needs the clearer sign, since a limit that is too low leaves the server idle.
        let has_sped_up = limit < last_limit && time_change < limit_change.powf(0.7);
        let has_rested_full = !ended.rest.is_zero() && self.rest_at == RestAt::Upper;

        if (has_sped_up || has_rested_full) && limit > self.lowest {
            Reading::StillFull
        } else {
            Reading::Room { growth }
        }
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

    fn mean(&self) -> Duration {
        self.latency / self.replies
    }
}

//! Random calls, replies and hang-ups on two runtimes, judged by a reference that has no tasks.

use std::future::pending;

use fastrand::Rng;
use futures_util::FutureExt;
use tokio::{
    runtime::{Builder, Runtime},
    sync::oneshot,
    task::{JoinHandle, yield_now},
    time::{advance, sleep},
};

use super::*;

/// No wait is a whole number of these, so no step falls on a timer, which tokio rounds.
const TICK: Duration = Duration::from_millis(700);

// All in ticks. The waits are rounded up.
const REFRESH: u32 = 4;
const STALE: u32 = 8;
const EXPIRY: u32 = 20;
const PAUSE: u32 = 2;
const PAUSE_AFTER_START: u32 = 1;
/// What every third fetch asks for.
const LONG_PAUSE: u32 = 4;
const OUTAGE_MEMORY: u32 = 5;
const STARTER_WAIT: u32 = 2;
const STALE_WAIT: u32 = 3;

/// Fetches are numbered in the order in which they ask, and each one's value is its number.
#[derive(Default)]
struct Reference {
    now: u32,
    fetches: Vec<Started>,
    /// The replies of fetches with a lower number are ignored.
    first_wanted: usize,
    kept: Option<usize>,
    failed_at: Option<u32>,
    paused_until: u32,
}

struct Started {
    runtime: usize,
    at: u32,
    first_wait: Option<u32>,
    has_succeeded: Option<bool>,
}

/// When a call returns, and with what.
#[derive(Clone, Copy, Debug)]
enum Returns {
    /// The value, at once.
    Now,
    /// The value, when this fetch ends or at this time.
    After(usize, u32),
    /// The result of this fetch.
    ResultOf(usize),
}

impl Reference {
    fn value(&self) -> Option<usize> {
        self.kept
            .filter(|&kept| self.now < self.fetches[kept].at + EXPIRY)
    }

    fn running(&self, runtime: usize) -> Option<usize> {
        let is_running =
            |fetch: &Started| fetch.runtime == runtime && fetch.has_succeeded.is_none();
        (self.first_wanted..self.fetches.len()).find(|&number| is_running(&self.fetches[number]))
    }

    /// The fetch that a caller on this runtime waits for, and whether it is new.
    fn fetch(&mut self, runtime: usize) -> (usize, bool) {
        if let Some(number) = self.running(runtime) {
            return (number, false);
        }

        self.fetches.push(Started {
            runtime,
            at: self.now,
            first_wait: None,
            has_succeeded: None,
        });
        (self.fetches.len() - 1, true)
    }

    fn call(&mut self, runtime: usize) -> Returns {
        let Some(value) = self.value() else {
            return Returns::ResultOf(self.fetch(runtime).0);
        };
        let age = self.now - self.fetches[value].at;
        if age < REFRESH || self.now < self.paused_until {
            return Returns::Now;
        }

        let (fetch, is_new) = self.fetch(runtime);
        let is_outage = (self.failed_at).is_some_and(|at| self.now < at + OUTAGE_MEMORY);

        let wait = if age >= STALE && !is_outage {
            STALE_WAIT
        } else if is_new {
            self.paused_until = self.now + PAUSE_AFTER_START;
            STARTER_WAIT
        } else {
            return Returns::Now;
        };
        let first_wait = self.fetches[fetch].first_wait.get_or_insert(self.now);
        Returns::After(fetch, *first_wait + wait)
    }

    fn reply(&mut self, fetch: usize, is_success: bool) {
        self.fetches[fetch].has_succeeded = Some(is_success);
        if is_success {
            self.paused_until = self.paused_until.max(self.now + pause_of(fetch));
        }
        if fetch < self.first_wanted {
            return;
        }

        if is_success {
            self.kept = Some(fetch);
            self.first_wanted = fetch;
            self.failed_at = None;
        } else {
            self.failed_at = Some(self.now);
            self.paused_until = self.paused_until.max(self.now + PAUSE);
        }
    }

    /// What such a call has returned by now. `None` while it waits.
    fn returned(&self, returns: Returns) -> Option<Option<usize>> {
        match returns {
            Returns::Now => Some(self.value()),
            Returns::After(fetch, time) => {
                let is_over = self.fetches[fetch].has_succeeded.is_some() || self.now >= time;
                is_over.then(|| self.value())
            }
            Returns::ResultOf(fetch) => Some(self.fetches[fetch].has_succeeded?.then_some(fetch)),
        }
    }
}

fn pause_of(fetch: usize) -> u32 {
    if fetch % 3 == 2 { LONG_PAUSE } else { 0 }
}

/// For each fetch, the way to make it succeed or fail.
#[derive(Clone, Default)]
struct Server(Arc<Mutex<Vec<Option<oneshot::Sender<bool>>>>>);

impl Server {
    async fn fetch(self) -> Result<FetchedValue<usize>> {
        let started = Instant::now();
        let (reply, is_success) = oneshot::channel();
        let value = self.0.lock().len();
        self.0.lock().push(Some(reply));

        if is_success.await != Ok(true) {
            return Err(Error::timeout("down"));
        }
        Ok(FetchedValue {
            value,
            refresh_at: started + REFRESH * TICK,
            stale_at: started + STALE * TICK,
            expires_at: Some(started + EXPIRY * TICK),
            pause: pause_of(value) * TICK,
        })
    }
}

struct Run {
    runtimes: [Runtime; 2],
    start: Instant,
    server: Server,
    subject: Arc<Refreshing<usize>>,
    reference: Reference,
    callers: Vec<(Returns, JoinHandle<Option<usize>>)>,
}

fn paused_runtime() -> Runtime {
    let mut builder = Builder::new_current_thread();
    builder.enable_time().start_paused(true).build().unwrap()
}

impl Run {
    fn new() -> Self {
        let runtimes = [paused_runtime(), paused_runtime()];
        let policy = RefreshPolicy {
            starter_wait: Duration::from_secs(1),
            pause_after_start: PAUSE_AFTER_START * TICK,
            pause_after_failure: PAUSE * TICK,
            outage_memory: OUTAGE_MEMORY * TICK,
        };
        let subject = runtimes[1].block_on(async { Refreshing::new(policy, None) });

        let run = Self {
            start: runtimes[1].block_on(async { Instant::now() }),
            runtimes,
            server: Server::default(),
            subject: Arc::new(subject),
            reference: Reference::default(),
            callers: Vec::new(),
        };
        run.settle();
        run
    }

    /// Sets both clocks to the reference's, and lets all tasks run.
    fn settle(&self) {
        let now = self.start + self.reference.now * TICK;

        for runtime in &self.runtimes {
            runtime.block_on(async {
                advance(now - Instant::now()).await;
                for _ in 0..4 {
                    yield_now().await;
                }
            });
        }
    }

    fn step(&mut self, rng: &mut Rng) {
        let runtime = rng.usize(..2);
        let _context = self.runtimes[runtime].enter();
        let reference = &mut self.reference;
        let subject = self.subject.clone();
        let server = self.server.clone();
        let fetch = move || server.clone().fetch();

        match rng.u8(..32) {
            0..10 => {
                let returns = reference.call(runtime);
                let caller = match returns {
                    Returns::After(..) => {
                        tokio::spawn(async move { subject.wait_briefly_if_due(fetch).await })
                    }
                    _ => tokio::spawn(async move { subject.wait_for_value(fetch).await.ok() }),
                };
                self.callers.push((returns, caller));
            }
            10..18 => reference.now += rng.u32(1..=3),
            18..25 => {
                let mut replies = self.server.0.lock();
                let open = (0..replies.len()).filter(|&fetch| replies[fetch].is_some());

                if let Some(fetch) = rng.choice(Vec::from_iter(open)) {
                    let is_success = rng.bool();
                    replies[fetch].take().unwrap().send(is_success).unwrap();
                    reference.reply(fetch, is_success);
                }
            }
            25..28 => {
                let is_paused = reference.now < reference.paused_until;
                let is_held_back = is_paused && reference.running(runtime).is_none();

                assert_eq!(subject.start_refresh(fetch).is_none(), is_held_back);
                if !is_held_back {
                    reference.fetch(runtime);
                }
            }
            28..30 => self.callers.drain(..).for_each(|(_, task)| task.abort()),
            30 => {
                subject.forget_if(|value| value % 2 == 0);
                reference.kept.take_if(|value| *value % 2 == 0);
            }
            _ => {
                subject.clear();
                reference.kept = None;
                reference.first_wanted = reference.fetches.len();
            }
        }
    }

    fn judge(&mut self, case: &str) {
        let _context = self.runtimes[0].enter();
        let reference = &self.reference;

        let fetches = self.server.0.lock().len();
        let has_failed = self.subject.failure().is_some();
        assert_eq!(self.subject.peek(), reference.value(), "{case}: the value");
        assert_eq!(fetches, reference.fetches.len(), "{case}: the fetches");
        assert_eq!(has_failed, reference.failed_at.is_some(), "{case}: failure");

        self.callers.retain_mut(|(returns, caller)| {
            let returned = caller.now_or_never().map(Result::unwrap);
            let expected = reference.returned(*returns);
            assert_eq!(returned, expected, "{case}: {returns:?}");
            returned.is_none()
        });
    }
}

#[test]
fn values_fetches_and_waits_are_those_of_the_reference() {
    for seed in 0..200 {
        let mut rng = Rng::with_seed(seed);
        let mut run = Run::new();

        for step in 0..100 {
            run.step(&mut rng);
            run.settle();
            run.judge(&format!("seed {seed}, step {step}"));
        }
    }
}

#[test]
fn a_fetch_that_was_spawned_first_and_asked_last_gives_the_value() {
    for order_of_replies in [[0, 1], [1, 0]] {
        let run = Run::new();
        let [idle, busy] = [&run.runtimes[1], &run.runtimes[0]];

        for runtime in [idle, busy] {
            let _context = runtime.enter();
            run.subject.start_refresh(|| run.server.clone().fetch());
        }
        // The busy runtime runs first, so the idle one's fetch is number 1.
        run.settle();

        for fetch in order_of_replies {
            let reply = run.server.0.lock()[fetch].take().unwrap();
            reply.send(true).unwrap();
            run.settle();
        }
        let _context = busy.enter();
        assert_eq!(run.subject.peek(), Some(1));
    }
}

#[tokio::test]
async fn a_fetch_that_panics_is_an_error_and_the_next_call_fetches_again() {
    async fn buggy() -> Result<FetchedValue<usize>> {
        panic!("a bug in the backend")
    }
    let subject = Refreshing::new(RefreshPolicy::default(), None);

    assert_eq!(
        subject.wait_for_value(buggy).await.unwrap_err().code(),
        "transport"
    );
    assert!(subject.start_refresh(pending).unwrap().is_starter());
}

/// Each call is a `block_on` of its own, and no task runs between them.
#[test]
fn a_program_that_is_not_async_gets_new_values_too() {
    for (seconds_of_fetch, calls) in [(1, STALE + 1), (3, STALE + 5)] {
        let runtime = paused_runtime();
        let _context = runtime.enter();

        let value = |value| FetchedValue {
            value,
            refresh_at: Instant::now() + REFRESH * TICK,
            stale_at: Instant::now() + STALE * TICK,
            expires_at: None,
            pause: Duration::ZERO,
        };
        let fetch = || async move {
            sleep(Duration::from_secs(seconds_of_fetch)).await;
            Ok(value("new"))
        };
        let subject = Refreshing::new(RefreshPolicy::default(), Some(value("old")));

        let seen = (0..calls).map(|_| {
            advance(TICK).now_or_never();
            runtime.block_on(subject.wait_briefly_if_due(fetch))
        });
        assert_eq!(Vec::from_iter(seen).pop(), Some(Some("new")));
    }
}

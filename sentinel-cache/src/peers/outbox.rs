//! The announcements that are owed.
//!
//! Invariant: a notice leaves only by being confirmed, or by merging into one that covers it. A
//! server that confirmed a notice may turn out to have been the wrong one, so one notice that
//! covers all that were confirmed is kept, to make up for them.

use std::mem;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::message::Notice;

/// Beyond this, one notice to drop everything stands for them all.
const MAX_NOTICES: usize = 1024;

#[derive(Default)]
pub(super) struct Outbox {
    notices: Mutex<Vec<Notice>>,
    /// Stands for every notice that was ever confirmed.
    confirmed: Mutex<Option<Notice>>,
    arrival: Notify,
}

/// Notices on their way. Unless they are confirmed, they go back into the outbox.
pub(super) struct Unconfirmed<'a> {
    outbox: &'a Outbox,
    notices: Vec<Notice>,
}

impl Outbox {
    pub(super) fn push(&self, notice: Notice) {
        let mut notices = self.notices.lock();
        notices.push(notice);

        if notices.len() > MAX_NOTICES {
            *notices = Vec::from_iter(Notice::covering(&notices));
        }
        self.arrival.notify_one();
    }

    /// Owes again, as one notice to drop everything, all that was confirmed so far.
    pub(super) fn make_up(&self) {
        let confirmed = self.confirmed.lock().take();

        if let Some(notice) = confirmed {
            self.push(notice);
        }
    }

    /// Waits until a notice has been pushed since this last returned.
    pub(super) async fn arrival(&self) {
        self.arrival.notified().await;
    }

    pub(super) fn is_empty(&self) -> bool {
        self.notices.lock().is_empty()
    }

    pub(super) fn take(&self) -> Unconfirmed<'_> {
        Unconfirmed {
            outbox: self,
            notices: mem::take(&mut self.notices.lock()),
        }
    }
}

impl Unconfirmed<'_> {
    pub(super) fn notices(&self) -> &[Notice] {
        &self.notices
    }

    pub(super) fn confirm(mut self) {
        let mut notices = mem::take(&mut self.notices);
        let mut confirmed = self.outbox.confirmed.lock();

        notices.extend(confirmed.take());
        *confirmed = Notice::covering(&notices);
    }
}

impl Drop for Unconfirmed<'_> {
    fn drop(&mut self) {
        for notice in self.notices.drain(..) {
            self.outbox.push(notice);
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::Instant;

    use super::*;
    use crate::invalidation::Change;

    #[test]
    fn a_full_outbox_owes_everything_and_keeps_the_longest_hold() {
        let outbox = Outbox::default();
        let hold = Some(Instant::now());
        outbox.push(Notice {
            change: Change::Token([0; 16]),
            hold,
        });
        drop(outbox.take());
        for _ in 0..MAX_NOTICES {
            outbox.push(Notice {
                change: Change::Token([1; 16]),
                hold: None,
            });
        }
        assert_eq!(
            outbox.take().notices,
            [Notice {
                change: Change::Everything,
                hold
            }]
        );
    }
}

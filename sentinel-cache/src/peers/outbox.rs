//! The announcements that are owed.

use parking_lot::Mutex;
use tokio::{sync::Notify, time::Instant};

use crate::ledger::Change;

/// Beyond this, one notice to drop everything stands for them all.
const MAX_NOTICES: usize = 1024;

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Notice {
    pub(super) change: Change,
    pub(super) hold: Option<Instant>,
}

#[derive(Default)]
pub(super) struct Outbox {
    notices: Mutex<Vec<Notice>>,
    pub(super) arrival: Notify,
}

/// Notices on their way. Those still here when it is dropped go back into the outbox.
pub(super) struct Parcel<'a> {
    outbox: &'a Outbox,
    pub(super) notices: Vec<Notice>,
}

impl Outbox {
    pub(super) fn push(&self, notice: Notice) {
        let mut notices = self.notices.lock();
        notices.push(notice);
        if notices.len() > MAX_NOTICES {
            let hold = notices.iter().filter_map(|notice| notice.hold).max();
            *notices = vec![Notice {
                change: Change::Everything,
                hold,
            }];
        }
        self.arrival.notify_one();
    }

    pub(super) fn take(&self) -> Parcel<'_> {
        Parcel {
            outbox: self,
            notices: std::mem::take(&mut self.notices.lock()),
        }
    }
}

impl Drop for Parcel<'_> {
    fn drop(&mut self) {
        self.notices
            .drain(..)
            .for_each(|notice| self.outbox.push(notice));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_outbox_owes_everything_and_keeps_the_longest_hold() {
        let (outbox, hold) = (Outbox::default(), Some(Instant::now()));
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

//! Writes that were acknowledged and then could not be stored.
//!
//! The next flush fails, whoever sends it, since a flush covers every connection. So does the next
//! flush of each client that may have sent such a write. After that, flushes work again.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;

use crate::error::IoError;

#[derive(Default)]
pub(crate) struct Losses {
    count: AtomicU64,
    /// How many of them some client has been told of.
    reported: AtomicU64,
    latest: Mutex<Option<IoError>>,
}

/// What one client knows.
pub(crate) struct Client {
    seen: AtomicU64,
    has_written: AtomicBool,
}

impl Client {
    pub(crate) fn note_write(&self) {
        if !self.has_written.load(Relaxed) {
            self.has_written.store(true, SeqCst);
        }
    }
}

impl Losses {
    pub(crate) fn new_client(&self) -> Client {
        Client { seen: self.reported.load(SeqCst).into(), has_written: false.into() }
    }

    pub(crate) fn record(&self, error: IoError) {
        *self.latest.lock() = Some(error);
        self.count.fetch_add(1, SeqCst);
    }

    /// The loss that nobody has been told of, if there is one.
    pub(crate) fn unreported(&self) -> Option<IoError> {
        let is_unreported = self.reported.load(SeqCst) < self.count.load(SeqCst);
        self.latest.lock().filter(|_| is_unreported)
    }

    /// What to answer to a flush of `client` that has otherwise succeeded.
    pub(crate) fn report_to(&self, client: &Client) -> Result<(), IoError> {
        let count = self.count.load(SeqCst);
        let is_news = client.seen.fetch_max(count, SeqCst) < count;
        let is_first = self.reported.fetch_max(count, SeqCst) < count;
        let is_told = is_first || is_news && client.has_written.load(SeqCst);
        self.latest.lock().filter(|_| is_told).map_or(Ok(()), Err)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loss_is_told_once_to_the_first_flush_and_to_each_earlier_writer() {
        let losses = Losses::default();
        let [writer, first, reader] = [(); 3].map(|()| losses.new_client());
        writer.note_write();
        losses.record(IoError::NoSpace);
        let is_told = |client| losses.report_to(client).is_err();
        assert!(is_told(&first) && !is_told(&first));
        let newcomer = losses.new_client();
        newcomer.note_write();
        assert!(!is_told(&reader) && !is_told(&newcomer));
        assert!(is_told(&writer) && !is_told(&writer));
    }
}

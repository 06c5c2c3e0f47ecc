//! Keeping a flush honest while others run beside it.
//!
//! Linux reports a failed write-back once for each open file: to whichever flush or synchronous
//! write looks first. So a flush has succeeded only if all that could have taken its error have too.

use std::collections::VecDeque;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::Shared;
use parking_lot::Mutex;
use raidcore::disk::{Completion, DiskError};

use super::backing::Outcome;

/// One member's flushes and synchronous writes, from the oldest that is not known to have succeeded.
#[derive(Clone, Default)]
pub(super) struct Syncs(Arc<Mutex<VecDeque<Shared<Completion<()>>>>>);

/// A write that found no room says nothing about earlier writes.
fn is_harmless(outcome: &Outcome<()>) -> bool {
    matches!(outcome, Ok(()) | Err(DiskError::NoSpace))
}

impl Syncs {
    /// Submits a synchronous write, so that flushes know of it from its start.
    pub(super) fn write(&self, submit: impl FnOnce() -> Completion<()>) -> Completion<()> {
        let mut syncs = self.0.lock();
        while syncs
            .front()
            .and_then(|oldest| oldest.clone().now_or_never())
            .is_some_and(|o| is_harmless(&o))
        {
            syncs.pop_front();
        }
        let sync = submit().shared();
        syncs.push_back(sync.clone());
        Completion::pending(sync)
    }

    pub(super) fn flush(&self, submit: impl FnOnce() -> Completion<()>) -> Completion<()> {
        let (own, syncs) = (self.write(submit), self.0.clone());
        Completion::pending(async move {
            own.await?;
            let others = syncs.lock().clone();
            for other in others {
                let outcome = other.await;
                if !is_harmless(&outcome) {
                    return outcome;
                }
            }
            Ok(())
        })
    }
}

#[cfg(test)]
mod tests {
    use futures_channel::oneshot;

    use super::*;

    #[test]
    fn a_flush_fails_with_one_that_ran_beside_it_and_so_does_the_next() {
        let syncs = Syncs::default();
        let (answer, answered) = oneshot::channel();
        let mut first = syncs.flush(|| Completion::ready(Ok(())));
        drop(syncs.write(|| Completion::pending(async { answered.await.unwrap() })));
        assert!((&mut first).now_or_never().is_none());

        answer.send(Err(std::io::Error::other("write-back failed").into())).unwrap();
        assert!(first.now_or_never().unwrap().is_err());
        assert!(syncs.flush(|| Completion::ready(Ok(()))).now_or_never().unwrap().is_err());
    }
}

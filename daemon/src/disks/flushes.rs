//! Keeping a flush honest while others run beside it.
//!
//! Linux reports a failed write-back to whichever flush of a descriptor looks first, and an NBD
//! server passes that on. So a flush has succeeded only if all that could have taken its error have.

use std::collections::VecDeque;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::Shared;
use parking_lot::Mutex;
use raidcore::disk::Completion;

/// One member's flushes, from the oldest that is not known to have succeeded.
#[derive(Clone, Default)]
pub(crate) struct Flushes(Arc<Mutex<VecDeque<Shared<Completion<()>>>>>);

impl Flushes {
    /// Starts a flush under the lock, so that the others know of it from its start.
    pub(crate) fn submit(&self, start: impl FnOnce() -> Completion<()>) -> Completion<()> {
        let mut flushes = self.0.lock();
        while flushes.front().and_then(Shared::peek).is_some_and(Result::is_ok) {
            flushes.pop_front();
        }
        let own = start().shared();
        flushes.push_back(own.clone());
        let flushes = self.0.clone();
        Completion::pending(async move {
            own.await?;
            let others = flushes.lock().clone();
            for other in others {
                other.await?;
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
        let flushes = Flushes::default();
        let (answer, answered) = oneshot::channel();
        let mut first = flushes.submit(|| Completion::ready(Ok(())));
        drop(flushes.submit(|| Completion::pending(async { answered.await.unwrap() })));
        assert!((&mut first).now_or_never().is_none());

        answer.send(Err(std::io::Error::other("write-back failed").into())).unwrap();
        assert!(first.now_or_never().unwrap().is_err());
        assert!(flushes.submit(|| Completion::ready(Ok(()))).now_or_never().unwrap().is_err());
    }
}

//! The mutex that may be held across an `await`.
//!
//! It serves strictly in order of arrival, so a task that locks in a loop starves nobody. One that
//! turns fair after a while would read the real clock, and a simulation would no longer repeat.

pub(crate) use asyncband::mutex::{Mutex as FairMutex, MutexGuard as FairGuard};

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_util::FutureExt;

    use super::FairMutex;

    #[test]
    fn a_waiter_goes_before_a_holder_that_locks_again() {
        let mutex = FairMutex::new(());
        let held = mutex.try_lock().unwrap();
        let mut waiter = pin!(mutex.lock());
        assert!(waiter.as_mut().now_or_never().is_none());
        drop(held);
        assert!(mutex.lock().now_or_never().is_none());
        assert!(waiter.now_or_never().is_some());
    }
}

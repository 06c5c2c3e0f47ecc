//! The threads that connections live on.
//!
//! Each has a tokio runtime of its own. In a shared one, every request to a busy connection wakes
//! the idle worker that waits in `epoll`, and the array's tasks run on the thread that woke them.

use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;

/// A connection never moves, so spare threads keep a few idle ones from pairing up two busy ones.
const THREADS_PER_CORE: usize = 2;

/// Threads that start as connections come, and end when this is dropped.
pub(crate) struct Threads {
    started: Mutex<Vec<Thread>>,
    most: usize,
}

struct Thread {
    /// Each connection holds one more reference.
    runtime: Arc<Handle>,
    _alive: oneshot::Sender<()>,
}

/// A connection's place on a thread.
pub(crate) struct ThreadLease(Arc<Handle>);

impl Threads {
    pub(crate) fn new() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        Self { started: Mutex::default(), most: THREADS_PER_CORE * cores }
    }

    /// A thread with no connection if one can be had, or else the one with the fewest.
    pub(crate) fn lease(&self) -> io::Result<ThreadLease> {
        let mut started = self.started.lock();
        if started.len() < self.most && started.iter().all(|thread| thread.connections() > 0) {
            match Thread::start() {
                Ok(thread) => started.push(thread),
                Err(error) if started.is_empty() => return Err(error),
                Err(_) => {}
            }
        }
        let emptiest = started.iter().min_by_key(|thread| thread.connections());
        Ok(ThreadLease(emptiest.expect("one has been started").runtime.clone()))
    }
}

impl Thread {
    fn start() -> io::Result<Self> {
        let (_alive, ended) = oneshot::channel();
        let (announce, announced) = std::sync::mpsc::channel();
        // The runtime is built over there, because it must not be dropped inside this one.
        std::thread::Builder::new().name("raidd-nbd".into()).spawn(move || {
            // The default slack of 50 µs is as long as a session's pauses.
            _ = rustix::thread::set_current_timer_slack(1000.try_into().ok());
            match Builder::new_current_thread().enable_all().build() {
                Ok(runtime) => {
                    _ = announce.send(Ok(runtime.handle().clone()));
                    _ = runtime.block_on(ended);
                }
                Err(error) => _ = announce.send(Err(error)),
            }
        })?;
        Ok(Self { runtime: Arc::new(announced.recv().map_err(io::Error::other)??), _alive })
    }

    fn connections(&self) -> usize {
        Arc::strong_count(&self.runtime) - 1
    }
}

impl ThreadLease {
    pub(crate) fn runtime(&self) -> &Handle {
        &self.0
    }

    /// Whether no other connection is on the thread.
    pub(crate) fn is_private(&self) -> bool {
        Arc::strong_count(&self.0) == 2
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn thread_of(thread: &ThreadLease) -> std::thread::ThreadId {
        let (send, receive) = std::sync::mpsc::channel();
        thread.runtime().spawn(async move { send.send(std::thread::current().id()) });
        receive.recv().unwrap()
    }

    #[test]
    fn connections_share_a_thread_only_when_all_are_taken() {
        let threads = Threads { most: 2, ..Threads::new() };
        let [first, second, third] = [(); 3].map(|()| threads.lease().unwrap());
        assert_ne!(thread_of(&first), thread_of(&second));
        assert_eq!(thread_of(&first), thread_of(&third));
        assert!(second.is_private() && !first.is_private());

        let vacated = thread_of(&second);
        drop(second);
        assert_eq!(thread_of(&threads.lease().unwrap()), vacated);
    }
}

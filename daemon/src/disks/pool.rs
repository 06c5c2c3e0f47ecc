//! Threads for one member's blocking calls. They start on demand and leave when idle.

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};
use raidcore::disk::Completion;

use super::backing::{Backing, Outcome};
use super::command::Ticket;

const IDLE_LIMIT: Duration = Duration::from_secs(5);
const STACK_BYTES: usize = 256 << 10;

type Job = Box<dyn FnOnce() + Send>;

/// A queue of jobs that start in order. They run even after the last handle has been dropped.
#[derive(Clone)]
pub(super) struct Pool(Arc<Shared>);

struct Shared {
    name: &'static str,
    threads_max: usize,
    state: Mutex<State>,
    work_arrived: Condvar,
}

#[derive(Default)]
struct State {
    jobs: VecDeque<Job>,
    threads: usize,
}

impl Pool {
    pub(super) fn new(name: &'static str, threads_max: usize) -> Self {
        let (state, work_arrived) = Default::default();
        Self(Arc::new(Shared { name, threads_max, state, work_arrived }))
    }

    /// Makes a command of `work`.
    pub(super) fn run<T: Send + 'static>(
        &self,
        backing: &Arc<Backing>,
        work: impl FnOnce(&Backing) -> Outcome<T> + Send + 'static,
    ) -> Completion<T> {
        let (ticket, completion) = Ticket::new(backing);
        self.submit(|| ticket.redeem(work));
        completion
    }

    /// Queues `job`. If the system will not give the pool even one thread, `job` is dropped.
    pub(super) fn submit(&self, job: impl FnOnce() + Send + 'static) {
        let mut state = self.0.state.lock();
        state.jobs.push_back(Box::new(job));
        if state.threads == self.0.threads_max {
            // Unlocking first saves the woken thread from running into the lock.
            drop(state);
            self.0.work_arrived.notify_one();
        } else if !self.0.work_arrived.notify_one() {
            self.add_thread(&mut state);
        }
    }

    fn add_thread(&self, state: &mut State) {
        let shared = self.0.clone();
        let builder = thread::Builder::new().name(shared.name.to_owned()).stack_size(STACK_BYTES);
        match builder.spawn(move || shared.work()) {
            Ok(_) => state.threads += 1,
            Err(error) if state.threads == 0 => {
                tracing::error!(%error, "cannot start a thread for disk I/O");
                state.jobs.clear();
            }
            Err(_) => {}
        }
    }
}

impl Shared {
    fn work(&self) {
        let mut state = self.state.lock();
        loop {
            if let Some(job) = state.jobs.pop_front() {
                MutexGuard::unlocked(&mut state, job);
            } else if self.work_arrived.wait_for(&mut state, IDLE_LIMIT).timed_out()
                && state.jobs.is_empty()
            {
                state.threads -= 1;
                return;
            }
        }
    }
}

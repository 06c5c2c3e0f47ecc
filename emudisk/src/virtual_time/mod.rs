//! A deterministic executor whose clock jumps to the next timer.

mod clock;
mod tasks;
#[cfg(test)]
mod tests;

use std::cell::RefCell;
use std::future::Future;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use clock::VirtualClock;
use raidcore::{Clock, Runtime};
use tasks::{Job, RunQueue, Tasks};

const DEFAULT_PATIENCE: Duration = Duration::from_secs(7 * 24 * 3600);

/// Fewer timers than this are one long sleep, not a periodic timer that ticks in vain.
const IDLE_TIMERS_MIN: u64 = 1000;

/// The awaited future can never finish.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("deadlock: nothing has woken the awaited future since {since:?} of virtual time")]
#[non_exhaustive]
pub struct Deadlock {
    /// When it last ran.
    pub since: Duration,
}

/// One thread, one clock, and the tasks spawned on them.
///
/// Tasks run in the order in which they were woken, and only inside [`block_on`](Self::block_on).
/// Time passes only when none can run. Dropping the simulation drops every task where it stands,
/// as a crash would.
///
/// ```
/// # use std::time::Duration;
/// let simulation = emudisk::virtual_time::Simulation::new();
/// let runtime = simulation.runtime();
/// simulation.block_on(runtime.sleep(Duration::from_secs(3600)));
/// assert_eq!(runtime.now(), Duration::from_secs(3600));
/// ```
pub struct Simulation {
    clock: Arc<VirtualClock>,
    queue: Arc<RunQueue>,
    tasks: RefCell<Tasks>,
    patience: Duration,
}

impl Simulation {
    /// A simulation at time zero.
    pub fn new() -> Self {
        let queue = Arc::new(RunQueue::default());
        let tasks = RefCell::new(Tasks::new(queue.clone()));
        Self { clock: Arc::default(), queue, tasks, patience: DEFAULT_PATIENCE }
    }

    /// Sets how long periodic timers may tick without waking the awaited future before that
    /// counts as a [`Deadlock`]. The default is a week.
    pub fn with_patience(mut self, patience: Duration) -> Self {
        self.patience = patience;
        self
    }

    /// Its clock and executor, for the code under simulation.
    pub fn runtime(&self) -> Runtime {
        Runtime::new(self.clock.clone(), self.queue.clone())
    }

    /// Runs all tasks until `future` finishes. The others go on in the next call.
    ///
    /// # Panics
    /// On a [`Deadlock`].
    #[track_caller]
    pub fn block_on<F: Future>(&self, future: F) -> F::Output {
        match self.try_block_on(future) {
            Ok(output) => output,
            Err(deadlock) => panic!("{deadlock}"),
        }
    }

    /// As [`block_on`](Self::block_on), but returns a deadlock.
    pub fn try_block_on<F: Future>(&self, future: F) -> Result<F::Output, Deadlock> {
        self.watch(future, || ())
    }

    /// As [`try_block_on`](Self::try_block_on), and calls `after_step` whenever a task has run.
    pub fn watch<F: Future>(
        &self,
        future: F,
        mut after_step: impl FnMut(),
    ) -> Result<F::Output, Deadlock> {
        let mut tasks = self.tasks.try_borrow_mut().expect("block_on was called inside itself");
        let mut future = pin!(future);
        let (mut since, mut idle_timers) = (self.clock.now(), 0);
        tasks.main_waker().wake_by_ref();
        loop {
            match self.queue.pop() {
                Some(Job::Main) => {
                    let poll = future.as_mut().poll(&mut Context::from_waker(tasks.enter_main()));
                    after_step();
                    if let Poll::Ready(output) = poll {
                        return Ok(output);
                    }
                    (since, idle_timers) = (self.clock.now(), 0);
                    continue;
                }
                Some(Job::Start(task)) => tasks.start(task),
                Some(Job::Resume(slot)) => tasks.resume(slot),
                None => {
                    idle_timers += 1;
                    let is_stuck =
                        idle_timers > IDLE_TIMERS_MIN && self.clock.now() - since > self.patience;
                    if is_stuck || !self.clock.fire_next_timer() {
                        return Err(Deadlock { since });
                    }
                    continue;
                }
            }
            after_step();
        }
    }
}

impl Default for Simulation {
    fn default() -> Self {
        Self::new()
    }
}

impl Drop for Simulation {
    fn drop(&mut self) {
        // Queued tasks hold the runtime, which holds the queue.
        self.queue.close();
    }
}

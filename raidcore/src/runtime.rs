//! Time and tasks, as handed to the array by whoever runs it.

use std::future::Future;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

pub use futures_util::future::BoxFuture;
use futures_util::future::{Either, select};

/// A source of time, real or virtual.
pub trait Clock: Send + Sync + 'static {
    /// Monotonic time since this clock began.
    fn now(&self) -> Duration;

    /// Completes once [`now`](Self::now) has reached `deadline`.
    fn sleep_until(&self, deadline: Duration) -> BoxFuture<'static, ()>;

    /// The date, for superblocks and reports. Nothing is ordered by it.
    fn wall_time(&self) -> SystemTime;
}

/// An executor for background work.
pub trait Spawner: Send + Sync + 'static {
    /// Runs `task` to its end. It must not be polled inside this call.
    fn spawn(&self, task: BoxFuture<'static, ()>);
}

/// A clock and an executor that belong together.
#[derive(Clone)]
pub struct Runtime {
    clock: Arc<dyn Clock>,
    spawner: Arc<dyn Spawner>,
}

impl Runtime {
    /// Pairs a clock with an executor.
    pub fn new(clock: Arc<dyn Clock>, spawner: Arc<dyn Spawner>) -> Self {
        Self { clock, spawner }
    }

    /// See [`Clock::now`].
    pub fn now(&self) -> Duration {
        self.clock.now()
    }

    /// See [`Clock::wall_time`].
    pub fn wall_time(&self) -> SystemTime {
        self.clock.wall_time()
    }

    /// See [`Clock::sleep_until`].
    pub fn sleep_until(&self, deadline: Duration) -> BoxFuture<'static, ()> {
        self.clock.sleep_until(deadline)
    }

    /// Completes after `duration`.
    pub fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
        self.sleep_until(self.now().saturating_add(duration))
    }

    /// Runs `task` in the background.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.spawner.spawn(Box::pin(task));
    }

    /// Lets other tasks run. For long work on disks that never make it wait.
    pub(crate) async fn yield_now(&self) {
        let mut has_yielded = false;
        std::future::poll_fn(|cx| {
            if std::mem::replace(&mut has_yielded, true) {
                return std::task::Poll::Ready(());
            }
            cx.waker().wake_by_ref();
            std::task::Poll::Pending
        })
        .await;
    }

    /// Awaits `future` for at most `limit`.
    pub async fn timeout<F: Future>(&self, limit: Duration, future: F) -> Option<F::Output> {
        match select(pin!(future), self.sleep(limit)).await {
            Either::Left((output, _)) => Some(output),
            Either::Right(_) => None,
        }
    }
}

//! tokio as the array's clock and executor.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Context;
use futures_util::FutureExt;
use raidcore::runtime::{BoxFuture, Spawner};
use raidcore::{Clock, Runtime};
use tokio::runtime::Handle;
use tokio::signal::unix::{SignalKind, signal};

use crate::clock;

/// Runs a command's `work` on a new tokio runtime.
pub fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let tokio = tokio::runtime::Builder::new_multi_thread()
        .enable_all()
        .thread_name("raidd-worker")
        .build()
        .context("cannot start threads")?;
    let result = tokio.block_on(async {
        // With a handler, a write past `ulimit -f` fails instead of killing the process.
        let _handler = signal(SignalKind::from_raw(libc::SIGXFSZ));
        work.await
    });
    // A thread stuck on a hung disk must not keep the process alive.
    tokio.shutdown_background();
    result
}

/// The current tokio runtime, as `raidcore` takes it. Its timers round up to a millisecond, and
/// stand still while the process is paused.
pub fn current() -> Runtime {
    let tokio = Arc::new(Tokio { handle: Handle::current(), start: clock::now() });
    Runtime::new(tokio.clone(), tokio)
}

struct Tokio {
    handle: Handle,
    start: Duration,
}

impl Clock for Tokio {
    fn now(&self) -> Duration {
        clock::now() - self.start
    }

    fn sleep_until(&self, deadline: Duration) -> BoxFuture<'static, ()> {
        // Completions arrive on threads that are not tokio's, and may set timers there.
        let _context = self.handle.enter();
        match self.start.checked_add(deadline) {
            Some(deadline) => Box::pin(clock::sleep_until(deadline)),
            None => Box::pin(std::future::pending()),
        }
    }

    fn wall_time(&self) -> SystemTime {
        SystemTime::now()
    }
}

impl Spawner for Tokio {
    fn spawn(&self, task: BoxFuture<'static, ()>) {
        self.handle.spawn(async {
            // An array without its background work would leave clients waiting for ever. It
            // recovers from a crash.
            if AssertUnwindSafe(task).catch_unwind().await.is_err() {
                std::process::abort();
            }
        });
    }
}

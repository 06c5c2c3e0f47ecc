//! A runtime whose timers are true to tens of microseconds, without spinning.
//!
//! tokio rounds timers up to a millisecond, which is a sixth of a revolution. Here one thread
//! sleeps in the kernel until the next deadline and polls the tasks itself, so a completion costs
//! a single wake-up. It is meant for an [`Emulator`](crate::timing::Emulator): a task that blocks
//! makes all the others late.

mod worker;

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, SystemTime};

use raidcore::runtime::{BoxFuture, Spawner};
use raidcore::{Clock, Runtime};

use self::worker::{TimerKey, Worker};

/// Starts the thread. It ends when the last clone of the runtime is dropped.
pub fn runtime() -> io::Result<Runtime> {
    let handle = Arc::new(Handle(Worker::start()?));
    Ok(Runtime::new(handle.clone(), handle))
}

struct Handle(Arc<Worker>);

impl Clock for Handle {
    fn now(&self) -> Duration {
        self.0.now()
    }

    fn sleep_until(&self, deadline: Duration) -> BoxFuture<'static, ()> {
        Box::pin(Sleep { key: self.0.timer_key(deadline), worker: self.0.clone() })
    }

    fn wall_time(&self) -> SystemTime {
        SystemTime::now()
    }
}

impl Spawner for Handle {
    fn spawn(&self, task: BoxFuture<'static, ()>) {
        self.0.spawn(task);
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.0.stop();
    }
}

struct Sleep {
    worker: Arc<Worker>,
    key: TimerKey,
}

impl Future for Sleep {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        if self.worker.now() >= self.key.deadline {
            return Poll::Ready(());
        }
        self.worker.set_timer(self.key, cx.waker().clone());
        Poll::Pending
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        self.worker.cancel_timer(self.key);
    }
}

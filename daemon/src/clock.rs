//! The time that deadlines count: only that in which the process ran.
//!
//! After Ctrl-Z, `docker pause` or a frozen virtual machine, every timer is due at once, before the
//! answers that came meanwhile have been read. So a thread beats steadily, and this clock never
//! runs far ahead of the last beat.

use std::pin::{Pin, pin};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use futures_util::future::{Either, select};

const BEAT: Duration = Duration::from_millis(50);
/// The most that a pause of any length counts for.
const LEAD_NS: u64 = 100_000_000;

static START: LazyLock<Instant> = LazyLock::new(Instant::now);
static CLOCK: LazyLock<RunningTime> = LazyLock::new(|| {
    let beat = || {
        loop {
            CLOCK.beat(monotonic_ns());
            std::thread::sleep(BEAT);
        }
    };
    let is_beating = std::thread::Builder::new().name("raidd-clock".into()).spawn(beat).is_ok();
    // Without the thread, pauses count. That is better than deadlines that never come.
    RunningTime::new(if is_beating { LEAD_NS } else { u64::MAX })
});

struct RunningTime {
    paused_ns: AtomicU64,
    /// Where the clock stops unless there is another beat.
    limit_ns: AtomicU64,
}

impl RunningTime {
    fn new(limit_ns: u64) -> Self {
        Self { paused_ns: AtomicU64::new(0), limit_ns: AtomicU64::new(limit_ns) }
    }

    /// Reads in the opposite order to [`beat`](Self::beat)'s stores, so it never goes back.
    fn read_ns(&self, monotonic_ns: impl FnOnce() -> u64) -> u64 {
        let limit_ns = self.limit_ns.load(Ordering::Acquire);
        let paused_ns = self.paused_ns.load(Ordering::Acquire);
        (monotonic_ns() - paused_ns).min(limit_ns)
    }

    fn beat(&self, monotonic_ns: u64) {
        let running_ns = self.read_ns(|| monotonic_ns);
        self.paused_ns.store(monotonic_ns - running_ns, Ordering::Release);
        self.limit_ns.store(running_ns + LEAD_NS, Ordering::Release);
    }
}

fn monotonic_ns() -> u64 {
    START.elapsed().as_nanos() as u64
}

/// How long the process has run since it first asked.
pub(crate) fn now() -> Duration {
    Duration::from_nanos(CLOCK.read_ns(monotonic_ns))
}

/// Completes once [`now`] has reached `deadline`. It is made inside a tokio runtime.
pub(crate) fn sleep_until(deadline: Duration) -> Sleep {
    Sleep { deadline, timer: Box::pin(tokio::time::sleep(deadline.saturating_sub(now()))) }
}

pub(crate) fn sleep(duration: Duration) -> Sleep {
    sleep_until(now().saturating_add(duration))
}

/// Awaits `future` for at most `limit`.
pub(crate) async fn timeout<F: Future>(limit: Duration, future: F) -> Option<F::Output> {
    match select(pin!(future), sleep(limit)).await {
        Either::Left((output, _)) => Some(output),
        Either::Right(_) => None,
    }
}

pub(crate) struct Sleep {
    deadline: Duration,
    timer: Pin<Box<tokio::time::Sleep>>,
}

impl Future for Sleep {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            ready!(self.timer.as_mut().poll(cx));
            let left = self.deadline.saturating_sub(now());
            if left.is_zero() {
                return Poll::Ready(());
            }
            self.timer.as_mut().reset(tokio::time::Instant::now() + left);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_counts_for_little_whoever_wakes_first() {
        const MS: u64 = 1_000_000;
        let clock = RunningTime::new(LEAD_NS);
        (1..=20).for_each(|beat| clock.beat(beat * 50 * MS));
        assert_eq!(clock.read_ns(|| 1020 * MS), 1020 * MS);

        assert_eq!(clock.read_ns(|| 60_000 * MS), 1100 * MS);
        clock.beat(60_001 * MS);
        assert_eq!(clock.read_ns(|| 60_001 * MS), 1100 * MS);
        assert_eq!(clock.read_ns(|| 60_031 * MS), 1130 * MS);
    }
}

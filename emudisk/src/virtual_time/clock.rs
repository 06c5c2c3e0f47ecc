//! Virtual time and its timers.

use std::collections::BTreeMap;
use std::future::Future;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use raidcore::Clock;
use raidcore::runtime::BoxFuture;

/// The date at time zero: 1 January 2025.
const START_UNIX_SECONDS: u64 = 1_735_689_600;

#[derive(Default)]
pub(super) struct VirtualClock(Arc<Timeline>);

#[derive(Default)]
struct Timeline {
    now_ns: AtomicU64,
    timers: Mutex<Timers>,
}

#[derive(Default)]
struct Timers {
    /// By deadline, then by ticket, so that ties fire in the order in which they were set.
    waiting: BTreeMap<(u64, u64), Waker>,
    tickets: u64,
}

impl VirtualClock {
    /// Jumps to the earliest timer and wakes its task. Returns whether there was one.
    pub(super) fn fire_next_timer(&self) -> bool {
        let Some(((deadline_ns, _), waker)) = self.0.timers.lock().waiting.pop_first() else {
            return false;
        };
        self.0.now_ns.store(deadline_ns, Relaxed);
        waker.wake();
        true
    }
}

impl Clock for VirtualClock {
    fn now(&self) -> Duration {
        Duration::from_nanos(self.0.now_ns.load(Relaxed))
    }

    fn sleep_until(&self, deadline: Duration) -> BoxFuture<'static, ()> {
        match u64::try_from(deadline.as_nanos()) {
            Ok(deadline_ns) => {
                Box::pin(Sleep { timeline: self.0.clone(), deadline_ns, ticket: None })
            }
            Err(_) => Box::pin(std::future::pending()),
        }
    }

    fn wall_time(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(START_UNIX_SECONDS) + self.now()
    }
}

struct Sleep {
    timeline: Arc<Timeline>,
    deadline_ns: u64,
    ticket: Option<u64>,
}

impl Future for Sleep {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let Self { timeline, deadline_ns, ticket } = self.get_mut();
        if timeline.now_ns.load(Relaxed) >= *deadline_ns {
            return Poll::Ready(());
        }
        let mut timers = timeline.timers.lock();
        timers.tickets += 1;
        let key = (*deadline_ns, *ticket.get_or_insert(timers.tickets));
        let replaced = timers.waiting.insert(key, cx.waker().clone());
        // Dropping a waker may drop a future that owns another timer.
        drop(timers);
        drop(replaced);
        Poll::Pending
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        if let Some(ticket) = self.ticket {
            let _waker = self.timeline.timers.lock().waiting.remove(&(self.deadline_ns, ticket));
        }
    }
}

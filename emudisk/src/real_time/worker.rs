//! The thread behind the real-time runtime.

use std::collections::{BTreeMap, VecDeque};
use std::num::NonZeroU64;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Wake, Waker};
use std::time::{Duration, Instant};
use std::{io, thread};

use parking_lot::{Condvar, Mutex, MutexGuard};
use raidcore::runtime::BoxFuture;

pub(super) struct Worker {
    epoch: Instant,
    timers_made: AtomicU64,
    agenda: Mutex<Agenda>,
    changed: Condvar,
}

#[derive(Default)]
struct Agenda {
    ready: VecDeque<Arc<Task>>,
    timers: BTreeMap<TimerKey, Waker>,
    stopping: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct TimerKey {
    pub deadline: Duration,
    serial: u64,
}

struct Task {
    future: Mutex<Option<BoxFuture<'static, ()>>>,
    worker: Arc<Worker>,
}

impl Worker {
    pub(crate) fn start() -> io::Result<Arc<Self>> {
        let (timers_made, agenda, changed) = Default::default();
        let worker = Arc::new(Self { epoch: Instant::now(), timers_made, agenda, changed });
        let running = worker.clone();
        thread::Builder::new().name("emudisk-clock".into()).spawn(move || running.run())?;
        Ok(worker)
    }

    pub(crate) fn now(&self) -> Duration {
        self.epoch.elapsed()
    }

    pub(crate) fn spawn(self: &Arc<Self>, future: BoxFuture<'static, ()>) {
        Arc::new(Task { future: Mutex::new(Some(future)), worker: self.clone() }).wake();
    }

    pub(crate) fn timer_key(&self, deadline: Duration) -> TimerKey {
        TimerKey { deadline, serial: self.timers_made.fetch_add(1, Ordering::Relaxed) }
    }

    // In the next two, a waker is dropped outside the lock: it may own a task that owns a timer.
    pub(crate) fn set_timer(&self, key: TimerKey, waker: Waker) {
        let _replaced = self.agenda.lock().timers.insert(key, waker);
        self.changed.notify_one();
    }

    pub(crate) fn cancel_timer(&self, key: TimerKey) {
        let _cancelled = self.agenda.lock().timers.remove(&key);
    }

    /// Lets the thread end once it has nothing left to do.
    pub(crate) fn stop(&self) {
        self.agenda.lock().stopping = true;
        self.changed.notify_one();
    }

    fn run(&self) {
        // Linux otherwise lets a sleep overrun by 50 µs. If it refuses, lateness will show it.
        let _ = rustix::thread::set_current_timer_slack(NonZeroU64::new(1));
        let mut agenda = self.agenda.lock();
        loop {
            let deadline = agenda.timers.first_key_value().map(|(key, _)| key.deadline);
            if deadline.is_some_and(|deadline| deadline <= self.now()) {
                let due = agenda.timers.pop_first().map(|(_, waker)| waker);
                MutexGuard::unlocked(&mut agenda, || due.map(Waker::wake));
            } else if let Some(task) = agenda.ready.pop_front() {
                MutexGuard::unlocked(&mut agenda, || task.poll());
            } else if let Some(at) = deadline.and_then(|deadline| self.epoch.checked_add(deadline))
            {
                self.changed.wait_until(&mut agenda, at);
            } else if agenda.stopping {
                return;
            } else {
                self.changed.wait(&mut agenda);
            }
        }
    }
}

impl Task {
    fn poll(self: Arc<Self>) {
        let waker = Waker::from(self.clone());
        let mut context = Context::from_waker(&waker);
        self.future.lock().take_if(|future| future.as_mut().poll(&mut context).is_ready());
    }
}

impl Wake for Task {
    fn wake(self: Arc<Self>) {
        let worker = self.worker.clone();
        worker.agenda.lock().ready.push_back(self);
        worker.changed.notify_one();
    }
}

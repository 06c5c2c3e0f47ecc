//! Tasks, and the queue of those that can run.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Wake, Waker};

use parking_lot::Mutex;
use raidcore::runtime::{BoxFuture, Spawner};

type Task = BoxFuture<'static, ()>;

pub(super) enum Job {
    /// Poll the future given to `block_on`.
    Main,
    Start(Task),
    Resume(usize),
}

/// Jobs in order of arrival, or `None` once the simulation is gone.
pub(super) struct RunQueue(Mutex<Option<VecDeque<Job>>>);

impl Default for RunQueue {
    fn default() -> Self {
        Self(Mutex::new(Some(VecDeque::new())))
    }
}

impl RunQueue {
    fn push(&self, job: Job) {
        if let Some(jobs) = &mut *self.0.lock() {
            jobs.push_back(job);
        }
    }

    pub(super) fn pop(&self) -> Option<Job> {
        self.0.lock().as_mut()?.pop_front()
    }

    pub(super) fn close(&self) {
        // Bound to a name, so that the tasks are dropped after the lock is released.
        let _jobs = self.0.lock().take();
    }
}

impl Spawner for RunQueue {
    fn spawn(&self, task: Task) {
        self.push(Job::Start(task));
    }
}

/// Queues one slot, or the main future, at most once between polls.
struct Signal {
    queue: Arc<RunQueue>,
    slot: Option<usize>,
    is_queued: AtomicBool,
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.is_queued.swap(true, Relaxed) {
            self.queue.push(self.slot.map_or(Job::Main, Job::Resume));
        }
    }
}

/// A place for a task. Its waker outlives the task, which at worst wakes the next one early.
struct Slot {
    task: Option<Task>,
    signal: Arc<Signal>,
    waker: Waker,
}

impl Slot {
    fn new(queue: Arc<RunQueue>, slot: Option<usize>) -> Self {
        let signal = Arc::new(Signal { queue, slot, is_queued: AtomicBool::new(false) });
        Self { task: None, waker: signal.clone().into(), signal }
    }
}

pub(super) struct Tasks {
    main: Slot,
    slots: Vec<Slot>,
    free: Vec<usize>,
}

impl Tasks {
    pub(super) fn new(queue: Arc<RunQueue>) -> Self {
        Self { main: Slot::new(queue, None), slots: Vec::new(), free: Vec::new() }
    }

    pub(super) fn main_waker(&self) -> &Waker {
        &self.main.waker
    }

    /// Notes that the main future has left the queue, and returns the waker to poll it with.
    pub(super) fn enter_main(&self) -> &Waker {
        self.main.signal.is_queued.store(false, Relaxed);
        &self.main.waker
    }

    pub(super) fn start(&mut self, task: Task) {
        let index = self.free.pop().unwrap_or_else(|| {
            self.slots.push(Slot::new(self.main.signal.queue.clone(), Some(self.slots.len())));
            self.slots.len() - 1
        });
        self.slots[index].task = Some(task);
        self.poll(index);
    }

    pub(super) fn resume(&mut self, index: usize) {
        self.slots[index].signal.is_queued.store(false, Relaxed);
        self.poll(index);
    }

    fn poll(&mut self, index: usize) {
        let slot = &mut self.slots[index];
        let Some(task) = &mut slot.task else { return };
        if task.as_mut().poll(&mut Context::from_waker(&slot.waker)).is_ready() {
            slot.task = None;
            self.free.push(index);
        }
    }
}

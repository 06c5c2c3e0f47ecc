//! Runs one channel on a runtime's clock, and delivers its completions.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures_channel::oneshot;
use parking_lot::{Mutex, MutexGuard};
use raidcore::Runtime;
use raidcore::runtime::BoxFuture;

use super::{Channel, Lateness, Op, Request};

/// A channel, and those who wait for it.
pub(super) struct Driver {
    runtime: Runtime,
    /// Whether a request ends within the call that submits it.
    pub is_instant: bool,
    state: Mutex<State>,
}

pub(super) struct State {
    pub channel: Channel,
    pub lateness: Lateness,
    /// Indexed by tag.
    waiters: Vec<Option<oneshot::Sender<Duration>>>,
    free_tags: Vec<usize>,
    task: Task,
}

/// The task that follows the clock. It lives only while requests are outstanding.
enum Task {
    Stopped,
    Running,
    Asleep { until: Duration, waker: Waker },
}

impl Driver {
    pub(crate) fn new(channel: Channel, runtime: Runtime, is_instant: bool) -> Self {
        let (waiters, free_tags, lateness) = Default::default();
        let state = State { channel, lateness, waiters, free_tags, task: Task::Stopped };
        Self { runtime, is_instant, state: Mutex::new(state) }
    }

    /// Locks the state and brings it up to the present.
    pub(crate) fn current(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock();
        state.catch_up(self.runtime.now());
        state
    }

    /// Submits a request. The receiver gets the model's moment for it, at that moment.
    pub(crate) fn submit(
        self: &Arc<Self>,
        drive: usize,
        op: Op,
        sector: u64,
        sectors: u64,
    ) -> oneshot::Receiver<Duration> {
        let (sender, receiver) = oneshot::channel();
        let mut state = self.state.lock();
        let now = self.runtime.now();
        let tag = state.register(sender);
        state.channel.submit(now, drive, Request { op, sector, sectors, tag });
        if self.is_instant {
            state.channel.advance(now);
        }
        state.deliver(now);
        let next = state.channel.next_event();
        match std::mem::replace(&mut state.task, Task::Running) {
            Task::Stopped if next.is_some() => {
                drop(state);
                let (driver, mut timer) = (self.clone(), None);
                self.runtime.spawn(poll_fn(move |cx| driver.poll(cx, &mut timer)));
            }
            Task::Asleep { until, waker } if next.is_some_and(|next| next < until) => waker.wake(),
            task => state.task = task,
        }
        receiver
    }

    fn poll(
        &self,
        cx: &mut Context,
        timer: &mut Option<(Duration, BoxFuture<'static, ()>)>,
    ) -> Poll<()> {
        loop {
            let mut state = self.current();
            let Some(until) = state.channel.next_event() else {
                state.task = Task::Stopped;
                return Poll::Ready(());
            };
            state.task = Task::Asleep { until, waker: cx.waker().clone() };
            drop(state);
            timer.take_if(|(deadline, _)| *deadline != until);
            let (_, sleep) = timer.get_or_insert_with(|| (until, self.runtime.sleep_until(until)));
            std::task::ready!(sleep.as_mut().poll(cx));
            *timer = None;
        }
    }
}

impl State {
    fn register(&mut self, waiter: oneshot::Sender<Duration>) -> u64 {
        let tag = self.free_tags.pop().unwrap_or_else(|| {
            self.waiters.push(None);
            self.waiters.len() - 1
        });
        self.waiters[tag] = Some(waiter);
        tag as u64
    }

    fn catch_up(&mut self, now: Duration) {
        self.channel.advance(now);
        self.deliver(now);
    }

    fn deliver(&mut self, now: Duration) {
        while let Some(finished) = self.channel.pop_finished() {
            let tag = finished.tag as usize;
            self.lateness.observe(now.saturating_sub(finished.at));
            self.free_tags.push(tag);
            // The submitter is free to stop listening.
            let _ = self.waiters[tag].take().map(|waiter| waiter.send(finished.at));
        }
    }
}

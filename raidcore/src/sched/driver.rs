//! The task that owns a bus: it applies events, and carries out what the bus then decides.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_channel::mpsc;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use parking_lot::Mutex;

use super::bus::{Bus, Event, LaneId};
use super::command::Outcome;
use super::lane::{Dispatch, Lane, Work};
use super::{BusStatus, Policy};
use crate::Runtime;
use crate::disk::Completion;
use crate::runtime::BoxFuture;

/// The handle that a bus's disks share. The task ends once it is dropped and all work is done.
pub(super) struct Driver {
    events: mpsc::UnboundedSender<Message>,
    runtime: Runtime,
    status: Arc<Mutex<BusStatus>>,
}

/// An event with its time, which under load may be well before the task sees it.
type Message = (LaneId, Duration, Event);

impl Driver {
    pub(crate) fn spawn(number: Option<u32>, policy: Policy, runtime: &Runtime) -> Self {
        let (events, inbox) = mpsc::unbounded();
        let bus = Bus::new(policy);
        let status = Arc::new(Mutex::new(BusStatus { bus: number, disks: 0, mode: bus.mode() }));
        let mut task = Task {
            bus,
            inbox: Some(inbox),
            flights: FuturesUnordered::new(),
            alarm: None,
            runtime: runtime.clone(),
            status: status.clone(),
        };
        runtime.spawn(poll_fn(move |cx| task.poll(cx)));
        Self { events, runtime: runtime.clone(), status }
    }

    pub(crate) fn status(&self) -> BusStatus {
        *self.status.lock()
    }

    pub(crate) fn attach(&self, id: LaneId, lane: Lane) {
        self.status.lock().disks += 1;
        self.send(id, Event::Attach(Box::new(lane)));
    }

    pub(crate) fn detach(&self, id: LaneId) {
        self.status.lock().disks -= 1;
        self.send(id, Event::Detach);
    }

    pub(crate) fn send(&self, lane: LaneId, event: Event) {
        // With the task gone the event is dropped, which fails any request in it.
        let _ = self.events.unbounded_send((lane, self.runtime.now(), event));
    }
}

struct Task {
    bus: Bus,
    /// Until the last disk has been dropped.
    inbox: Option<mpsc::UnboundedReceiver<Message>>,
    flights: FuturesUnordered<Flight>,
    alarm: Option<(Duration, BoxFuture<'static, ()>)>,
    runtime: Runtime,
    status: Arc<Mutex<BusStatus>>,
}

impl Task {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        // Everything that has happened is known before anything is decided, so a batch is sorted
        // as a whole.
        self.receive(cx);
        self.collect(cx);
        let now = self.runtime.now();
        let flying = self.flights.len();
        while let Some((lane, dispatch)) = self.bus.next(now) {
            self.flights.push(Flight::start(lane, dispatch));
        }
        self.status.lock().mode = self.bus.mode();
        if self.inbox.is_none() && self.bus.is_empty() {
            return Poll::Ready(());
        }
        // Going round by the executor keeps a disk that answers at once from hogging a thread.
        if self.flights.len() > flying || self.poll_alarm(now, cx).is_ready() {
            cx.waker().wake_by_ref();
        }
        Poll::Pending
    }

    fn receive(&mut self, cx: &mut Context<'_>) {
        while let Some(inbox) = &mut self.inbox {
            match inbox.poll_next_unpin(cx) {
                Poll::Ready(Some((lane, at, event))) => self.bus.apply(lane, event, at),
                Poll::Ready(None) => self.inbox = None,
                Poll::Pending => break,
            }
        }
    }

    fn collect(&mut self, cx: &mut Context<'_>) {
        while let Poll::Ready(Some((lane, dispatch, outcome))) = self.flights.poll_next_unpin(cx) {
            self.bus.apply(lane, Event::Finished(dispatch, outcome), self.runtime.now());
        }
    }

    fn poll_alarm(&mut self, now: Duration, cx: &mut Context<'_>) -> Poll<()> {
        let due = self.bus.next_deadline(now);
        self.alarm.take_if(|(at, _)| Some(*at) != due);
        let Some(due) = due else { return Poll::Pending };
        let (_, sleep) = self.alarm.get_or_insert_with(|| (due, self.runtime.sleep_until(due)));
        std::task::ready!(sleep.poll_unpin(cx));
        self.alarm = None;
        Poll::Ready(())
    }
}

/// Work at a disk.
struct Flight {
    lane: LaneId,
    dispatch: Option<Box<Dispatch>>,
    completion: Completion<Bytes>,
}

impl Flight {
    fn start(lane: LaneId, dispatch: Dispatch) -> Self {
        let completion = match &dispatch.work {
            Work::Command(command, _) => command.submit(),
            Work::Prefetch(disk, range) => {
                let loading = disk.prefetch(range.start, (range.end - range.start) as usize);
                loading.then(|result| result.map(|()| Bytes::new()))
            }
        };
        Self { lane, dispatch: Some(Box::new(dispatch)), completion }
    }
}

impl Future for Flight {
    type Output = (LaneId, Box<Dispatch>, Outcome);

    fn poll(mut self: std::pin::Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let outcome = std::task::ready!(self.completion.poll_unpin(cx));
        Poll::Ready((self.lane, self.dispatch.take().expect("polled after completion"), outcome))
    }
}

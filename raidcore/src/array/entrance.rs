//! The way in for requests, which is shut while one instance gives way to the next.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use arc_swap::{ArcSwap, Guard};
use parking_lot::Mutex;

use super::Instance;
use crate::fair_mutex::{FairGuard, FairMutex};
use crate::status::Status;

const POLL_PERIOD: Duration = Duration::from_millis(1);
/// A client that takes no replies can keep its requests under way for ever.
const LONGEST_DRAIN: Duration = Duration::from_secs(10);

/// What a request holds while it is under way. That costs it nothing that other cores see.
pub(super) struct Pass {
    instance: Arc<Instance>,
    is_open: AtomicBool,
}

impl Deref for Pass {
    type Target = Arc<Instance>;

    fn deref(&self) -> &Arc<Instance> {
        &self.instance
    }
}

pub(super) struct Entrance {
    pass: ArcSwap<Pass>,
    /// Requests that find it shut wait here, in order.
    queue: FairMutex<()>,
    /// How many do. It opens once the last is through, so that none is overtaken.
    waiting: AtomicUsize,
    /// What to report while it is shut, since the members are in neither instance's hands.
    last_status: Mutex<Option<Status>>,
}

/// No request is under way until this is given back.
pub(super) struct Shut<'a>(FairGuard<'a, ()>);

/// A request that `waiting` counts, even if it is abandoned.
struct Place<'a>(&'a AtomicUsize);

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

impl Entrance {
    pub(super) fn new(instance: Arc<Instance>) -> Self {
        let pass = ArcSwap::from_pointee(Pass { instance, is_open: true.into() });
        Self { pass, queue: FairMutex::new(()), waiting: 0.into(), last_status: Mutex::default() }
    }

    /// The instance, for a caller that does not wait on it.
    pub(super) fn peek(&self) -> Guard<Arc<Pass>> {
        self.pass.load()
    }

    #[inline]
    pub(super) async fn enter(&self) -> Guard<Arc<Pass>> {
        match Some(self.peek()).filter(|pass| pass.is_open.load(Acquire)) {
            Some(pass) => pass,
            None => Box::pin(self.wait_in_line()).await,
        }
    }

    async fn wait_in_line(&self) -> Guard<Arc<Pass>> {
        self.waiting.fetch_add(1, SeqCst);
        let place = Place(&self.waiting);
        let turn = self.queue.lock().await;
        drop(place);
        let pass = self.peek();
        self.let_next_in(turn);
        pass
    }

    fn let_next_in(&self, _turn: FairGuard<'_, ()>) {
        if self.waiting.load(SeqCst) == 0 {
            self.peek().is_open.store(true, Release);
        }
    }

    pub(super) fn status(&self) -> Status {
        let last = self.last_status.lock();
        last.clone().unwrap_or_else(|| self.peek().status())
    }

    /// Puts another instance behind it. Requests that are under way stay with the old one.
    pub(super) fn lead_to(&self, instance: Arc<Instance>) {
        let is_open = self.peek().is_open.load(Acquire).into();
        self.pass.store(Arc::new(Pass { instance, is_open }));
    }

    /// Holds back new requests, and waits for the others to end. `None` if they do not.
    pub(super) async fn shut(&self) -> Option<Shut<'_>> {
        let turn = self.queue.lock().await;
        let instance = self.peek().instance.clone();
        let runtime = instance.volume().members().runtime.clone();
        // The swap makes every request that has the old pass count as an owner of it.
        let old = self.pass.swap(Arc::new(Pass { instance, is_open: false.into() }));
        let give_up_at = runtime.now() + LONGEST_DRAIN;
        while Arc::strong_count(&old) > 1 {
            if runtime.now() >= give_up_at {
                old.is_open.store(false, Release);
                self.pass.store(old);
                self.let_next_in(turn);
                return None;
            }
            runtime.sleep(POLL_PERIOD).await;
        }
        *self.last_status.lock() = Some(old.status());
        Some(Shut(turn))
    }

    /// Lets in those who wait, and then everyone.
    pub(super) fn open(&self, Shut(turn): Shut<'_>) {
        *self.last_status.lock() = None;
        self.let_next_in(turn);
    }
}

//! The requests that the array is working on.

use std::task::{Context, Poll, Waker};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio_util::sync::ReusableBoxFuture;

/// Futures that get their first poll on the spot. One that is done by then, as a read from the
/// page cache is, costs no allocation and no wake-up.
pub(crate) struct Running<'a, T> {
    /// The memory of a future that has finished.
    spare: Option<ReusableBoxFuture<'a, T>>,
    /// One of these never finishes. Whenever the set has polled all its members it wakes its own
    /// task, which would cost every lone request a trip through the scheduler.
    parked: FuturesUnordered<ReusableBoxFuture<'a, T>>,
}

impl<'a, T: 'a> Running<'a, T> {
    pub(crate) fn new() -> Self {
        let endless = ReusableBoxFuture::new(std::future::pending());
        Self { spare: None, parked: [endless].into_iter().collect() }
    }

    pub(crate) fn len(&self) -> usize {
        self.parked.len() - 1
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Polls `future` once. If that gives nothing, [`poll_next`](Self::poll_next) must follow.
    #[inline]
    pub(crate) fn start(&mut self, future: impl Future<Output = T> + Send + 'a) -> Option<T> {
        let pinned = match &mut self.spare {
            Some(spare) => {
                spare.set(future);
                spare
            }
            none => none.insert(ReusableBoxFuture::new(future)),
        };
        // A parked future is polled again anyway, with a waker of its own.
        match pinned.poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(output) => Some(output),
            Poll::Pending => {
                self.parked.extend(self.spare.take());
                None
            }
        }
    }

    /// The output of a parked future, or `None` if there are none.
    pub(crate) fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<T>> {
        if self.is_empty() { Poll::Ready(None) } else { self.parked.poll_next_unpin(cx) }
    }
}

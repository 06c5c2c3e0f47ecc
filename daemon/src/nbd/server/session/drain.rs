//! How far a server's shutdown has come, as one session sees it.

use std::pin::Pin;
use std::task::Context;
use std::time::Duration;

use futures_util::FutureExt;
use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};

use crate::clock::{Sleep, sleep};

pub(crate) enum Drain {
    NotBegun { stopping: Pin<Box<WaitForCancellationFutureOwned>>, timeout: Duration },
    UnderWay(Sleep),
    Overdue,
}

impl Drain {
    pub(crate) fn new(stopping: &CancellationToken, timeout: Duration) -> Self {
        // A token of its own, because each poll of one takes its lock.
        Self::NotBegun { stopping: Box::pin(stopping.child_token().cancelled_owned()), timeout }
    }

    /// Catches up with events. The task is woken for the next one.
    pub(crate) fn update(&mut self, cx: &mut Context<'_>) {
        if let Self::NotBegun { stopping, timeout } = self
            && stopping.poll_unpin(cx).is_ready()
        {
            *self = Self::UnderWay(sleep(*timeout));
        }
        if let Self::UnderWay(deadline) = self
            && deadline.poll_unpin(cx).is_ready()
        {
            *self = Self::Overdue;
        }
    }
}

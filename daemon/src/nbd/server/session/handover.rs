//! Leaving large writes to other threads, so that the next can be received meanwhile.
//!
//! Reads and small writes stay where they are. Moving their data between the cores' caches costs
//! as much as the second core gains.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use raidcore::array::IoError;
use raidcore::{Array, ArrayOffset, Payload};
use tokio::runtime::Handle;

use crate::export::Export;
use crate::nbd::protocol::request::{Command, Request};
use crate::nbd::server::command::durability;

const LARGE_BYTES: u32 = 128 << 10;
/// With this many under way elsewhere, the connection's own thread is the one with time to spare.
const MOST_WRITES: usize = 4;

pub(crate) struct Handover {
    /// Each write that is under way holds one more reference.
    workers: Arc<Handle>,
    /// Whether the client has waited for all its replies since its last request. Then nothing would
    /// be received meanwhile, and a hand-over would only add two wake-ups.
    pub has_client_waited: bool,
}

impl Handover {
    pub(crate) fn new(workers: Handle) -> Self {
        Self { workers: Arc::new(workers), has_client_waited: true }
    }

    /// Whether to hand over the request that has just arrived.
    pub(crate) fn takes(&mut self, request: &Request, array: &Array) -> bool {
        !std::mem::take(&mut self.has_client_waited)
            && request.command == Command::Write
            && request.len >= LARGE_BYTES
            && !array.caches_writes()
            && Arc::strong_count(&self.workers) <= MOST_WRITES
    }

    /// Starts a write. It has its place among overlapping ones when this returns.
    pub(crate) fn start(
        &self,
        export: &Export,
        request: &Request,
        payload: Bytes,
    ) -> impl Future<Output = Result<Payload, IoError>> + use<> {
        let (offset, durability) = (ArrayOffset(request.offset), durability(request));
        let under_way = self.workers.clone();
        let write = export.write_on_next_poll(offset, payload, durability);
        let mut write = Box::pin(async move {
            let _under_way = under_way;
            write.await
        });
        let task = match write.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Pending => self.workers.spawn(write),
            Poll::Ready(refusal) => self.workers.spawn(std::future::ready(refusal)),
        };
        async { task.await.unwrap_or(Err(IoError::Closed)).map(|()| Payload::default()) }
    }
}

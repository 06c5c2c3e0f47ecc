//! The thread that serves one disk's queue, in order of arrival.

use std::ops::Range;

use bytes::Bytes;
use futures_channel::{mpsc, oneshot};
use futures_util::future::Shared;
use futures_util::{FutureExt, StreamExt};
use raidcore::array::IoError;
use raidcore::disk::Durability;

use crate::collective::Machine;
use crate::collective::file::BLOCK_BYTES;

/// A block's content, once the disk has read or written it.
pub(super) type Done = Shared<oneshot::Receiver<Bytes>>;

/// What has been written to a block's buffer.
pub(super) struct Dirty {
    pub data: Vec<u8>,
    pub ranges: Vec<Range<usize>>,
    pub missing_bytes: usize,
}

struct Job {
    block: usize,
    /// Without it, the block is read.
    dirty: Option<Dirty>,
    done: oneshot::Sender<Bytes>,
}

pub(super) struct Jobs(mpsc::UnboundedSender<Job>);

impl Jobs {
    /// Queues a read of `block`, or a write of `dirty` to it.
    pub(crate) fn push(&self, block: usize, dirty: Option<Dirty>) -> Done {
        let (done, outcome) = oneshot::channel();
        // If the thread has failed, its error ends the experiment.
        let _ = self.0.unbounded_send(Job { block, dirty, done });
        outcome.shared()
    }
}

/// The queue, and the thread, which ends when the queue has been dropped and is empty.
pub(super) fn start(machine: &Machine) -> (Jobs, impl Future<Output = Result<(), IoError>>) {
    let (jobs, mut queue) = mpsc::unbounded();
    let thread = async move {
        while let Some(Job { block, dirty, done }) = queue.next().await {
            let _ = done.send(serve(machine, block, dirty).await?);
        }
        Ok(())
    };
    (Jobs(jobs), thread)
}

async fn serve(machine: &Machine, block: usize, dirty: Option<Dirty>) -> Result<Bytes, IoError> {
    let (array, offset) = (&machine.array, machine.file.array_offset(block));
    let read = async || array.read(offset, BLOCK_BYTES as usize).await.map(|old| old.into_bytes());
    let Some(Dirty { mut data, ranges, missing_bytes }) = dirty else { return read().await };
    if missing_bytes > 0 {
        let new = std::mem::replace(&mut data, read().await?.into());
        ranges.into_iter().for_each(|range| data[range.clone()].copy_from_slice(&new[range]));
    }
    let data = Bytes::from(data);
    array.write(offset, data.clone(), Durability::Cached).await.map(|()| data)
}

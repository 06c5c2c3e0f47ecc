//! Requests as callers make them, and the commands that carry them to a disk.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_channel::oneshot;
use smallvec::{SmallVec, smallvec};

use crate::disk::{Completion, DiskError, Durability, Provision};
use crate::{Disk, Payload};

/// A merged command stops growing here. By then its overhead is small beside its transfer, and
/// the first caller is not kept waiting long for the others' data.
const MERGED_BYTES_MAX: u64 = 256 << 10;

/// The bytes read. Other operations have none.
pub(super) type Outcome = Result<Bytes, DiskError>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Op {
    Read,
    Write(Durability),
    Zero(Provision),
    Flush,
}

/// One caller's wish.
pub(super) struct Request {
    pub op: Op,
    pub range: Range<u64>,
    pub data: Payload,
    /// Keeps the disk open until the request has been answered, and no longer.
    pub disk: Arc<dyn Disk>,
    pub reply: oneshot::Sender<Outcome>,
}

/// One or more requests that go to the disk together.
pub(super) struct Command {
    pub op: Op,
    pub range: Range<u64>,
    requests: SmallVec<[Request; 1]>,
}

impl From<Request> for Command {
    fn from(request: Request) -> Self {
        Self { op: request.op, range: request.range.clone(), requests: smallvec![request] }
    }
}

impl Command {
    pub(crate) fn len(&self) -> u64 {
        self.range.end - self.range.start
    }

    /// The data that it moves over the bus.
    pub(crate) fn bus_bytes(&self) -> u64 {
        if matches!(self.op, Op::Read | Op::Write(_)) { self.len() } else { 0 }
    }

    /// How many requests it carries beyond the first.
    pub(crate) fn passengers(&self) -> usize {
        self.requests.len() - 1
    }

    /// Whether `next` continues it. Reads may also overlap.
    pub(crate) fn can_absorb(&self, next: &Request) -> bool {
        let touches = match self.op {
            Op::Read => (self.range.start..=self.range.end).contains(&next.range.start),
            Op::Write(_) => next.range.start == self.range.end,
            Op::Zero(_) | Op::Flush => false,
        };
        touches && next.op == self.op && next.range.end - self.range.start <= MERGED_BYTES_MAX
    }

    pub(crate) fn absorb(&mut self, next: Request) {
        self.range.end = self.range.end.max(next.range.end);
        self.requests.push(next);
    }

    pub(crate) fn submit(&self) -> Completion<Bytes> {
        let (disk, offset) = (&self.requests[0].disk, self.range.start);
        let done = match self.op {
            Op::Read => return disk.read(offset, self.len() as usize),
            Op::Write(durability) => {
                let segments = self.requests.iter().flat_map(|request| request.data.segments());
                disk.write(offset, segments.cloned().collect(), durability)
            }
            Op::Zero(provision) => disk.zero(offset, self.len(), provision),
            Op::Flush => disk.flush(),
        };
        done.then(|result| result.map(|()| Bytes::new()))
    }

    /// Whether `outcome` is every request's own. A bad sector or a lack of room must not fail a
    /// request that only travelled with it. Any other failed write may have cost the disk its
    /// cache, which a second attempt that succeeds would hide.
    pub(crate) fn is_settled_by(&self, outcome: &Outcome) -> bool {
        let may_be_anothers = matches!(
            (self.op, outcome),
            (Op::Read, Err(DiskError::Io(_))) | (Op::Write(_), Err(DiskError::NoSpace))
        );
        self.passengers() == 0 || !may_be_anothers
    }

    /// Answers its requests, or returns them to be tried one by one.
    pub(crate) fn finish(self, outcome: &Outcome) -> Vec<Self> {
        if !self.is_settled_by(outcome) {
            return self.requests.into_iter().map(Self::from).collect();
        }
        let within = |offset: u64| (offset - self.range.start) as usize;
        for Request { op, range, disk, reply, .. } in self.requests {
            // A caller who has the answer may close the disk and open it again at once.
            drop(disk);
            let share = match outcome {
                Ok(bytes) if op == Op::Read => {
                    Ok(bytes.slice(within(range.start)..within(range.end)))
                }
                other => other.clone(),
            };
            // The caller is free to stop listening.
            let _ = reply.send(share);
        }
        Vec::new()
    }
}

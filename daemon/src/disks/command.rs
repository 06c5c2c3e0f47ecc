//! Commands that finish on another thread.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures_channel::oneshot;
use raidcore::Payload;
use raidcore::buffer::Buffer;
use raidcore::disk::{Completion, DiskError, Durability};

use super::backing::{Backing, Outcome};

/// A command's hold on its member, and the way back to whoever submitted it.
pub(super) struct Ticket<T> {
    backing: Arc<Backing>,
    reply: oneshot::Sender<Outcome<T>>,
}

impl<T: Send + 'static> Ticket<T> {
    pub(super) fn new(backing: &Arc<Backing>) -> (Self, Completion<T>) {
        let (reply, outcome) = oneshot::channel();
        let completion = Completion::pending(async move {
            outcome.await.unwrap_or_else(|oneshot::Canceled| {
                Err(DiskError::from(io::Error::other("no thread could run the command")))
            })
        });
        (Self { backing: backing.clone(), reply }, completion)
    }

    /// Answers with what `work` returns.
    pub(super) fn redeem(self, work: impl FnOnce(&Backing) -> Outcome<T>) {
        let outcome = work(&self.backing);
        // First, so that whoever has seen the last answer and dropped the disk can open it again.
        drop(self.backing);
        let _ = self.reply.send(outcome);
    }
}

/// A command that either io_uring or a thread can carry out.
pub(super) enum Command {
    Read { offset: u64, buffer: Buffer, ticket: Ticket<Bytes> },
    Write { offset: u64, data: Payload, durability: Durability, ticket: Ticket<()> },
    Flush { ticket: Ticket<()> },
}

impl Command {
    pub(super) fn backing(&self) -> &Backing {
        match self {
            Self::Read { ticket, .. } => &ticket.backing,
            Self::Write { ticket, .. } | Self::Flush { ticket } => &ticket.backing,
        }
    }

    /// The bytes that it moves.
    pub(super) fn transfer_bytes(&self) -> usize {
        match self {
            Self::Read { buffer, .. } => buffer.len(),
            Self::Write { data, .. } => data.len(),
            Self::Flush { .. } => 0,
        }
    }

    /// Carries it out on this thread.
    pub(super) fn run(self) {
        match self {
            Self::Read { offset, mut buffer, ticket } => {
                ticket
                    .redeem(|backing| backing.read(offset, &mut buffer).map(|()| buffer.freeze()));
            }
            Self::Write { offset, data, durability, ticket } => {
                ticket.redeem(|backing| backing.write(offset, &data, durability));
            }
            Self::Flush { ticket } => ticket.redeem(Backing::flush),
        }
    }

    /// Answers with the result that io_uring reported.
    pub(super) fn conclude(self, result: io::Result<()>) {
        match self {
            Self::Read { buffer, ticket, .. } => ticket
                .redeem(|backing| backing.conclude_read(result, &buffer).map(|()| buffer.freeze())),
            Self::Write { durability, ticket, .. } => {
                ticket.redeem(|backing| backing.conclude_write(result, durability));
            }
            Self::Flush { ticket } => ticket.redeem(|backing| backing.conclude_flush(result)),
        }
    }
}

//! The [`Disk`] itself: it chooses each command's path.

use std::sync::Arc;

use bytes::Bytes;
use raidcore::buffer::Buffer;
use raidcore::disk::{Completion, DiskInfo, Durability, Prefetch, Provision, Room, Run};
use raidcore::{Disk, Payload};

use super::backing::Backing;
use super::claims::Claim;
use super::command::{Command, Ticket};
use super::flushes::Flushes;
use super::lock::LockedFile;
use super::pool::Pool;
use super::probe::{Facts, Kind, Transport};
use super::ring::Ring;
use super::writer::Writer;
use super::{Engine, space};

const THREADS_MAX: usize = 16;
/// Linux's `IOV_MAX`. A thread makes several calls for more.
const SEGMENTS_MAX: usize = 1024;
/// Taking or freeing more memory than this takes long enough to delay the caller's other work.
const INLINE_SPACE_BYTES_MAX: u64 = 1 << 20;

pub(super) struct LocalDisk {
    backing: Arc<Backing>,
    /// Whether transfers are only copies in memory, done by the caller.
    is_inline: bool,
    ring: Option<Ring>,
    pool: Pool,
    writer: Option<Writer>,
    flushes: Flushes,
}

impl LocalDisk {
    pub(super) fn new(file: LockedFile, facts: Facts, engine: Engine) -> Self {
        let (member, transport) = (&facts.info.name, facts.transport);
        let is_inline = engine == Engine::Auto && transport == Transport::Memory;
        let pool = Pool::new("raidd-disk", THREADS_MAX);
        let wants_ring = !is_inline && engine != Engine::Threads;
        let ring = match wants_ring.then(|| Ring::start(pool.clone())).transpose() {
            Err(error) if engine == Engine::Uring => {
                tracing::warn!(?member, %error, "io_uring is not available; using threads");
                None
            }
            started => started.ok().flatten(),
        };
        tracing::debug!(?member, ?transport, io_uring = ring.is_some(), "opened");
        let has_writer = transport == Transport::Buffered && engine != Engine::Uring;
        let writer = has_writer.then(Writer::new);
        Self {
            backing: Arc::new(Backing::new(file, facts)),
            is_inline,
            ring,
            pool,
            writer,
            flushes: Flushes::default(),
        }
    }

    /// Submits a command if its range is admitted.
    fn admitted<T>(
        &self,
        offset: u64,
        len: u64,
        submit: impl FnOnce() -> Completion<T>,
    ) -> Completion<T> {
        match self.backing.admit(offset, len) {
            Ok(()) => submit(),
            Err(error) => Completion::ready(Err(error)),
        }
    }

    /// Gives a command to the ring if there is one and it needs nothing but a system call.
    fn dispatch<T: Send + 'static>(
        &self,
        build: impl FnOnce(Ticket<T>) -> Command,
    ) -> Completion<T> {
        let (ticket, completion) = Ticket::new(&self.backing);
        let command = build(ticket);
        match self.ring.as_ref().and_then(|ring| Some((ring, self.clear_for_ring(&command)?))) {
            Some((ring, claim)) => ring.submit(command, claim),
            None => self.pool.submit(|| command.run()),
        }
        completion
    }

    fn clear_for_ring(&self, command: &Command) -> Option<Claim> {
        let backing = &self.backing;
        match *command {
            Command::Read { offset, ref buffer, .. } => {
                backing.is_whole_blocks(offset, buffer.len()).then_some(Claim::NONE)
            }
            Command::Write { offset, ref data, .. } => {
                let is_plain = backing.is_transferable(offset, data)
                    && data.segments().len() <= SEGMENTS_MAX
                    && !backing.reaches_end(offset, data.len());
                is_plain.then(|| backing.try_claim(offset, data.len() as u64))?
            }
            Command::Flush { .. } => Some(Claim::NONE),
        }
    }
}

impl Disk for LocalDisk {
    fn info(&self) -> &DiskInfo {
        &self.backing.facts.info
    }

    fn read(&self, offset: u64, len: usize) -> Completion<Bytes> {
        self.admitted(offset, len as u64, || {
            let mut buffer = Buffer::scratch(len);
            let outcome = if self.is_inline {
                self.backing.read(offset, &mut buffer)
            } else if self.backing.read_cached(offset, &mut buffer) {
                self.backing.conclude_read(Ok(()), &buffer)
            } else {
                return self.dispatch(|ticket| Command::Read { offset, buffer, ticket });
            };
            Completion::ready(outcome.map(|()| buffer.freeze()))
        })
    }

    fn write(&self, offset: u64, data: Payload, durability: Durability) -> Completion<()> {
        self.admitted(offset, data.len() as u64, || match (durability, &self.writer) {
            _ if self.is_inline => Completion::ready(self.backing.write(offset, &data, durability)),
            (Durability::Cached, Some(writer)) => writer.write(&self.backing, offset, data),
            _ => self.dispatch(|ticket| Command::Write { offset, data, durability, ticket }),
        })
    }

    fn zero(&self, offset: u64, len: u64, provision: Provision) -> Completion<()> {
        self.admitted(offset, len, || {
            let zero =
                move |backing: &Backing| space::zero(backing, offset..offset + len, provision);
            if self.is_inline && len <= INLINE_SPACE_BYTES_MAX {
                Completion::ready(zero(&self.backing))
            } else {
                self.pool.run(&self.backing, zero)
            }
        })
    }

    fn flush(&self) -> Completion<()> {
        self.admitted(0, 0, || {
            if self.is_inline {
                Completion::ready(self.backing.flush())
            } else {
                self.flushes.submit(|| self.dispatch(|ticket| Command::Flush { ticket }))
            }
        })
    }

    fn prefetch(&self, offset: u64, len: usize) -> Completion<()> {
        let len = len as u64;
        self.admitted(offset, len, || match self.info().prefetch {
            Prefetch::Advice => {
                self.pool.run(&self.backing, move |backing| space::prefetch(backing, offset, len))
            }
            Prefetch::ReadAhead => super::read_ahead_from(self, offset),
            Prefetch::None | Prefetch::Command => Completion::ready(Ok(())),
        })
    }

    fn allocation(&self, offset: u64, len: u64) -> Completion<Run> {
        // Even in memory, the search for the next hole can walk the whole file.
        self.admitted(offset, len, || {
            self.pool.run(&self.backing, move |backing| space::allocation(backing, offset, len))
        })
    }

    fn knows_holes(&self) -> bool {
        self.backing.facts.knows_holes
    }

    fn room(&self) -> Room {
        let look = |backing: &Backing| backing.room.look(backing.file());
        match self.backing.facts.kind {
            Kind::Device => Room::Ample,
            Kind::File if self.is_inline => self.backing.room.read(|| look(&self.backing)),
            Kind::File => self.backing.room.read(|| {
                // Nobody waits for a look, so a queued one must not keep the member locked.
                let backing = Arc::downgrade(&self.backing);
                self.pool.submit(move || backing.upgrade().as_deref().into_iter().for_each(look));
            }),
        }
    }

    fn reserve(&self, offset: u64, len: u64) -> Completion<()> {
        let reserve = move |backing: &Backing| space::reserve(backing, offset, len);
        self.admitted(offset, len, || match self.backing.facts.kind {
            Kind::Device => Completion::ready(Ok(())),
            Kind::File if self.is_inline && len <= INLINE_SPACE_BYTES_MAX => {
                Completion::ready(reserve(&self.backing))
            }
            Kind::File => self.pool.run(&self.backing, reserve),
        })
    }
}

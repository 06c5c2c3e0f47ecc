//! What any front end needs of an array: a name, the meaning of FUA, error numbers, a memory
//! budget, a list of clients and an observer. Nothing here knows a protocol.

mod budget;
mod clients;
mod observer;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

pub(crate) use budget::{Account, Budget, Charge, MIN_BUDGET_BYTES};
use bytes::Bytes;
pub(crate) use clients::ClientStatus;
pub(crate) use clients::{Clients, Peer, Registration, Writers};
pub use observer::{ConnectionObserver, Op, Outcome, RequestObserver, RequestRecord};
use raidcore::array::{Access, IoError};
use raidcore::disk::{Durability, Provision};
use raidcore::{Array, ArrayOffset};
use rustix::io::Errno;

/// The longest read or write that a front end may pass on.
pub(crate) const MAX_TRANSFER_BYTES: u32 = 32 << 20;

/// An array under a name.
#[derive(Clone)]
#[non_exhaustive]
pub struct Export {
    pub name: String,
    /// Shown to clients that list the exports.
    pub description: String,
    pub array: Array,
    pub access: Access,
    pub observer: Option<Arc<dyn RequestObserver>>,
    /// Shared with its clones, so that a change reaches the clients that are connected.
    writes_through: Arc<AtomicBool>,
    pub(crate) rotates: bool,
    /// The size of sector that clients are told of, if one was chosen.
    pub(crate) sector_bytes: Option<u32>,
    pub(crate) clients: Arc<Clients>,
    pub(crate) gate: Option<Arc<dyn Gate>>,
}

/// Fails requests on purpose, before they reach the array.
pub(crate) trait Gate: Send + Sync {
    fn admits(&self, op: Op, offset: u64, len: u32) -> bool;
}

/// When a write, zero or trim without FUA is acknowledged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum WriteCache {
    /// Once it would outlive this process; a flush makes it durable
    #[default]
    On,
    /// Once it is durable
    Off,
}

impl Export {
    /// A writable export that nothing observes.
    pub fn new(name: impl Into<String>, array: Array) -> Self {
        Self {
            name: name.into(),
            description: String::new(),
            array,
            access: Access::ReadWrite,
            observer: None,
            writes_through: Arc::default(),
            rotates: false,
            sector_bytes: None,
            clients: Arc::default(),
            gate: None,
        }
    }

    /// The same export for one more connection, which is told of each lost write by itself.
    pub(crate) fn for_client(&self) -> Self {
        Self { array: self.array.for_client(), ..self.clone() }
    }

    /// To be asked once for each request, in order. One that is not admitted fails with EIO.
    pub(crate) fn admits(&self, op: Op, offset: u64, len: u32) -> bool {
        self.gate.as_ref().is_none_or(|gate| gate.admits(op, offset, len))
    }

    /// The first poll fixes the write's place among overlapping ones.
    #[inline]
    pub(crate) fn write(
        &self,
        offset: ArrayOffset,
        data: Bytes,
        asked: Durability,
    ) -> impl Future<Output = Result<(), IoError>> {
        self.array.write(offset, data, self.durability(asked))
    }

    /// As [`Array::write_on_next_poll`], for another thread to finish.
    pub(crate) fn write_on_next_poll(
        &self,
        offset: ArrayOffset,
        data: Bytes,
        asked: Durability,
    ) -> impl Future<Output = Result<(), IoError>> + use<> {
        let (array, durability) = (self.array.clone(), self.durability(asked));
        async move { array.write_on_next_poll(offset, data, durability).await }
    }

    pub(crate) async fn write_zeroes(
        &self,
        offset: ArrayOffset,
        len: u64,
        provision: Provision,
        asked: Durability,
    ) -> Result<(), IoError> {
        match self.durability(asked) {
            Durability::Cached => self.array.write_zeroes(offset, len, provision).await,
            Durability::Stable => self.array.write_zeroes_durably(offset, len, provision).await,
        }
    }

    pub(crate) async fn trim(
        &self,
        offset: ArrayOffset,
        len: u64,
        asked: Durability,
    ) -> Result<(), IoError> {
        self.array.trim(offset, len).await?;
        match self.durability(asked) {
            Durability::Cached => Ok(()),
            Durability::Stable => self.array.sync().await,
        }
    }

    /// What a change gets, given what its client has `asked` for.
    pub(crate) fn durability(&self, asked: Durability) -> Durability {
        if self.writes_through.load(Relaxed) { Durability::Stable } else { asked }
    }

    pub(crate) fn set_write_cache(&self, mode: WriteCache) {
        self.writes_through.store(mode == WriteCache::Off, Relaxed);
    }
}

/// What a client is told of `error`.
pub(crate) fn errno(error: IoError) -> Errno {
    match error {
        IoError::OutOfRange => Errno::INVAL,
        IoError::ReadOnly => Errno::PERM,
        IoError::NoSpace => Errno::NOSPC,
        IoError::Closed => Errno::SHUTDOWN,
        _ => Errno::IO,
    }
}

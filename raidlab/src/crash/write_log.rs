//! Memory that survives a kill and not a power cut.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use emudisk::store::MemoryDisk;
use raidcore::write_log::{LogMemory, LogStore};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use uuid::Uuid;

const WORD_BYTES: usize = 8;

/// How much memory the array gets for its write log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Allowance {
    /// It is given no store, so a kill may lose what a power cut may.
    NoStore,
    /// The store refuses to make a log.
    NoLog,
    /// A log can reserve this many bytes.
    Bytes(usize),
}

struct Log {
    bytes: MemoryDisk,
    size_bytes: usize,
    reserved_bytes: usize,
}

impl Clone for Log {
    fn clone(&self) -> Self {
        Self { bytes: self.bytes.snapshot(), ..*self }
    }
}

/// Every log at one instant.
#[derive(Clone, Default)]
pub(super) struct Logs(BTreeMap<Uuid, Log>);

struct State {
    logs: Logs,
    /// Present if kills are to fall inside writes.
    rng: Option<ChaCha8Rng>,
    /// Changes since the last [`Store::take_step`], and what a kill during one of them would leave.
    changes: u32,
    torn: Option<Logs>,
}

#[derive(Clone)]
pub(super) struct Store {
    allowance: Allowance,
    state: Arc<Mutex<State>>,
}

impl Store {
    pub(crate) fn new(allowance: Allowance, logs: Logs, tearing_seed: Option<u64>) -> Self {
        let rng = tearing_seed.map(ChaCha8Rng::seed_from_u64);
        Self { allowance, state: Arc::new(Mutex::new(State { logs, rng, changes: 0, torn: None })) }
    }

    pub(crate) fn for_array(&self) -> Option<Arc<dyn LogStore>> {
        (self.allowance != Allowance::NoStore).then(|| Arc::new(self.clone()) as _)
    }

    pub(crate) fn logs(&self) -> Logs {
        self.state().logs.clone()
    }

    /// If the logs have changed since the last call: as they were at some instant in between.
    pub(crate) fn take_step(&self) -> Option<Logs> {
        let mut state = self.state();
        state.changes = 0;
        state.torn.take()
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl std::fmt::Debug for Store {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.allowance.fmt(f)
    }
}

impl LogStore for Store {
    fn open(&self, name: Uuid) -> std::io::Result<Option<Box<dyn LogMemory>>> {
        let exists = self.state().logs.0.contains_key(&name);
        Ok(exists.then(|| Box::new(Memory { store: self.clone(), name }) as _))
    }

    fn create(&self, name: Uuid, size_bytes: usize) -> Option<Box<dyn LogMemory>> {
        let Allowance::Bytes(_) = self.allowance else { return None };
        let bytes = MemoryDisk::new("", size_bytes as u64);
        self.state().logs.0.insert(name, Log { bytes, size_bytes, reserved_bytes: 0 });
        Some(Box::new(Memory { store: self.clone(), name }))
    }
}

struct Memory {
    store: Store,
    name: Uuid,
}

impl Memory {
    fn with<T>(&self, action: impl FnOnce(&mut Log) -> T) -> T {
        action(self.store.state().logs.0.get_mut(&self.name).expect("the log was not removed"))
    }

    /// Gives each change of a step the same chance to be the one that a kill interrupts.
    fn offer_kill(&self, do_part: impl FnOnce(&Log, &mut ChaCha8Rng)) {
        let State { logs, rng: Some(rng), changes, torn } = &mut *self.store.state() else {
            return;
        };
        *changes += 1;
        if rng.random_ratio(1, *changes) {
            do_part(&torn.insert(logs.clone()).0[&self.name], rng);
        }
    }
}

impl LogMemory for Memory {
    fn size_bytes(&self) -> usize {
        self.with(|log| log.size_bytes)
    }

    fn reserve(&mut self, len: usize) -> bool {
        let fits = matches!(self.store.allowance, Allowance::Bytes(most) if len <= most);
        if fits {
            self.with(|log| log.reserved_bytes = log.reserved_bytes.max(len));
        }
        fits
    }

    fn release(&mut self, len: usize) {
        self.offer_kill(|_, _| ());
        self.with(|log| {
            let freed_bytes = log.reserved_bytes.saturating_sub(len);
            log.bytes.poke(len as u64, &raidcore::buffer::zeros(freed_bytes));
            log.reserved_bytes -= freed_bytes;
        });
    }

    fn read(&self, offset: usize, target: &mut [u8]) {
        self.with(|log| {
            assert!(offset + target.len() <= log.size_bytes, "a read stays inside the log");
            target.copy_from_slice(&log.bytes.peek(offset as u64, target.len()));
        });
    }

    fn write(&mut self, offset: usize, bytes: &[u8]) {
        self.offer_kill(|log, rng| {
            // A copy may run in either direction, so any stretch of it may have been done.
            if bytes.len() != WORD_BYTES || !offset.is_multiple_of(WORD_BYTES) {
                let end = rng.random_range(0..=bytes.len());
                let start = if rng.random() { 0 } else { rng.random_range(0..=end) };
                log.bytes.poke((offset + start) as u64, &bytes[start..end]);
            }
        });
        self.with(|log| {
            let room_bytes = log.reserved_bytes.min(log.size_bytes);
            assert!(offset + bytes.len() <= room_bytes, "a write stays inside what was reserved");
            log.bytes.poke(offset as u64, bytes);
        });
    }

    fn remove(self: Box<Self>) {
        self.offer_kill(|_, _| ());
        self.store.state().logs.0.remove(&self.name);
    }
}

//! What each command does under the faults in force.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_channel::oneshot;
use parking_lot::Mutex;
use raidcore::buffer::Buffer;
use raidcore::disk::{Content, DiskError, Durability, Provision, Run};
use raidcore::{Disk, Runtime, SECTOR_BYTES};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rangemap::RangeSet;

use super::cache::{Change, Fill};
use super::damage::Damage;
use super::{Fault, VolatileCache};

/// Reads search the cache, so it must stay short.
const CACHE_ENTRIES_MAX: usize = 1024;

pub(super) struct Drive {
    pub(super) medium: Arc<dyn Disk>,
    pub(super) runtime: Runtime,
    seed: u64,
    cache_bytes: Option<usize>,
    state: Mutex<State>,
    /// Held to take anything out of the cache, so that the medium gets changes in order.
    destaging: futures_util::lock::Mutex<()>,
}

struct State {
    faults: Faults,
    cache: VolatileCache,
    /// What has room even if it is a hole.
    reserved: RangeSet<u64>,
    revision: u64,
    rng: ChaCha8Rng,
}

#[derive(Default)]
struct Faults {
    /// How every command fails.
    error: Option<DiskError>,
    /// How writes fail.
    write_error: Option<DiskError>,
    /// How the next flush fails.
    flush_error: Option<DiskError>,
    delay: Option<Range<Duration>>,
    /// The commands that hang. Dropping a sender releases its command.
    hung: Option<Vec<oneshot::Sender<()>>>,
    unreadable: Damage,
    corrupt: Damage,
    is_full: bool,
}

pub(super) fn gone() -> DiskError {
    DiskError::Gone(Arc::new(io::Error::other("injected fault")))
}

fn io_error(what: &str) -> DiskError {
    io::Error::other(format!("{what} (injected fault)")).into()
}

impl Drive {
    pub(super) fn new(
        medium: Arc<dyn Disk>,
        runtime: Runtime,
        seed: u64,
        cache_bytes: Option<usize>,
    ) -> Self {
        let (faults, cache, reserved) = Default::default();
        let rng = ChaCha8Rng::seed_from_u64(seed);
        let state = State { faults, cache, reserved, revision: 0, rng };
        let destaging = futures_util::lock::Mutex::new(());
        Self { medium, runtime, seed, cache_bytes, state: Mutex::new(state), destaging }
    }

    pub(super) fn inject(&self, fault: Fault) {
        let faults = &mut self.state.lock().faults;
        match fault {
            Fault::Dead | Fault::PowerCut => (faults.error, faults.hung) = (Some(gone()), None),
            Fault::Failing => faults.error = Some(io_error("I/O error")),
            Fault::Slow { delay, jitter } => {
                faults.delay = Some(delay..delay.saturating_add(jitter));
            }
            Fault::Hung => faults.hung = Some(faults.hung.take().unwrap_or_default()),
            Fault::Unreadable { offset, len } => faults.unreadable.add(offset, len),
            Fault::Corrupt { offset, len } => faults.corrupt.add(offset, len),
            Fault::FailWrites => faults.write_error = Some(io_error("write error")),
            Fault::FailFlush => faults.flush_error = Some(io_error("flush error")),
            Fault::NoSpace => faults.is_full = true,
            Fault::Clear => *faults = Faults::default(),
        }
    }

    /// Whether reads and writes can go straight to the medium.
    pub(super) fn is_transparent(&self) -> bool {
        let faults = &self.state.lock().faults;
        self.cache_bytes.is_none()
            && (faults.error.is_none() && faults.write_error.is_none() && !faults.is_full)
            && (faults.delay.is_none() && faults.hung.is_none())
            && (faults.unreadable.is_empty() && faults.corrupt.is_empty())
    }

    pub(super) fn is_full(&self) -> bool {
        self.state.lock().faults.is_full
    }

    pub(super) fn unflushed(&self) -> VolatileCache {
        self.state.lock().cache.clone()
    }

    pub(super) fn reserved(&self) -> Vec<Range<u64>> {
        self.state.lock().reserved.iter().cloned().collect()
    }

    pub(super) fn revision(&self) -> u64 {
        self.state.lock().revision
    }

    fn revise<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        state.revision += 1;
        change(&mut state)
    }

    /// Holds a command up, or fails it, as the faults of the whole disk demand.
    pub(super) async fn admit(&self) -> Result<(), DiskError> {
        let delay = {
            let State { faults, rng, .. } = &mut *self.state.lock();
            faults.delay.as_ref().map(|delay| rng.random_range(delay.start..=delay.end))
        };
        if let Some(delay) = delay {
            self.runtime.sleep(delay).await;
        }
        let release = self.state.lock().faults.hung.as_mut().map(|hung| {
            let (sender, release) = oneshot::channel();
            hung.push(sender);
            release
        });
        if let Some(release) = release {
            let _cancelled = release.await;
        }
        self.state.lock().faults.error.clone().map_or(Ok(()), Err)
    }

    pub(super) async fn read(&self, range: Range<u64>) -> Result<Bytes, DiskError> {
        self.admit().await?;
        let (cached, corrupt): (Vec<_>, Vec<_>) = {
            let State { faults, cache, .. } = &*self.state.lock();
            if let Some(bad) = faults.unreadable.within(&range).next() {
                return Err(io_error(&format!("unreadable sector at byte {}", bad.start)));
            }
            (cache.within(&range).collect(), faults.corrupt.within(&range).collect())
        };
        let stored = self.medium.read(range.start, (range.end - range.start) as usize).await?;
        if cached.is_empty() && corrupt.is_empty() {
            return Ok(stored);
        }
        let mut bytes = Buffer::copy_of(&stored);
        cached.iter().for_each(|change| change.patch(range.start, &mut bytes));
        for sector in corrupt.into_iter().flat_map(|bad| bad.step_by(SECTOR_BYTES as usize)) {
            // Seeded by position, so that every read sees the same wrong byte.
            let mut rng = ChaCha8Rng::seed_from_u64(self.seed.rotate_left(32) ^ sector);
            let at = sector - range.start + rng.random_range(0..SECTOR_BYTES);
            bytes[at as usize] ^= rng.random_range(1..=u8::MAX);
        }
        Ok(bytes.freeze())
    }

    pub(super) async fn change(
        &self,
        change: Change,
        durability: Durability,
    ) -> Result<(), DiskError> {
        self.admit().await?;
        let is_full = {
            let faults = &self.state.lock().faults;
            faults.write_error.clone().map_or(Ok(faults.is_full), Err)?
        };
        if is_full && !matches!(change.fill, Fill::Zeros(Provision::Release)) {
            let hole = self.end_of_room(&change.range).await?;
            if hole < change.range.end {
                if hole > change.range.start {
                    self.store(change.part(change.range.start..hole), durability).await?;
                }
                return Err(DiskError::NoSpace);
            }
        }
        self.store(change, durability).await
    }

    pub(super) async fn reserve(&self, range: Range<u64>) -> Result<(), DiskError> {
        self.admit().await?;
        if self.is_full() && self.end_of_room(&range).await? < range.end {
            return Err(DiskError::NoSpace);
        }
        self.medium.reserve(range.start, range.end - range.start).await?;
        self.state.lock().reserved.insert(range);
        Ok(())
    }

    /// Where the first hole of `range` starts that has not been reserved, or else its end.
    async fn end_of_room(&self, range: &Range<u64>) -> Result<u64, DiskError> {
        let unreserved: Vec<_> = self.state.lock().reserved.gaps(range).collect();
        for mut gap in unreserved {
            while !gap.is_empty() {
                match self.allocation(gap.clone()).await? {
                    Run { content: Content::Hole, .. } => return Ok(gap.start),
                    Run { len, .. } => gap.start += len,
                }
            }
        }
        Ok(range.end)
    }

    async fn store(&self, change: Change, durability: Durability) -> Result<(), DiskError> {
        let ticket = self.revise(|state| {
            state.faults.unreadable.heal(&change.range);
            state.faults.corrupt.heal(&change.range);
            match change.fill {
                Fill::Zeros(Provision::Keep) => state.reserved.insert(change.range.clone()),
                Fill::Zeros(Provision::Release) => state.reserved.remove(change.range.clone()),
                Fill::Data(_) => {}
            }
            self.cache_bytes.map(|_| state.cache.push(change.clone()))
        });
        let (Some(ticket), Some(cache_bytes)) = (ticket, self.cache_bytes) else {
            return change.submit(&*self.medium, durability).await;
        };
        if durability == Durability::Stable {
            return self.write_through(&change.range, ticket).await;
        }
        loop {
            let overflow = self.state.lock().cache.overflow(cache_bytes, CACHE_ENTRIES_MAX);
            let Some(oldest) = overflow else { return Ok(()) };
            self.destage_through(oldest).await?;
        }
    }

    /// Makes one range durable and nothing else, as FUA does.
    async fn write_through(&self, range: &Range<u64>, ticket: u64) -> Result<(), DiskError> {
        // A second wait, in which a power cut can tear the write.
        self.admit().await?;
        let _destaging = self.destaging.lock().await;
        let changes: Vec<_> = self.state.lock().cache.within_through(range, ticket).collect();
        for change in changes {
            change.submit(&*self.medium, Durability::Stable).await?;
        }
        self.revise(|state| state.cache.supersede(range, ticket));
        Ok(())
    }

    async fn destage_through(&self, ticket: u64) -> Result<(), DiskError> {
        let _destaging = self.destaging.lock().await;
        loop {
            let oldest = self.state.lock().cache.oldest_through(ticket);
            let Some(change) = oldest else { return Ok(()) };
            change.submit(&*self.medium, Durability::Cached).await?;
            self.revise(|state| state.cache.pop_oldest());
        }
    }

    pub(super) async fn flush(&self) -> Result<(), DiskError> {
        // A flush owes nothing to writes that complete after it was submitted.
        let ticket = self.state.lock().cache.newest_ticket();
        self.admit().await?;
        let error = self.state.lock().faults.flush_error.take();
        if let Some(error) = error {
            let _destaging = self.destaging.lock().await;
            self.revise(|state| state.cache.clear());
            return Err(error);
        }
        self.destage_through(ticket).await?;
        self.medium.flush().await
    }

    pub(super) async fn cut_power(&self) -> Result<(), DiskError> {
        let ticket = {
            let _destaging = self.destaging.lock().await;
            self.revise(|state| {
                state.cache.cut(&mut state.rng);
                state.cache.newest_ticket()
            })
        };
        self.destage_through(ticket).await
    }

    /// The medium's answer, except that cached and damaged sectors are never holes.
    pub(super) async fn allocation(&self, range: Range<u64>) -> Result<Run, DiskError> {
        let overlaid = {
            let State { faults, cache, .. } = &*self.state.lock();
            let damaged = faults.unreadable.within(&range).chain(faults.corrupt.within(&range));
            let cached = cache.within(&range).filter(|change| matches!(change.fill, Fill::Data(_)));
            damaged.chain(cached.map(|change| change.range)).min_by_key(|part| part.start)
        };
        match overlaid {
            Some(part) if part.start == range.start => {
                Ok(Run { len: part.end - part.start, content: Content::Data })
            }
            _ => {
                let end = overlaid.map_or(range.end, |part| part.start);
                self.medium.allocation(range.start, end - range.start).await
            }
        }
    }
}

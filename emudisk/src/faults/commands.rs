//! What each command does under the faults in force.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_channel::oneshot;
use parking_lot::Mutex;
use raidcore::buffer::Buffer;
use raidcore::disk::{Content, DiskError, Durability, Provision, Run};
use raidcore::{Disk, Runtime, SECTOR_BYTES};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rangemap::RangeSet;

use super::aim::{Command, Schedule, Strike};
use super::cache::{Change, Fill};
use super::effects::{Effects, Stray, io_error};
use super::{Aim, Fault, VolatileCache};

/// Reads search the cache, so it must stay short.
const CACHE_ENTRIES_MAX: usize = 1024;

/// How far a misdirected write may stray, unless it is told where to land.
const STRAY_BLOCKS_MAX: u64 = 256;
const BLOCK_BYTES: u64 = 4096;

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
    faults: Effects,
    /// The commands that hang. Dropping a sender releases its command.
    hung: Option<Vec<oneshot::Sender<()>>>,
    schedule: Schedule,
    cache: VolatileCache,
    /// What has room even if it is a hole.
    reserved: RangeSet<u64>,
    revision: u64,
    rng: ChaCha8Rng,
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
        let schedule = Schedule::new(seed);
        let state = State { faults, hung: None, schedule, cache, reserved, revision: 0, rng };
        let destaging = futures_util::lock::Mutex::new(());
        Self { medium, runtime, seed, cache_bytes, state: Mutex::new(state), destaging }
    }

    pub(super) fn inject(&self, fault: Fault) {
        let State { faults, hung, schedule, .. } = &mut *self.state.lock();
        faults.add(fault);
        match fault {
            Fault::Hung => *hung = Some(hung.take().unwrap_or_default()),
            Fault::Dead | Fault::PowerCut => *hung = None,
            Fault::PowerOn => schedule.restore_power(),
            Fault::Clear => {
                *hung = None;
                schedule.clear();
            }
            _ => {}
        }
    }

    /// Returns whether the fault has started.
    pub(super) fn aim(&self, fault: Fault, aim: Aim) -> bool {
        self.state.lock().schedule.add(fault, aim, self.runtime.now())
    }

    /// Counts a command that has just arrived.
    pub(super) fn strike(&self, command: &Command) -> Strike {
        let schedule = &mut self.state.lock().schedule;
        if schedule.is_empty() {
            Strike::default()
        } else {
            schedule.strike(command, self.runtime.now())
        }
    }

    /// Whether reads and writes can go straight to the medium.
    pub(super) fn is_transparent(&self) -> bool {
        let State { faults, hung, schedule, .. } = &*self.state.lock();
        self.cache_bytes.is_none()
            && faults.spares_transfers()
            && hung.is_none()
            && schedule.is_empty()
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
        self.admit_struck(Strike::default()).await.map(drop)
    }

    /// The same with aimed faults on top. Returns what else those do to the command.
    async fn admit_struck(&self, strike: Strike) -> Result<Effects, DiskError> {
        let Strike { effects, holds, .. } = strike;
        let delay = {
            let State { faults, rng, .. } = &mut *self.state.lock();
            let delays = faults.delay.iter().chain(&effects.delay);
            delays.map(|delay| rng.random_range(delay.start..=delay.end)).max()
        };
        if let Some(delay) = delay {
            self.runtime.sleep(delay).await;
        }
        let release = self.state.lock().hung.as_mut().map(|hung| {
            let (sender, release) = oneshot::channel();
            hung.push(sender);
            (release, None)
        });
        for (release, until) in holds.into_iter().chain(release) {
            match until {
                Some(until) => {
                    self.runtime.timeout(until.saturating_sub(self.runtime.now()), release).await;
                }
                None => _ = release.await,
            }
        }
        let error = self.state.lock().faults.error().or(effects.error());
        error.map_or(Ok(effects), Err)
    }

    pub(super) async fn read(&self, range: Range<u64>, strike: Strike) -> Result<Bytes, DiskError> {
        let struck = self.admit_struck(strike).await?;
        let (cached, corrupt): (Vec<_>, RangeSet<_>) = {
            let State { faults, cache, .. } = &*self.state.lock();
            if faults.fails_reads || struck.fails_reads {
                return Err(io_error("read error"));
            }
            let all = [faults, &struck];
            if let Some(bad) = all.iter().flat_map(|it| it.unreadable.within(&range)).next() {
                return Err(io_error(&format!("unreadable sector at byte {}", bad.start)));
            }
            let corrupt = all.iter().flat_map(|it| it.corrupt.within(&range));
            (cache.within(&range).collect(), corrupt.collect())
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
        mut change: Change,
        mut durability: Durability,
        strike: Strike,
    ) -> Result<(), DiskError> {
        let struck = self.admit_struck(strike).await?;
        let (is_full, stray) = {
            let faults = &self.state.lock().faults;
            if faults.fails_writes || struck.fails_writes {
                return Err(io_error("write error"));
            }
            if faults.ignores_flushes || struck.ignores_flushes {
                durability = Durability::Cached;
            }
            (faults.is_full || struck.is_full, struck.stray.or(faults.stray))
        };
        if let Some(stray) = stray {
            let Some(landing) = self.landing(&change.range, stray) else { return Ok(()) };
            change.range = landing;
        }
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

    /// Where a write that was meant for `range` lands, if anywhere.
    fn landing(&self, range: &Range<u64>, stray: Stray) -> Option<Range<u64>> {
        let len = range.end - range.start;
        let last_start = self.medium.info().size_bytes.checked_sub(len)?;
        let start = match stray {
            Stray::Nowhere => return None,
            Stray::To(offset) => last_start.min(offset - offset % SECTOR_BYTES),
            Stray::Nearby => {
                let blocks = self.state.lock().rng.random_range(0..STRAY_BLOCKS_MAX);
                let gap = blocks * BLOCK_BYTES;
                let after = Some(range.end + gap).filter(|&start| start <= last_start);
                after.unwrap_or(range.start.saturating_sub(len + gap))
            }
        };
        Some(start..start + len)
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
            state.schedule.heal(&change.range);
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

    pub(super) async fn flush(&self, strike: Strike) -> Result<(), DiskError> {
        // A flush owes nothing to writes that complete after it was submitted.
        let ticket = self.state.lock().cache.newest_ticket();
        let struck = self.admit_struck(strike).await?;
        let (fails, is_ignored) = {
            let faults = &mut self.state.lock().faults;
            (std::mem::take(&mut faults.fails_flush), faults.ignores_flushes)
        };
        if fails || struck.fails_flush {
            self.drop_cache().await;
            return Err(io_error("flush error"));
        } else if is_ignored || struck.ignores_flushes {
            return Ok(());
        }
        self.destage_through(ticket).await?;
        self.medium.flush().await
    }

    pub(super) async fn drop_cache(&self) {
        let _destaging = self.destaging.lock().await;
        self.revise(|state| state.cache.clear());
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

//! The array's disks: who holds which role, and how commands reach them.

pub(crate) mod checksums;
mod commands;
mod meter;
mod raw_writing;
mod reading;
mod roster;
mod write_list;
mod writing;

use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};

use arc_swap::{ArcSwap, Guard};
use bytes::Bytes;
use checksums::ChecksumTable;
use event_listener::Event;
use meter::{Meter, Metered};
use parking_lot::{Mutex, RwLock};
pub(crate) use raw_writing::RawWrites;
pub(crate) use reading::Read;
pub(crate) use roster::{Roster, Seat};
pub(crate) use write_list::{Write, Writes};
pub(crate) use writing::TableUpdate;

use crate::array::{MemberState, MemberStatus, OpenOptions};
use crate::disk::Completion;
use crate::fair_mutex::FairMutex;
use crate::format::bad_blocks::BadBlocks;
use crate::format::superblock::Superblock;
use crate::overlay::{Overlay, patch};
use crate::sched::Scheduler;
use crate::{Disk, Role, Runtime, SECTOR_BYTES};

/// A count of stripes that stands for all of them, also after the array has grown.
pub(crate) const ALL_STRIPES: u64 = u64::MAX;

/// What one command may zero on a disk that is quick at it.
pub(crate) const FAST_ZERO_BYTES: u64 = 1 << 30;

/// The members of one array.
pub(crate) struct Members {
    pub runtime: Runtime,
    pub options: OpenOptions,
    pub scheduler: Scheduler,
    /// Fires when a member fails, the roster changes or the array closes.
    pub changed: Event,
    roster: ArcSwap<Roster>,
    /// False only while no seated member has failed. It spares each write a look at them all.
    may_have_loss: AtomicBool,
    /// Held while a member fails or that flag is worked out, so that it is never falsely false.
    failing: Mutex<()>,
    has_ever_held: AtomicBool,
    /// Held while checksum pages are being written, so that an older image never lands last.
    table_turn: FairMutex<()>,
    /// The same for writes that were held for want of space.
    held_turn: FairMutex<()>,
}

impl Members {
    pub fn new(
        runtime: Runtime,
        options: OpenOptions,
        scheduler: Scheduler,
        roster: Roster,
    ) -> Self {
        Self {
            runtime,
            options,
            scheduler,
            changed: Event::new(),
            roster: ArcSwap::from_pointee(roster),
            may_have_loss: AtomicBool::new(false),
            failing: Mutex::new(()),
            has_ever_held: AtomicBool::new(false),
            table_turn: FairMutex::new(()),
            held_turn: FairMutex::new(()),
        }
    }

    /// Whoever writes must lock its stripes first: only then can a rebuild not pass them by.
    pub fn roster(&self) -> Guard<Arc<Roster>> {
        self.roster.load()
    }

    /// Only the holder of the metadata lock may call this.
    pub fn set_roster(&self, roster: Roster) {
        self.roster.store(Arc::new(roster));
        let _failing = self.failing.lock();
        self.may_have_loss.store(self.roster().has_unrecorded_loss(), SeqCst);
        self.changed.notify(usize::MAX);
    }

    /// Whether a member has failed that the metadata still counts on.
    pub fn has_unrecorded_loss(&self) -> bool {
        self.may_have_loss.load(SeqCst) && self.roster().has_unrecorded_loss()
    }

    /// Whether any write is held in memory.
    pub fn has_held_writes(&self) -> bool {
        self.has_ever_held.load(SeqCst)
            && self.roster().working().any(|member| member.has_held_writes())
    }

    /// Stops using a member. No write may be acknowledged until the metadata says so.
    pub fn fail(&self, member: &Member, reason: impl ToString) {
        let _failing = self.failing.lock();
        self.may_have_loss.store(true, SeqCst);
        if member.failure.set(reason.to_string()).is_ok() {
            tracing::warn!(member = ?member.name(), reason = ?reason.to_string(), "dropping a member");
            self.changed.notify(usize::MAX);
        }
    }
}

/// What a member's own metadata says, and what of it has yet to be written.
#[derive(Clone, Debug, Default)]
pub(crate) struct Label {
    pub superblock: Superblock,
    /// Whether there is room for our area.
    pub has_area: bool,
    /// The generation of its newest area header, or `None` if both have yet to be written.
    pub header_generation: Option<u64>,
    /// Whether its superblock has yet to say that it is only partly filled.
    pub is_newcomer: bool,
    /// Whether its copy of the bitmap is known to equal ours.
    pub has_current_bitmap: bool,
    pub has_unwritten_bad_blocks: bool,
}

/// One disk of an array.
pub(crate) struct Member {
    pub label: Mutex<Label>,
    pub data_offset: u64,
    pub checksums: Option<ChecksumTable>,
    pub meter: Arc<Meter>,
    disk: Arc<dyn Disk>,
    failure: OnceLock<String>,
    /// It holds the stripes below this. Advanced only under their lock.
    filled_stripes: AtomicU64,
    bad_blocks: RwLock<BadBlocks>,
    has_bad_blocks: AtomicBool,
    /// Writes that cannot reach the disk, for want of space or permission. Reads see them, so
    /// their stripes stay consistent.
    held: Mutex<Overlay>,
    has_held: AtomicBool,
    /// Commands that missed their deadline and have not finished since.
    abandoned: AtomicUsize,
}

impl Member {
    /// A complete member.
    pub fn new(
        disk: Arc<dyn Disk>,
        label: Label,
        checksums: Option<ChecksumTable>,
        scheduler: &Scheduler,
        runtime: &Runtime,
    ) -> Self {
        let meter = Arc::new(Meter::new(runtime.clone()));
        Self {
            data_offset: label.superblock.data_sector * SECTOR_BYTES,
            label: Mutex::new(label),
            checksums,
            disk: scheduler.attach(Arc::new(Metered::new(disk, meter.clone()))),
            meter,
            failure: OnceLock::new(),
            filled_stripes: AtomicU64::new(ALL_STRIPES),
            bad_blocks: RwLock::default(),
            has_bad_blocks: AtomicBool::new(false),
            held: Mutex::default(),
            has_held: AtomicBool::new(false),
            abandoned: AtomicUsize::new(0),
        }
    }

    pub fn name(&self) -> &str {
        &self.disk.info().name
    }

    pub fn disk(&self) -> &dyn Disk {
        &*self.disk
    }

    /// The most to zero with one command, so that it stays well inside the deadline.
    pub fn zero_step_bytes(&self) -> u64 {
        if self.disk.info().zeroes_fast { FAST_ZERO_BYTES } else { 8 << 20 }
    }

    /// Its index in md's table of roles.
    pub fn number(&self) -> u16 {
        self.label.lock().superblock.number as u16
    }

    pub fn failure(&self) -> Option<&str> {
        self.failure.get().map(String::as_str)
    }

    pub fn is_working(&self) -> bool {
        self.failure.get().is_none()
    }

    pub fn is_complete(&self) -> bool {
        self.is_working() && self.filled_stripes() == ALL_STRIPES
    }

    /// Whether a command is still out past its deadline.
    pub fn is_stalled(&self) -> bool {
        self.abandoned.load(Acquire) > 0
    }

    pub fn holds(&self, stripe: u64) -> bool {
        self.is_working() && stripe < self.filled_stripes()
    }

    pub fn filled_stripes(&self) -> u64 {
        self.filled_stripes.load(Acquire)
    }

    /// Those of `stripes` that a rebuild has reached.
    pub fn filled_part(&self, stripes: &Range<u64>) -> Range<u64> {
        stripes.start..stripes.end.min(self.filled_stripes())
    }

    pub fn set_filled_stripes(&self, stripes: u64) {
        self.filled_stripes.store(stripes, Release);
    }

    pub fn has_held_writes(&self) -> bool {
        self.has_held.load(SeqCst)
    }

    /// A range of the data area, counted from the start of the disk.
    pub fn on_disk(&self, range: &Range<u64>) -> Range<u64> {
        self.data_offset + range.start..self.data_offset + range.end
    }

    /// Whether any of a range of the data area is on the bad block list.
    pub fn lists_as_bad(&self, range: &Range<u64>) -> bool {
        self.has_bad_blocks.load(Acquire) && self.bad_blocks.read().touches(&self.on_disk(range))
    }

    pub fn bad_blocks(&self) -> BadBlocks {
        self.bad_blocks.read().clone()
    }

    pub fn set_bad_blocks(&self, list: BadBlocks) {
        let mut current = self.bad_blocks.write();
        self.has_bad_blocks.store(!list.is_empty(), Release);
        *current = list;
    }

    /// Submits a read of a range of the disk.
    fn read(&self, range: &Range<u64>) -> Completion<Bytes> {
        let held = if self.has_held_writes() { self.held.lock().within(range) } else { Vec::new() };
        let (offset, len) = (range.start, (range.end - range.start) as usize);
        let read = self.disk.read(offset, len);
        if held.is_empty() {
            return read;
        }
        read.then(move |stored| Ok(patch(&stored?.into(), offset, held).into_bytes()))
    }

    pub fn status(&self, role: Option<Role>, state: MemberState) -> MemberStatus {
        MemberStatus {
            path: Some(self.name().to_owned()),
            role,
            state: if self.is_working() { state } else { MemberState::Faulty },
            reason: self.failure().map(str::to_owned),
            rebuilt_bytes: None,
            data_offset_bytes: Some(self.data_offset),
            bad_block_bytes: self.bad_blocks.read().total_bytes(),
            counters: self.meter.counters(),
        }
    }
}

//! One disk of an array.

use std::ops::{Deref, Range};
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use uuid::Uuid;

use super::condition::{Condition, Failure};
use super::meter::{Meter, Metered};
use super::zeroing::Pace;
use super::{ALL_STRIPES, ChecksumTable};
use crate::disk::Completion;
use crate::format::bad_blocks::BadBlocks;
use crate::format::space::capacity_bytes;
use crate::format::superblock::Superblock;
use crate::overlay::{Overlay, patch};
use crate::sched::Scheduler;
use crate::status::{MemberState, MemberStatus};
use crate::{Disk, Role, Runtime, SECTOR_BYTES};

/// A disk, and where one layout lies on it.
pub(crate) struct Member {
    device: Arc<Device>,
    pub data_offset: u64,
    /// The most data that it has room for.
    pub capacity_bytes: u64,
    pub checksums: Option<Arc<ChecksumTable>>,
    /// In a reshape: the same disk in the narrow layout, if it has a role there.
    pub twin: Option<Arc<Member>>,
    /// It holds the stripes below this. Advanced only under their lock.
    filled_stripes: AtomicU64,
    bad_blocks: RwLock<BadBlocks>,
    has_bad_blocks: AtomicBool,
}

/// What a member shares with its twin.
pub(crate) struct Device {
    /// Its index in md's table of roles.
    pub number: u16,
    pub uuid: Uuid,
    pub is_write_mostly: bool,
    pub meter: Arc<Meter>,
    /// The disk as it was given, with no scheduler or meter in front.
    pub raw_disk: Arc<dyn Disk>,
    pub(super) disk: Arc<dyn Disk>,
    pub(super) superblock_offset: u64,
    pub(super) condition: Condition,
    pub(super) zeroing: Pace,
    /// Writes that cannot reach the disk, for want of space or permission. Reads see them, so
    /// their stripes stay consistent.
    pub(super) held: Mutex<Overlay>,
    pub(super) has_held: AtomicBool,
    /// The highest stamp that it is known to have stored.
    stamp: AtomicU64,
}

impl Deref for Member {
    type Target = Device;

    fn deref(&self) -> &Device {
        &self.device
    }
}

impl Member {
    /// A complete member, laid out as `superblock` says.
    pub(crate) fn new(
        disk: Arc<dyn Disk>,
        superblock: &Superblock,
        checksums: Option<Arc<ChecksumTable>>,
        scheduler: &Scheduler,
        runtime: &Runtime,
    ) -> Self {
        let meter = Arc::new(Meter::new(runtime.clone()));
        let device = Device {
            number: superblock.number as u16,
            uuid: superblock.device_uuid,
            is_write_mostly: superblock.is_write_mostly(),
            disk: scheduler.attach(Arc::new(Metered::new(disk.clone(), meter.clone()))),
            meter,
            superblock_offset: superblock.own_sector * SECTOR_BYTES,
            condition: Condition::default(),
            zeroing: Pace::new(&*disk),
            raw_disk: disk,
            held: Mutex::default(),
            has_held: AtomicBool::new(false),
            stamp: AtomicU64::new(0),
        };
        Self::on(Arc::new(device), superblock, checksums)
    }

    fn on(
        device: Arc<Device>,
        superblock: &Superblock,
        checksums: Option<Arc<ChecksumTable>>,
    ) -> Self {
        Self {
            data_offset: superblock.data_sector * SECTOR_BYTES,
            capacity_bytes: capacity_bytes(superblock, device.raw_disk.info().size_bytes),
            device,
            checksums,
            twin: None,
            filled_stripes: AtomicU64::new(ALL_STRIPES),
            bad_blocks: RwLock::default(),
            has_bad_blocks: AtomicBool::new(false),
        }
    }

    /// Adds a complete twin, laid out as `superblock` says.
    pub(crate) fn with_twin(
        self,
        superblock: &Superblock,
        checksums: Option<Arc<ChecksumTable>>,
    ) -> Self {
        Self { twin: Some(Arc::new(Self::on(self.device.clone(), superblock, checksums))), ..self }
    }

    /// Itself, and any twin.
    pub(crate) fn on_both_sides(self: &Arc<Self>) -> impl Iterator<Item = &Arc<Self>> {
        [self].into_iter().chain(&self.twin)
    }

    pub(crate) fn name(&self) -> &str {
        &self.disk.info().name
    }

    /// Whether it is the disk of that name, or the one whose superblock has that identity.
    pub(crate) fn is_disk(&self, name: &str, uuid: Option<Uuid>) -> bool {
        self.name() == name || uuid == Some(self.uuid)
    }

    pub(crate) fn disk(&self) -> &dyn Disk {
        &*self.disk
    }

    /// The most data that it has room for, with its checksums.
    pub(crate) fn usable_bytes(&self) -> u64 {
        let checked_bytes = self.checksums.as_ref().map_or(u64::MAX, |table| table.covered_bytes());
        self.capacity_bytes.min(checked_bytes)
    }

    pub(crate) fn failure(&self) -> Option<&Failure> {
        self.condition.failure()
    }

    pub(crate) fn is_working(&self) -> bool {
        self.failure().is_none()
    }

    pub(crate) fn is_complete(&self) -> bool {
        self.is_working() && self.filled_stripes() == ALL_STRIPES
    }

    /// Whether a command is still out past its deadline.
    pub(crate) fn is_stalled(&self) -> bool {
        self.condition.is_late()
    }

    pub(crate) fn holds(&self, stripe: u64) -> bool {
        self.is_working() && stripe < self.filled_stripes()
    }

    pub(crate) fn filled_stripes(&self) -> u64 {
        self.filled_stripes.load(Acquire)
    }

    /// Those of `stripes` that a rebuild has reached.
    pub(crate) fn filled_part(&self, stripes: &Range<u64>) -> Range<u64> {
        stripes.start..stripes.end.min(self.filled_stripes())
    }

    pub(crate) fn set_filled_stripes(&self, stripes: u64) {
        self.filled_stripes.store(stripes, Release);
    }

    pub(crate) fn stamp(&self) -> u64 {
        self.stamp.load(Acquire)
    }

    pub(crate) fn raise_stamp(&self, number: u64) {
        self.stamp.fetch_max(number, AcqRel);
    }

    pub(crate) fn has_held_writes(&self) -> bool {
        self.has_held.load(SeqCst)
    }

    /// A range of the data area, counted from the start of the disk.
    pub(crate) fn on_disk(&self, range: &Range<u64>) -> Range<u64> {
        self.data_offset + range.start..self.data_offset + range.end
    }

    pub(crate) fn has_bad_blocks(&self) -> bool {
        self.has_bad_blocks.load(Acquire)
    }

    /// Whether any of a range of the data area is on the bad block list.
    pub(crate) fn lists_as_bad(&self, range: &Range<u64>) -> bool {
        self.has_bad_blocks() && self.bad_blocks.read().touches(&self.on_disk(range))
    }

    pub(crate) fn bad_blocks(&self) -> BadBlocks {
        self.bad_blocks.read().clone()
    }

    pub(crate) fn edit_bad_blocks(&self, edit: impl FnOnce(&mut BadBlocks)) {
        let mut list = self.bad_blocks.write();
        edit(&mut list);
        self.has_bad_blocks.store(!list.is_empty(), Release);
    }

    /// Submits a read of a range of the disk.
    pub(super) fn read(&self, range: &Range<u64>) -> Completion<Bytes> {
        self.assert_valid(range);
        let held = if self.has_held_writes() { self.held.lock().within(range) } else { Vec::new() };
        let (offset, len) = (range.start, (range.end - range.start) as usize);
        let read = self.disk.read(offset, len);
        if held.is_empty() {
            return read;
        }
        read.then(move |stored| Ok(patch(&stored?.into(), offset, held).into_bytes()))
    }

    /// The contract of [`Disk`].
    pub(super) fn assert_valid(&self, range: &Range<u64>) {
        assert!(
            !range.is_empty()
                && (range.start | range.end).is_multiple_of(SECTOR_BYTES)
                && range.end <= self.raw_disk.info().size_bytes,
            "{range:?} is not whole sectors of {}",
            self.name()
        );
    }

    pub(crate) fn status(&self, role: Option<Role>, state: MemberState) -> MemberStatus {
        MemberStatus {
            path: Some(self.name().to_owned()),
            role,
            state: if self.is_working() { state } else { MemberState::Faulty },
            reason: self.failure().map(Failure::to_string),
            cause: self.failure().map(Failure::cause),
            rebuilt_bytes: None,
            data_offset_bytes: Some(self.data_offset),
            bad_block_bytes: self.bad_blocks.read().total_bytes(),
            stalled: self.is_stalled(),
            slow: false,
            counters: self.meter.counters(),
        }
    }
}

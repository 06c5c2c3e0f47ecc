//! A part of a disk, some of which may be known to be unreadable.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use raidcore::disk::{Completion, Content, DiskError, DiskInfo, Durability, Provision, Room, Run};
use raidcore::{Disk, Payload};

use super::SharedDisk;

pub(crate) struct Window {
    disk: SharedDisk,
    info: DiskInfo,
    start: u64,
    /// Sorted and disjoint, counted from `start`.
    gaps: Vec<Range<u64>>,
}

impl Window {
    /// `range` of `disk`. Whatever of it lies past the disk's end is a gap.
    pub(crate) fn new(disk: &SharedDisk, range: Range<u64>) -> Self {
        let info = DiskInfo { size_bytes: range.end - range.start, ..disk.info().clone() };
        Self { disk: disk.clone(), info, start: range.start, gaps: Vec::new() }
    }

    pub(crate) fn named(mut self, name: String) -> Self {
        self.info.name = name;
        self
    }

    pub(crate) fn with_gaps(self, gaps: Vec<Range<u64>>) -> Self {
        Self { gaps, ..self }
    }

    pub(crate) fn shared(self) -> SharedDisk {
        Arc::new(self)
    }

    /// How much from `offset` on is present, up to the first gap.
    fn present_bytes(&self, offset: u64) -> u64 {
        let disk_end = self.disk.info().size_bytes.saturating_sub(self.start);
        let gap = self.gaps.get(self.gaps.partition_point(|gap| gap.end <= offset));
        let end = gap.map_or(u64::MAX, |gap| gap.start).min(disk_end).min(self.info.size_bytes);
        end.saturating_sub(offset)
    }

    /// Submits a command at its offset on the disk, unless it touches a gap.
    fn pass<T>(
        &self,
        offset: u64,
        len: u64,
        submit: impl FnOnce(u64) -> Completion<T>,
    ) -> Completion<T> {
        if len <= self.present_bytes(offset) {
            return submit(self.start + offset);
        }
        Completion::ready(Err(DiskError::from(io::Error::other("the image lacks this part"))))
    }
}

impl Disk for Window {
    fn info(&self) -> &DiskInfo {
        &self.info
    }

    fn read(&self, offset: u64, len: usize) -> Completion<Bytes> {
        self.pass(offset, len as u64, |at| self.disk.read(at, len))
    }

    fn write(&self, offset: u64, data: Payload, durability: Durability) -> Completion<()> {
        self.pass(offset, data.len() as u64, |at| self.disk.write(at, data, durability))
    }

    fn zero(&self, offset: u64, len: u64, provision: Provision) -> Completion<()> {
        self.pass(offset, len, |at| self.disk.zero(at, len, provision))
    }

    fn flush(&self) -> Completion<()> {
        self.disk.flush()
    }

    fn prefetch(&self, offset: u64, len: usize) -> Completion<()> {
        match self.present_bytes(offset).min(len as u64) {
            0 => Completion::ready(Ok(())),
            len => self.disk.prefetch(self.start + offset, len as usize),
        }
    }

    fn allocation(&self, offset: u64, len: u64) -> Completion<Run> {
        // A gap is usually a hole in the image, but what the disk held there is unknown.
        match self.present_bytes(offset).min(len) {
            0 => Completion::ready(Ok(Run { len, content: Content::Data })),
            len => self.disk.allocation(self.start + offset, len),
        }
    }

    fn knows_holes(&self) -> bool {
        self.disk.knows_holes()
    }

    fn room(&self) -> Room {
        self.disk.room()
    }

    fn reserve(&self, offset: u64, len: u64) -> Completion<()> {
        self.pass(offset, len, |at| self.disk.reserve(at, len))
    }
}

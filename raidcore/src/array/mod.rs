//! A running array.
#![allow(unused_variables, clippy::unused_async)]

mod error;
mod options;
mod status;

use std::sync::Arc;

use bytes::Bytes;
pub use error::*;
pub use options::*;
pub use status::*;
use uuid::Uuid;

use crate::disk::{Durability, Provision, Run};
use crate::layout::{Geometry, Layout};
use crate::sched::Scheduler;
use crate::{ArrayOffset, Disk, Payload, Runtime};

/// A flush that crash safety depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Barrier {
    /// After the journal records, before the writes in place.
    Logged,
}

/// A handle on a running array. Clones share it.
///
/// Futures that change the array must be polled to their end. The order in which overlapping
/// writes are first polled is the order in which they take effect.
#[derive(Clone)]
pub struct Array {}

impl Array {
    /// Writes a new array's metadata. On members that are not blank, it opens with a resync due.
    pub async fn create(
        disks: &[Arc<dyn Disk>],
        options: &CreateOptions,
        runtime: &Runtime,
    ) -> Result<(), CreateError> {
        todo!()
    }
    /// Reports on members without writing to them. Too few members is `Ok`, with failed health.
    pub async fn examine(disks: &[Arc<dyn Disk>], runtime: &Runtime) -> Result<Status, OpenError> {
        todo!()
    }
    /// The array that a disk belongs to, if any.
    pub async fn identify(disk: &Arc<dyn Disk>) -> Option<Uuid> {
        todo!()
    }
    /// Puts a destroyed superblock back from its copy. Returns whether there was need.
    pub async fn restore_superblock(disk: &Arc<dyn Disk>) -> Result<bool, OpenError> {
        todo!()
    }
    /// Assembles members given in any order, recovers, and starts any resync or rebuild.
    pub async fn open(
        disks: Vec<Arc<dyn Disk>>,
        options: OpenOptions,
        runtime: Runtime,
    ) -> Result<Self, OpenError> {
        todo!()
    }
    /// An array with no metadata, for experiments: disks in role order, data from their first
    /// byte, any chunk size, redundancy taken to be right.
    pub fn bare(
        geometry: Geometry,
        disks: Vec<Option<Arc<dyn Disk>>>,
        options: OpenOptions,
        runtime: Runtime,
    ) -> Result<Self, crate::layout::LayoutError> {
        todo!()
    }
    /// The present layout.
    pub fn layout(&self) -> Arc<Layout> {
        todo!()
    }
    /// The present capacity.
    pub fn size_bytes(&self) -> u64 {
        todo!()
    }
    /// The scheduler of its disks.
    pub fn scheduler(&self) -> &Scheduler {
        todo!()
    }
    /// Its condition and counters. Never waits for a disk.
    pub fn status(&self) -> Status {
        todo!()
    }
    /// Whether zeroing whole stripes is much faster than writing them.
    pub fn zeroes_fast(&self) -> bool {
        todo!()
    }
    /// Reads any range.
    pub async fn read(&self, offset: ArrayOffset, len: usize) -> Result<Payload, IoError> {
        todo!()
    }
    /// Writes any range.
    pub async fn write(
        &self,
        offset: ArrayOffset,
        data: Bytes,
        durability: Durability,
    ) -> Result<(), IoError> {
        todo!()
    }
    /// Makes any range read as zeros.
    pub async fn write_zeroes(
        &self,
        offset: ArrayOffset,
        len: u64,
        provision: Provision,
    ) -> Result<(), IoError> {
        todo!()
    }
    /// Gives back the space under the whole stripes of a range, where that is cheap.
    pub async fn trim(&self, offset: ArrayOffset, len: u64) -> Result<(), IoError> {
        todo!()
    }
    /// Makes every write that has completed durable, in place.
    pub async fn flush(&self) -> Result<(), IoError> {
        todo!()
    }
    /// Says that a range will be read soon.
    pub async fn prefetch(&self, offset: ArrayOffset, len: u64) -> Result<(), IoError> {
        todo!()
    }
    /// Consecutive runs from `offset`: at least one, covering at most `len` bytes.
    pub async fn allocation(&self, offset: ArrayOffset, len: u64) -> Result<Vec<Run>, IoError> {
        todo!()
    }
    /// Drops a member.
    pub async fn fail(&self, name: &str) -> Result<(), ManageError> {
        todo!()
    }
    /// Lets go of a disk that holds no role.
    pub async fn remove(&self, name: &str) -> Result<(), ManageError> {
        todo!()
    }
    /// Adds a disk: to an empty role, from the bitmap if it held that role before, or as a spare.
    /// A faulty or stale entry of the same name is replaced.
    pub async fn add(&self, disk: Arc<dyn Disk>, existing: Existing) -> Result<(), ManageError> {
        todo!()
    }
    /// Copies an active member to a spare, then drops it.
    pub async fn replace(&self, name: &str, spare_name: &str) -> Result<(), ManageError> {
        todo!()
    }
    /// Compares all data with its redundancy.
    pub async fn scrub(&self, mode: ScrubMode) -> Result<ScrubReport, ManageError> {
        todo!()
    }
    /// Extends the array over the room that all members have. Returns the new size.
    pub async fn grow(&self) -> Result<u64, ManageError> {
        todo!()
    }
    /// Completes when no resync or rebuild is running or can start.
    pub async fn settled(&self) {
        todo!()
    }
    /// Stops background work, flushes and marks the array clean.
    pub async fn close(&self) -> Result<(), IoError> {
        todo!()
    }
}

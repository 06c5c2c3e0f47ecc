//! Preparing a disk to become a member.

use std::sync::Arc;

use uuid::Uuid;

use super::probe::{Candidate, Probe};
use super::space::has_room_for_area;
use crate::array::{Existing, MemberError, OpenOptions};
use crate::disk::{Content, DiskError, Provision};
use crate::format::area::{self, Area};
use crate::format::bad_blocks::LOG_SECTORS;
use crate::format::superblock::{Superblock, V1_2_SECTOR, feature, v1_0_sector};
use crate::format::{BLOCK_BYTES, bitmap};
use crate::layout::Layout;
use crate::member::checksums::ChecksumTable;
use crate::member::{Label, Member};
use crate::sched::Scheduler;
use crate::{Disk, Runtime, SECTOR_BYTES};

const DATA_ALIGNMENT_BYTES: u64 = 1 << 20;

/// Where data starts on a member of ours that is to hold `data_bytes`.
pub(crate) fn data_offset(journal_bytes: u64, data_bytes: u64) -> u64 {
    area::end_offset(journal_bytes, data_bytes).next_multiple_of(DATA_ALIGNMENT_BYTES)
}

/// What an array leaves unused at the end of a disk, so that a slightly smaller one can replace it.
pub(crate) fn slack_bytes(disk: &dyn Disk) -> u64 {
    let info = disk.info();
    if info.wants_slack { (info.size_bytes / 100).clamp(1 << 20, 256 << 20) } else { 0 }
}

/// Makes the members of one array.
pub(crate) struct Outfitter<'a> {
    pub layout: &'a Layout,
    pub area: Option<Area>,
    /// Whether the journal runs, so that members keep checksums.
    pub has_checksums: bool,
    pub options: &'a OpenOptions,
    pub scheduler: &'a Scheduler,
    pub runtime: &'a Runtime,
}

impl Outfitter<'_> {
    pub fn member(&self, disk: &Candidate, label: Label) -> Arc<Member> {
        let checksums = self.area.filter(|_| self.has_checksums).map(|area| {
            let place = area::checksums_offset(area.journal_bytes)
                ..label.superblock.data_sector * SECTOR_BYTES;
            ChecksumTable::new(
                place,
                self.options.checksum_cache_bytes / self.layout.geometry().members,
            )
        });
        Arc::new(Member::new(disk.disk.clone(), label, checksums, self.scheduler, self.runtime))
    }

    pub fn has_room_for_area(&self, disk: &Candidate, superblock: &Superblock) -> bool {
        self.area.is_some_and(|area| {
            has_room_for_area(
                superblock,
                disk.size_bytes(),
                area.journal_bytes,
                self.layout.member_bytes(),
            )
        })
    }

    /// A member as its disk describes it.
    pub fn member_as_found(&self, disk: &Candidate, probe: &Probe) -> Arc<Member> {
        let label = Label {
            superblock: probe.superblock.clone(),
            has_area: self.has_room_for_area(disk, &probe.superblock),
            header_generation: probe.header.as_ref().map(|header| header.generation),
            ..Label::default()
        };
        let member = self.member(disk, label);
        member.set_bad_blocks(probe.bad_blocks.clone().unwrap_or_default());
        member
    }

    /// The label of a new member of `array`. `salt` tells it from every other.
    pub fn new_label(
        &self,
        disk: &Candidate,
        array: &Superblock,
        salt: u64,
    ) -> Result<Label, MemberError> {
        let member_bytes = self.layout.member_bytes();
        let mut superblock = array.clone();
        let overhead_bytes = match self.area {
            Some(area) => {
                place_as_ours(&mut superblock, disk.size_bytes(), area.journal_bytes, member_bytes)
            }
            None => place_like_the_others(&mut superblock, disk.size_bytes()),
        };
        if disk.size_bytes() < overhead_bytes + member_bytes {
            return Err(too_small(disk, overhead_bytes + member_bytes));
        }
        let id = |half| area::derive_id(array.array_uuid, [salt, array.events, half]);
        superblock.device_uuid = Uuid::from_u64_pair(id(0), id(1));
        superblock.set(feature::OWN, false);
        (superblock.rebuilt_sectors, superblock.corrected_reads, superblock.device_flags) =
            (0, 0, 0);
        Ok(Label {
            superblock,
            has_area: self.area.is_some(),
            has_unwritten_bad_blocks: true,
            ..Label::default()
        })
    }
}

/// Leaves room for the checksums of the whole disk, so that the array can grow over it.
/// Returns the least that metadata takes.
fn place_as_ours(
    superblock: &mut Superblock,
    disk_bytes: u64,
    journal_bytes: u64,
    member_bytes: u64,
) -> u64 {
    let least_offset = data_offset(journal_bytes, member_bytes);
    let spare_bytes =
        disk_bytes.saturating_sub(member_bytes) / DATA_ALIGNMENT_BYTES * DATA_ALIGNMENT_BYTES;
    let offset = data_offset(journal_bytes, disk_bytes).min(spare_bytes).max(least_offset);
    superblock.own_sector = V1_2_SECTOR;
    superblock.data_sector = offset / SECTOR_BYTES;
    superblock.data_sectors = disk_bytes.saturating_sub(offset) / SECTOR_BYTES;
    superblock.bad_log_offset = (area::BAD_LOG_OFFSETS[1] / SECTOR_BYTES - V1_2_SECTOR) as i32;
    (superblock.bad_log_sectors, superblock.bad_log_shift) = (LOG_SECTORS, 0);
    least_offset
}

/// Follows the pattern of a member that Linux made. Returns what metadata takes.
fn place_like_the_others(superblock: &mut Superblock, disk_bytes: u64) -> u64 {
    let mut data_end_sector = disk_bytes / SECTOR_BYTES;
    if superblock.data_sector < superblock.own_sector {
        let pattern_end = superblock.data_sector.saturating_add(superblock.data_sectors);
        let kept_sectors = superblock.own_sector.saturating_sub(pattern_end);
        superblock.own_sector = v1_0_sector(disk_bytes).unwrap_or(0);
        data_end_sector = superblock.own_sector.saturating_sub(kept_sectors);
    }
    superblock.data_sectors = data_end_sector.saturating_sub(superblock.data_sector);
    (superblock.data_sector + disk_bytes / SECTOR_BYTES - data_end_sector) * SECTOR_BYTES
}

pub(super) fn too_small(disk: &Candidate, needed_bytes: u64) -> MemberError {
    MemberError::TooSmall {
        path: disk.name().to_owned(),
        size_bytes: disk.size_bytes(),
        needed_bytes,
    }
}

impl Candidate {
    pub fn error(&self, cause: DiskError) -> MemberError {
        MemberError::Disk { path: self.name().to_owned(), cause }
    }

    pub async fn check_unused(&self, existing: Existing) -> Result<(), MemberError> {
        if existing == Existing::Overwrite {
            return Ok(());
        }
        match self.contents().await.map_err(|cause| self.error(cause))? {
            Some(found) => Err(MemberError::InUse { path: self.name().to_owned(), found }),
            None => Ok(()),
        }
    }

    /// Whether it has never been written.
    pub async fn is_blank(&self) -> bool {
        let mut offset = 0;
        while offset < self.size_bytes() {
            match self.wait(self.disk.allocation(offset, self.size_bytes() - offset)).await {
                Ok(run) if run.content == Content::Hole && run.len > 0 => offset += run.len,
                _ => return false,
            }
        }
        true
    }

    /// Destroys every signature, and what an earlier life may have left in our area.
    pub async fn wipe(&self) -> Result<(), MemberError> {
        let leftovers = area::BAD_LOG_OFFSETS[0]..area::JOURNAL_OFFSET + BLOCK_BYTES;
        let ranges = self.ends().into_iter().chain([leftovers]);
        for range in ranges.filter(|range| !range.is_empty() && range.end <= self.size_bytes()) {
            let zeroed = self.disk.zero(range.start, range.end - range.start, Provision::Release);
            self.wait(zeroed).await.map_err(|cause| self.error(cause))?;
        }
        self.wait(self.disk.flush()).await.map_err(|cause| self.error(cause))
    }
}

/// The default region of a bitmap of ours.
pub(super) fn region_bytes(covered_bytes: u64) -> u64 {
    bitmap::default_region_bytes(covered_bytes, u64::from(bitmap::RESERVED_SECTORS) * SECTOR_BYTES)
}

//! Preparing a disk to become a member.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use uuid::Uuid;

use super::probe::{Candidate, Probe};
use crate::disk::{Content, DiskError, Durability, Provision};
use crate::error::MemberError;
use crate::format::BLOCK_BYTES;
use crate::format::area::{self, Area, Plan};
use crate::format::bad_blocks::{BadBlocks, LOG_SECTORS};
use crate::format::space::has_room_for_area;
use crate::format::superblock::{Side, Superblock, V1_2_SECTOR, feature, v1_0_sector};
use crate::layout::Layout;
use crate::member::{ChecksumTable, Member};
use crate::metadata::{Label, Stored};
use crate::options::{Existing, OpenOptions};
use crate::sched::Scheduler;
use crate::{Disk, Payload, Runtime, SECTOR_BYTES};

/// What an array leaves unused at the end of a disk, so that a slightly smaller one can replace it.
pub(crate) fn slack_bytes(disk: &dyn Disk) -> u64 {
    let info = disk.info();
    if info.wants_slack { (info.size_bytes / 100).clamp(1 << 20, 256 << 20) } else { 0 }
}

/// Makes the members of one array.
pub(crate) struct MemberFactory<'a> {
    pub layout: &'a Layout,
    /// Whether the journal runs, so that members keep checksums.
    pub has_checksums: bool,
    area: Option<Area>,
    /// In a reshape, which has no use for summaries.
    is_reshaping: bool,
    options: &'a OpenOptions,
    scheduler: &'a Scheduler,
    runtime: &'a Runtime,
}

impl<'a> MemberFactory<'a> {
    pub(crate) fn new(
        layout: &'a Layout,
        stored: &Stored,
        options: &'a OpenOptions,
        scheduler: &'a Scheduler,
        runtime: &'a Runtime,
    ) -> Self {
        let (area, is_reshaping) = (stored.area, stored.superblock.reshape.is_some());
        Self {
            layout,
            has_checksums: stored.is_sealed,
            area,
            is_reshaping,
            options,
            scheduler,
            runtime,
        }
    }

    pub(crate) fn member(
        &self,
        disk: &Candidate,
        label: &Label,
        bad_blocks: Option<&BadBlocks>,
    ) -> Arc<Member> {
        let wide = &label.superblock;
        let checksums = self.table(disk, wide, wide);
        let mut member =
            Member::new(disk.disk.clone(), wide, checksums.clone(), self.scheduler, self.runtime);
        let narrow = wide.on(Side::Narrow);
        if wide.reshape.is_some() && narrow.own_role().is_some() {
            let has_moved = narrow.data_sector != wide.data_sector;
            let checksums = if has_moved { self.table(disk, wide, &narrow) } else { checksums };
            member = member.with_twin(&narrow, checksums);
        }
        let member = Arc::new(member);
        for member in member.on_both_sides() {
            member.edit_bad_blocks(|list| *list = bad_blocks.cloned().unwrap_or_default());
        }
        member
    }

    /// The checksums of the layout that `side` describes, on a member whose superblock is `wide`.
    fn table(
        &self,
        disk: &Candidate,
        wide: &Superblock,
        side: &Superblock,
    ) -> Option<Arc<ChecksumTable>> {
        let area = self.area.filter(|_| self.has_checksums)?;
        let place = area.following(wide, side).checksums(side.data_sector * SECTOR_BYTES);
        let cache_bytes = self.options.checksum_cache_bytes / self.layout.geometry().members;
        let cache_bytes = if self.is_reshaping { cache_bytes / 2 } else { cache_bytes };
        let table = ChecksumTable::new(
            place,
            area.plan.page_format(),
            self.layout.member_bytes(),
            cache_bytes,
        );
        let has_summaries = self.options.warms(&*disk.disk) && !self.is_reshaping;
        Some(Arc::new(if has_summaries { table.with_summaries(cache_bytes) } else { table }))
    }

    /// The label of a member as its disk describes it.
    pub(crate) fn found_label(&self, disk: &Candidate, probe: &Probe) -> Label {
        let has_room = |area: Area| {
            has_room_for_area(
                &probe.superblock.on_lower_side(),
                disk.size_bytes(),
                area.plan,
                self.layout.member_bytes(),
            )
        };
        Label {
            superblock: probe.superblock.clone(),
            has_area: self.area.is_some_and(has_room),
            header_generation: probe.header.as_ref().map(|header| header.generation),
            ..Label::default()
        }
    }

    /// The label of a new member of `array`. `salt` tells it from every other.
    pub(crate) fn new_label(
        &self,
        disk: &Candidate,
        array: &Superblock,
        salt: u64,
    ) -> Result<Label, MemberError> {
        let member_bytes = self.layout.member_bytes();
        let mut superblock = array.on(Side::Wide);
        let overhead_bytes = match self.area {
            Some(Area { plan, .. }) => {
                place_as_ours(&mut superblock, disk.size_bytes(), plan, member_bytes)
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
            is_blank: true,
            unwritten_bad_blocks: Some(BadBlocks::default()),
            ..Label::default()
        })
    }
}

/// Leaves room for the checksums of the whole disk, so that the array can grow over it.
/// Returns the least that metadata takes.
fn place_as_ours(
    superblock: &mut Superblock,
    disk_bytes: u64,
    plan: Plan,
    member_bytes: u64,
) -> u64 {
    let offset = plan.data_offset(disk_bytes, member_bytes);
    superblock.own_sector = V1_2_SECTOR;
    superblock.data_sector = offset / SECTOR_BYTES;
    superblock.data_sectors = disk_bytes.saturating_sub(offset) / SECTOR_BYTES;
    superblock.bad_log_offset = (area::BAD_LOG_OFFSETS[1] / SECTOR_BYTES - V1_2_SECTOR) as i32;
    (superblock.bad_log_sectors, superblock.bad_log_shift) = (LOG_SECTORS, 0);
    plan.least_data_offset(member_bytes)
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
    pub(crate) fn error(&self, cause: DiskError) -> MemberError {
        MemberError::Disk { path: self.name().to_owned(), cause }
    }

    pub(crate) async fn check_unused(&self, existing: Existing) -> Result<(), MemberError> {
        if existing == Existing::Overwrite {
            return Ok(());
        }
        match self.contents().await.map_err(|cause| self.error(cause))? {
            Some(found) => Err(MemberError::InUse { path: self.name().to_owned(), found }),
            None => Ok(()),
        }
    }

    /// Whether it says that it has never been written.
    pub(crate) async fn claims_blank(&self) -> bool {
        let mut offset = 0;
        while offset < self.size_bytes() {
            match self.wait(self.disk.allocation(offset, self.size_bytes() - offset)).await {
                Ok(run) if run.content == Content::Hole && run.len > 0 => offset += run.len,
                _ => return false,
            }
        }
        true
    }

    /// Writes zeros over its first block, which has been read as zeros.
    pub(super) async fn check_writable(&self) -> Result<(), MemberError> {
        let write = self.disk.write(0, Payload::zeros(BLOCK_BYTES as usize), Durability::Stable);
        self.wait(write).await.map_err(|cause| self.error(cause))
    }

    /// Makes sure of a claim to be blank by zeroing the disk, if that takes no longer than `limit`.
    pub(crate) async fn make_blank(&self, runtime: &Runtime, limit: Duration) -> bool {
        const MOST_STEP_BYTES: u64 = 1 << 30;
        if self.disk.knows_holes() {
            return true;
        }
        let (started, mut offset, mut step_bytes) = (runtime.now(), 0, 1 << 20);
        while offset < self.size_bytes() {
            let (len, before) = (step_bytes.min(self.size_bytes() - offset), runtime.now());
            if before > started + limit
                || self.wait(self.disk.zero(offset, len, Provision::Release)).await.is_err()
            {
                return false;
            } else if runtime.now() < before + limit / 16 {
                step_bytes = MOST_STEP_BYTES.min(2 * step_bytes);
            }
            offset += len;
        }
        self.wait(self.disk.flush()).await.is_ok()
    }

    /// Every signature, and what an earlier life may have left in our area.
    pub(super) fn wiped_ranges(&self) -> Vec<Range<u64>> {
        let mut ranges = self.ends();
        ranges.push(area::BAD_LOG_OFFSETS[0]..area::JOURNAL_OFFSET + area::LEAST_JOURNAL_BYTES);
        ranges.retain(|range| !range.is_empty() && range.end <= self.size_bytes());
        ranges
    }

    pub(crate) async fn wipe(&self) -> Result<(), MemberError> {
        for range in self.wiped_ranges() {
            let zeroed = self.disk.zero(range.start, range.end - range.start, Provision::Release);
            self.wait(zeroed).await.map_err(|cause| self.error(cause))?;
        }
        self.wait(self.disk.flush()).await.map_err(|cause| self.error(cause))
    }
}

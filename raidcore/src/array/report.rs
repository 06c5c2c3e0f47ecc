//! Gathering an array's [`Status`].

use std::sync::atomic::Ordering::Relaxed;

use uuid::Uuid;

use super::{Access, Array, ArrayCounters, Consistency, Health, Risk, Status};
use crate::assembly::Assembled;
use crate::format::superblock::CLEAN;
use crate::layout::Level;

/// What is settled when an array is opened.
pub(super) struct Identity {
    name: String,
    uuid: Uuid,
    consistency: Consistency,
    risks: Vec<Risk>,
}

impl Identity {
    pub fn of(assembled: &Assembled) -> Self {
        Self {
            name: assembled.superblock.name(),
            uuid: assembled.superblock.array_uuid,
            consistency: assembled.consistency,
            risks: assembled.risks.clone(),
        }
    }

    pub fn bare() -> Self {
        Self {
            name: String::new(),
            uuid: Uuid::nil(),
            consistency: Consistency::None,
            risks: Vec::new(),
        }
    }
}

impl Array {
    /// Its condition and counters. Never waits for a disk.
    pub fn status(&self) -> Status {
        let (identity, keeper, volume) = (&self.0.identity, &self.0.keeper, self.volume());
        let roster = keeper.members().roster();
        let (geometry, health) = (roster.layout.geometry(), roster.health());
        let mut risks = identity.risks.clone();
        if risks.is_empty() && health == Health::Degraded {
            let suspect_bytes = volume.stripes.trust.exposed_bytes(&roster.layout);
            risks.extend((suspect_bytes > 0).then_some(Risk::WriteHole { suspect_bytes }));
        }
        Status {
            name: identity.name.clone(),
            uuid: identity.uuid,
            health,
            level: geometry.level,
            layout: matches!(geometry.level, Level::Raid5 | Level::Raid6)
                .then_some(geometry.placement),
            chunk_bytes: geometry.chunk_bytes,
            size_bytes: roster.layout.size_bytes(),
            raid_disks: geometry.members,
            consistency: identity.consistency,
            clean: volume
                .metadata
                .as_ref()
                .is_none_or(|metadata| metadata.recorded().resync_sector == CLEAN),
            needs_resync: volume.stripes.trust.needs_resync(),
            read_only: keeper.members().options.access == Access::ReadOnly,
            out_of_space: keeper.members().has_held_writes(),
            cached_write_bytes: volume
                .journal
                .as_ref()
                .map_or(0, |journal| journal.cache.cached_bytes()),
            progress: *keeper.progress.lock(),
            last_scrub: *keeper.last_scrub.lock(),
            risks,
            members: roster.statuses(),
            counters: self.counters(),
        }
    }

    fn counters(&self) -> ArrayCounters {
        let (counters, journal) = (&self.volume().stripes.counters, self.volume().journal.as_ref());
        let [full_stripe_writes, read_modify_writes, reconstruct_writes] =
            counters.write_methods.each_ref().map(|count| count.load(Relaxed));
        ArrayCounters {
            full_stripe_writes,
            read_modify_writes,
            reconstruct_writes,
            healed_blocks: counters.healed_blocks.load(Relaxed),
            lost_blocks: counters.lost_blocks.load(Relaxed),
            journal_commits: journal.map_or(0, |journal| journal.commits.load(Relaxed)),
            journal_committed_bytes: journal
                .map_or(0, |journal| journal.committed_bytes.load(Relaxed)),
        }
    }
}

//! Gathering an array's [`Status`].

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::{Access, Array, ArrayCounters, DamageList, Health, Instance, Risk, Status};
use crate::Role;
use crate::format::superblock::CLEAN;
use crate::layout::Level;
use crate::options::Commit;
use crate::stripe::Counters;

impl Array {
    /// Its condition and counters. Never waits for a disk.
    pub fn status(&self) -> Status {
        self.shared.entrance.status()
    }

    /// What the latest scrub has found, up to its end or its latest checkpoint.
    pub fn damage(&self) -> DamageList {
        self.instance().maintenance.damage()
    }
}

impl Instance {
    pub(super) fn status(&self) -> Status {
        let (description, maintenance, volume) =
            (&self.description, &self.maintenance, self.volume());
        let roster = volume.members().roster();
        let (geometry, survey) = (roster.layout.geometry(), &description.survey);
        let (mut geometry, mut health, mut members) =
            (*geometry, roster.health(), roster.statuses());
        let mut raid_disks = geometry.members.max(survey.roles);
        if description.is_raid0_in_reshape {
            (geometry.level, raid_disks) = (Level::Raid0, raid_disks - 1);
            health = if health == Health::Failed { health } else { Health::Healthy };
            members.retain(|member| member.role != Some(Role(raid_disks)));
        }
        for member in &mut members {
            let stored = member.path.as_ref().and_then(|path| survey.bad_block_bytes.get(path));
            member.bad_block_bytes = stored.copied().unwrap_or(member.bad_block_bytes);
        }
        let mut risks = description.risks.clone();
        if risks.is_empty() && health == Health::Degraded {
            let suspect_bytes = volume.stripes.trust.exposed_bytes(&roster.layout);
            risks.extend((suspect_bytes > 0).then_some(Risk::WriteHole { suspect_bytes }));
        }
        Status {
            name: description.name.clone(),
            uuid: description.uuid,
            health,
            suspended: volume.members().is_suspended(),
            created_unix_seconds: description.created_unix_seconds,
            format: description.format,
            commit: volume
                .journal
                .as_ref()
                .filter(|_| volume.members().options.access == Access::ReadWrite)
                .map(|journal| if journal.log.is_some() { Commit::Log } else { Commit::InPlace }),
            level: geometry.level,
            layout: matches!(geometry.level, Level::Raid5 | Level::Raid6)
                .then_some(geometry.placement)
                .filter(|_| roster.layout.variant().is_none()),
            variant: roster.layout.variant(),
            metadata: survey.metadata_version.map(str::to_owned),
            read_only_reason: survey.read_only_reason.map(str::to_owned),
            chunk_bytes: geometry.chunk_bytes,
            size_bytes: volume.size_bytes(),
            raid_disks,
            consistency: description.consistency,
            clean: volume
                .metadata
                .as_ref()
                .map(|metadata| metadata.summary())
                .is_none_or(|it| it.resync_sector == CLEAN && it.log_lap.is_none()),
            needs_resync: volume.stripes.trust.needs_resync(),
            read_only: volume.members().options.access == Access::ReadOnly,
            out_of_space: volume.members().is_out_of_space(),
            cached_write_bytes: volume
                .journal
                .as_ref()
                .map_or(0, |journal| journal.cache.cached_bytes()),
            progress: *maintenance.progress.lock(),
            reshape: maintenance.reshaping(description.is_raid0_in_reshape),
            last_scrub: maintenance.last_scrub(),
            unfinished_scrub: maintenance.unfinished_scrub(),
            lost_blocks_since_scrub: maintenance.lost_blocks_since_scrub(),
            sync_bytes_per_second: maintenance.sync_rate().map(u64::from),
            newcomers: volume
                .metadata
                .iter()
                .flat_map(|it| it.found_notes.newcomers.clone())
                .collect(),
            risks,
            doubts: survey.doubts.clone(),
            members,
            counters: self.counters(),
        }
    }

    fn counters(&self) -> ArrayCounters {
        let (volume, journal) = (self.volume(), self.volume().journal.as_ref());
        let sum = |count: &dyn Fn(&Counters) -> &AtomicU64| {
            volume.sides().map(|it| count(&it.counters).load(Relaxed)).sum()
        };
        let [full_stripe_writes, read_modify_writes, reconstruct_writes] =
            [0, 1, 2].map(|method| sum(&|it| &it.write_methods[method]));
        ArrayCounters {
            full_stripe_writes,
            read_modify_writes,
            reconstruct_writes,
            healed_blocks: sum(&|it| &it.healed_blocks),
            lost_blocks: sum(&|it| &it.lost_blocks),
            journal_commits: journal.map_or(0, |journal| journal.commits.load(Relaxed)),
            journal_committed_bytes: journal
                .map_or(0, |journal| journal.committed_bytes.load(Relaxed)),
        }
    }
}

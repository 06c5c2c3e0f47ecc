//! Gathering an array's [`Status`].

use std::sync::atomic::Ordering::Relaxed;

use super::{Access, Array, ArrayCounters, DamageList, Health, Instance, Risk, Status};
use crate::format::superblock::CLEAN;
use crate::layout::Level;
use crate::options::Commit;

impl Array {
    /// Its condition and counters. Never waits for a disk.
    pub fn status(&self) -> Status {
        self.instance().status()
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
        let has_failed_side = survey.narrow_side.as_ref().is_some_and(|side| side.has_failed());
        let health = if has_failed_side { Health::Failed } else { roster.health() };
        let mut members = roster.statuses();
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
            size_bytes: roster.layout.size_bytes(),
            raid_disks: geometry.members.max(survey.roles),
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

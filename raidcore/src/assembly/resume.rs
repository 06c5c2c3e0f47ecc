//! Going on after a suspension: the members are assembled afresh, as after a power cut, and the new
//! volume takes over what the old one held in memory.

use std::sync::{Arc, Weak};

use super::open::{Assembled, Description, Inheritance, assemble_with};
use super::probe::Candidate;
use crate::Disk;
use crate::consistency::Volume;
use crate::error::{IoError, OpenError};
use crate::member::{Failure, Member};
use crate::options::safeguard::Rule;
use crate::options::{Assembly, OpenOptions};
use crate::status::Risk;

/// What a suspended array has gathered for its next assembly.
#[derive(Default)]
pub(crate) struct Succession {
    offered: Vec<Arc<dyn Disk>>,
    /// Members of attempts that failed. Like any that were dropped, they may have late writes.
    dropped: Vec<Weak<Member>>,
}

/// Which of the members that still work the next assembly must have.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Quorum {
    Enough,
    All,
}

impl Succession {
    /// Each takes the place of any earlier disk of its name.
    pub(crate) fn offer(&mut self, disks: Vec<Arc<dyn Disk>>) {
        for disk in disks {
            self.offered.retain(|earlier| earlier.info().name != disk.info().name);
            self.offered.push(disk);
        }
    }

    /// Assembles and recovers the successor of suspended `old`.
    pub(crate) async fn assemble(
        &mut self,
        old: &Volume,
        description: &Description,
        quorum: Quorum,
    ) -> Result<Assembled, OpenError> {
        let members = old.members();
        if !Rule::Resume.is_kept(&members.options) {
            return Err(IoError::Failed.into());
        }
        members.writes_ended().await;
        // An idle array has not noticed the survivors that have gone since.
        for member in members.roster().everyone() {
            let is_offered = self.offered.iter().any(|disk| disk.info().name == member.name());
            if !members.can_read(member).await && is_offered {
                members.fail(member, Failure::Disconnected);
            }
        }
        let roster = members.roster();
        self.dropped.retain(|member| member.strong_count() > 0);
        let dropped = [&roster.dropped[..], &self.dropped].concat();
        let late: Vec<_> =
            dropped.iter().filter_map(Weak::upgrade).filter(|m| m.is_stalled()).collect();
        // A survivor may have been dropped by an attempt that failed.
        let survivors =
            roster.everyone().filter(|member| late.iter().all(|late| late.uuid != member.uuid));
        let mut disks: Vec<_> = survivors.map(|member| member.raw_disk.clone()).collect();
        // One that is of no use is let go, so that its owner can open it again.
        for disk in std::mem::take(&mut self.offered) {
            let candidate = Candidate::new(disk, &members.runtime, members.options.write_deadline);
            let Ok(probe) = candidate.probe().await else { continue };
            let uuid = Some(probe.superblock.device_uuid);
            let is_same = |member: &Member| member.is_disk(candidate.name(), uuid);
            if roster.everyone().any(|member| is_same(member)) {
                continue;
            }
            if !late.iter().any(|member| is_same(member)) {
                disks.push(candidate.disk.clone());
            }
            self.offered.push(candidate.disk);
        }
        let inheritance = Inheritance {
            scheduler: members.scheduler.clone(),
            cache: old.journal.as_ref().map(|journal| journal.cache.clone()),
            losses: old.losses.clone(),
            run: description.run,
            vouched: old.any_metadata().map_or([0; _], |metadata| metadata.stamps.vouched()),
            outsiders: roster.outsiders.clone(),
            dropped,
        };
        let options = OpenOptions { assembly: Assembly::Safe, ..members.options.clone() };
        let mut new =
            assemble_with(disks, options, members.runtime.clone(), Some(inheritance)).await?;
        let has_gone_back = |risk: &Risk| matches!(risk, Risk::RolledBackMember { .. });
        if new.description.risks.iter().any(has_gone_back) {
            return Err(OpenError::Changed);
        }
        new.check()?;
        let is_in = |member: &Arc<Member>| {
            new.volume.members().roster().working().any(|it| it.uuid == member.uuid)
        };
        if quorum == Quorum::All && !roster.working().all(is_in) {
            return Err(IoError::Stalled.into());
        } else if !follows(&new, old, description) {
            return Err(OpenError::Changed);
        }
        let outcome = new.recover().await;
        let left = new.volume.members().roster();
        self.dropped.clone_from(&left.dropped);
        self.offered.retain(|disk| {
            left.everyone().any(|m| m.is_working() && Arc::ptr_eq(&m.raw_disk, disk))
        });
        outcome?;
        if old.is_unflushed() {
            old.losses.record(IoError::WritesLost);
        }
        *self = Self::default();
        Ok(new)
    }
}

/// Whether the disks have the metadata that `old` stored, and nobody else has run them since.
fn follows(new: &Assembled, old: &Volume, before: &Description) -> bool {
    let now = &new.description;
    let epoch = |volume: &Volume| {
        volume.journal.as_ref().and(volume.metadata.as_ref()?.summary().area).map(|area| area.epoch)
    };
    let events = |volume: &Volume| volume.any_metadata().map_or(0, |m| m.summary().events);
    now.uuid == before.uuid
        // A journal that Linux has voided in mid-reshape starts again at the end.
&& (epoch(&new.volume) == epoch(old) || old.seam.is_some() && old.journal.is_none())
        && events(&new.volume) + 1 >= events(old)
        && new.volume.size_bytes() >= old.size_bytes()
        && (now.found_stamp <= before.found_stamp || now.found_run == before.run)
}

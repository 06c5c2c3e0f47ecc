//! What must be checked and written before an assembled array serves anyone.

use uuid::Uuid;

use super::Assembled;
use crate::Role;
use crate::consistency::journal::{Keeping, LastRun, Ring, Space};
use crate::error::{IoError, OpenError};
use crate::format::area::{Area, derive_id};
use crate::format::stamp::Stamp;
use crate::metadata::Edit;
use crate::options::safeguard::{Barrier, Rule};
use crate::options::{Access, Assembly, OpenOptions};
use crate::overlay::Change;
use crate::status::{Health, MemberStatus, Risk};
use crate::write_log::LogStore;

/// Where flushes are free, committing a longer write costs less than copying it to the log.
const LONGEST_MEMORY_WRITE_BYTES: u64 = 256 << 10;

/// What assembly has found to be due.
pub(super) struct Recovery {
    pub is_dirty: bool,
    /// Whether some superblock or area header must be rewritten before any other write.
    pub needs_levelling: bool,
    pub has_rescued: bool,
    /// Whether the journal's records are ours, and the last word on their blocks.
    pub is_journal_valid: bool,
    /// Whether the last window of a reshape must be taken from the slots.
    pub is_in_slots: bool,
    pub write_log: WriteLog,
    /// What the commit log holds, unless the superblocks say that it is empty.
    pub logged: Option<Vec<Change>>,
}

pub(super) enum WriteLog {
    /// The array has no journal, or goes on with the cache and the log that it had.
    Unneeded,
    New(Uuid),
    /// A killed process has left acknowledged writes in it.
    Inherited(Ring),
}

fn store(options: &OpenOptions) -> Option<&dyn LogStore> {
    options.write_log.as_deref().filter(|_| Rule::WriteLog.is_kept(options))
}

/// A new epoch gives a new name, so no log outlives another program's writes.
pub(super) fn log_name(area: &Area, stamp: &Stamp) -> Uuid {
    Uuid::from_u64_pair(derive_id(stamp.array_uuid, [area.epoch, 0, 0]), stamp.run)
}

/// The log of the run that left `latest`, if it holds anything.
pub(super) fn inherited_log(
    options: &OpenOptions,
    area: &Area,
    latest: &Stamp,
) -> Result<Option<Ring>, OpenError> {
    let Some(store) = store(options) else { return Ok(None) };
    let memory = store.open(log_name(area, latest));
    let memory = memory.map_err(|error| OpenError::WriteLog(error.to_string()))?;
    Ok(memory.and_then(|memory| Ring::take_over(memory, latest.number)))
}

impl Assembled {
    /// Refuses an array that cannot be served, or only at a risk that has not been accepted.
    pub(crate) fn check(&self) -> Result<(), OpenError> {
        let (members, risks) = (self.volume.members(), &self.description.risks);
        let roster = members.roster();
        let is_salvage = members.options.is_salvage() && roster.working().next().is_some();
        if roster.health() == Health::Failed && !risks.iter().any(Risk::is_rescue) && !is_salvage {
            let is_missing = |role: &Role| !roster.seats[role.0].members().any(|m| m.is_complete());
            let missing = (0..roster.seats.len()).map(Role).filter(is_missing).collect();
            let explain =
                |o: &MemberStatus| Some(format!("{}: {}", o.path.as_ref()?, o.reason.as_ref()?));
            let left_out = roster.outsiders.iter().filter_map(explain).collect();
            return Err(OpenError::TooFewMembers { missing, left_out });
        } else if !risks.is_empty() && members.options.assembly == Assembly::Safe {
            return Err(OpenError::NeedsForce(risks.clone()));
        }
        Ok(())
    }

    /// Brings the metadata into line, replays the journal, and takes over the commit log and
    /// then the write log, whose writes are the later.
    pub(crate) async fn recover(&mut self) -> Result<(), IoError> {
        let Recovery { is_dirty, needs_levelling, has_rescued, is_journal_valid, .. } =
            self.recovery;
        let volume = &self.volume;
        let members = volume.members();
        if members.options.access == Access::ReadWrite
            && let Some(mut editor) = volume.edit_metadata().await
        {
            let roster = members.roster();
            if Barrier::Inherited.is_kept(&members.options) {
                members.flush(&roster.working().collect::<Vec<_>>()).await?;
            }
            if has_rescued {
                editor.level_as_seated().await?;
            } else if needs_levelling {
                editor.level().await?;
            }
            // Recovery writes, so whoever is absent becomes stale now and not at the first write.
            let is_writing =
                is_dirty || self.recovery.is_in_slots || volume.stripes.trust.needs_resync();
            // A clean array gets its stamps with the update that marks it dirty.
            let lacks_stamp = is_dirty
                && roster.working().any(|m| m.stamp() == 0 && editor.stored().label(m).has_area);
            if is_writing && editor.has_unlisted_loss() || lacks_stamp {
                editor.apply(Edit::DropLost).await?;
            }
            if volume.journal.is_none() && self.recovery.logged.is_some() {
                editor.apply(Edit::LogLap(None)).await?;
            }
            editor.void_partial_parity_logs().await?;
        } else if members.options.access == Access::ReadWrite
            && let Some(metadata) = volume.dormant_metadata.as_ref().filter(|_| needs_levelling)
        {
            metadata.lock(members).await.level().await?;
        }
        if let Some(seam) = volume.seam.as_ref().filter(|_| self.recovery.is_in_slots) {
            Box::pin(volume.replay_slots(seam)).await?;
        }
        let last_run = match is_dirty && is_journal_valid {
            false => LastRun::Clean,
            true if self.description.found_run == 0 => LastRun::UnstampedCrash,
            true => LastRun::Crash,
        };
        volume.recover_journal(last_run).await?;
        volume.settle_losses().await?;
        if let Some(journal) = &volume.journal {
            journal.cache.use_log(journal.log.as_ref().map_or(0, Space::lap_bytes));
            self.recovery
                .logged
                .take()
                .into_iter()
                .for_each(|changes| journal.cache.inherit_log(changes));
        }
        self.start_write_log();
        Ok(())
    }

    fn start_write_log(&mut self) {
        let (volume, options) = (&self.volume, &self.volume.members().options);
        let Some(journal) = &volume.journal else { return };
        let longest_bytes = if volume.members().roster().is_in_memory() {
            LONGEST_MEMORY_WRITE_BYTES
        } else {
            u64::MAX
        };
        let keeping = |ring: Option<Ring>| match ring {
            Some(ring) if options.access == Access::ReadWrite => {
                Keeping::Log { ring, is_named: false, longest_bytes }
            }
            _ => Keeping::Nowhere,
        };
        match std::mem::replace(&mut self.recovery.write_log, WriteLog::Unneeded) {
            WriteLog::New(name) if options.access == Access::ReadWrite => {
                let Some(store) = store(options) else { return };
                let memory = store.create(name, Ring::size_bytes(options.write_cache_bytes));
                journal.cache.start(keeping(memory.and_then(Ring::create)), Vec::new());
            }
            WriteLog::Inherited(ring) => {
                let changes = ring.changes(volume.size_bytes());
                if ring.has_loss() || changes.is_none() {
                    volume.losses.record(IoError::WritesLost);
                }
                let writes = changes.as_ref().map(Vec::len);
                tracing::info!(writes, "taking over the writes that the last process acknowledged");
                let ring = if changes.is_some() { ring } else { ring.emptied() };
                journal.cache.start(keeping(Some(ring)), changes.unwrap_or_default());
            }
            WriteLog::New(_) | WriteLog::Unneeded => {}
        }
    }
}

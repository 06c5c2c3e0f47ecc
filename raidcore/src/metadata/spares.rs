//! The metadata of disks that hold no role: spares, and members that have left.

use std::cmp::Reverse;
use std::sync::Arc;

use super::{Editor, Label};
use crate::Payload;
use crate::disk::Durability;
use crate::error::IoError;
use crate::format::BLOCK_BYTES;
use crate::format::space::room_bytes;
use crate::format::superblock::{MAX_TABLE_ENTRIES, SPARE, Superblock, TABLE_ENTRIES, feature};
use crate::member::{Member, Roster};
use crate::options::safeguard::Rule;
use crate::overlay::Change;

/// A number for a member in md's table of roles: `wanted` if nobody has it, and otherwise one
/// never used if possible, since a faulty entry is evidence.
pub(crate) fn free_number(roster: &Roster, array: &Superblock, wanted: Option<u32>) -> u32 {
    let is_free = |number: &u32| {
        (*number as usize) < MAX_TABLE_ENTRIES
            && roster.everyone().all(|member| u32::from(member.number) != *number)
    };
    let entry = |number: u32| array.roles.get(number as usize).copied().unwrap_or(SPARE);
    let rank = |number: &u32| (*number as usize >= TABLE_ENTRIES, Reverse(entry(*number)));
    let numbers = 0..(TABLE_ENTRIES + roster.everyone().count()) as u32;
    wanted.filter(is_free).or_else(|| numbers.filter(is_free).min_by_key(rank)).unwrap_or(0)
}

impl Editor<'_> {
    /// Puts a disk among the spares, where deadlines look for it. No table counts on a spare, so
    /// this needs no update.
    pub(crate) fn admit(&mut self, spare: &Arc<Member>, label: Label) {
        self.state.stored.labels.insert(spare.number, label);
        self.edit_roster(|roster| {
            roster.forget(spare.name());
            roster.spares.push(spare.clone());
        });
    }

    /// Lets go of the spare or outsider called `name`.
    pub(crate) fn forget(&mut self, name: &str) {
        self.state.stored.notes.newcomers.retain(|newcomer| newcomer.path != name);
        self.edit_roster(|roster| roster.forget(name));
    }

    pub(crate) fn drop_failed_spares(&mut self) {
        self.edit_roster(|roster| *roster = roster.without_failed_spares());
    }

    fn edit_roster(&mut self, edit: impl FnOnce(&mut Roster)) {
        let mut roster = Roster::clone(&self.members.roster());
        edit(&mut roster);
        self.members.set_roster(&mut self.state.key, roster);
    }

    /// Writes the superblock of a spare. Updates leave spares out, as md allows.
    pub(crate) async fn store_spare(&mut self, spare: &Arc<Member>) -> Result<(), IoError> {
        let (mut next, number) = (self.stored().clone(), usize::from(spare.number));
        next.offer_capacity(spare);
        // Nothing would tell it when the log or the slots are empty again, and Linux would go on refusing it.
        next.superblock.log_lap = None;
        // mdadm demands the array's shape of it, but its data area has no need to move.
        if let Some(reshape) = &mut next.superblock.reshape {
            (reshape.is_in_slots, reshape.shift_sectors) = (false, 0);
        }
        let roles = &mut next.superblock.roles;
        roles.resize(roles.len().max(number + 1), SPARE);
        roles[number] = SPARE;
        let mut label = next.label(spare).clone();
        label.has_current_bitmap = false;
        let writes = label.update(&next, false);
        for step in [writes.supports, vec![writes.superblock]] {
            let step = step.into_iter().map(|write| (spare, write)).collect();
            self.members.write_raw(step, Durability::Stable).await?;
        }
        (label.unwritten_bad_blocks, label.superblock.reshape) = (None, None);
        *self.state.stored.label_mut(spare) = label;
        Ok(())
    }

    /// Marks a member that has been dropped on purpose, so that it never passes for the array.
    pub(crate) async fn bury(&mut self, member: &Arc<Member>) {
        assert!(self.members.roster().role_of(member).is_none(), "its loss is stored first");
        let mut label = self.stored().label(member).clone();
        label.superblock.is_retired = true;
        if label.is_complete()
            && Rule::Tombstone.is_kept(&self.members.options)
            && (member.is_stalled()
                || !self.members.write_to_dropped(member, label.superblock_write()).await)
        {
            tracing::warn!(member = ?member.name(), "could not mark it as retired; do not start the array from it");
        }
    }

    /// We do not keep md's partial parity log, so Linux must not replay an old one after our crash.
    pub(crate) async fn void_partial_parity_logs(&mut self) -> Result<(), IoError> {
        let roster = self.members.roster();
        let void = |member: &Arc<Member>| {
            let superblock = &self.stored().label(member).superblock;
            let offset = superblock.offset_of((superblock.bitmap_offset as i16).into())?;
            let has_log = superblock.has(feature::PARTIAL_PARITY_LOG)
                && room_bytes(superblock, member.disk().info().size_bytes, offset) >= BLOCK_BYTES;
            has_log.then(|| Change::data(offset, Payload::zeros(BLOCK_BYTES as usize)))
        };
        let writes = roster.working().filter_map(|member| Some((member, void(member)?))).collect();
        self.members.write_raw(writes, Durability::Stable).await.map(drop)
    }
}

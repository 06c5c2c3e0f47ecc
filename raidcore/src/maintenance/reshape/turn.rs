//! The updates of the superblocks that begin and end a reshape.
//!
//! They are made with no request under way, and the members are assembled afresh after each.

use std::pin::pin;
use std::time::Duration;

use super::design::{Design, design};
use super::{NOT_READY, parts, sift};
use crate::SECTOR_BYTES;
use crate::assembly::reshape::layout_on;
use crate::consistency::Idle;
use crate::error::ManageError;
use crate::format::superblock::{Side, Superblock};
use crate::maintenance::Maintenance;
use crate::maintenance::grow::grown_bitmap;
use crate::member::Roster;
use crate::metadata::{Edit, Editor, Relabel, Stored};
use crate::options::Reshape;

const LONGEST_TURN_WAIT: Duration = Duration::from_secs(2);

/// A change of the array's shape in its superblocks.
pub(crate) enum Turn {
    /// All that it adds are spares.
    Begin(Reshape),
    End,
}

impl Maintenance {
    /// Stores `turn`. No request may be under way. If it writes anything of the new shape, it leaves
    /// the members suspended.
    pub(crate) async fn take_turn(&self, turn: &Turn) -> Result<(), ManageError> {
        let (volume, members) = (&self.volume, self.members());
        let metadata = volume.any_metadata().expect("the plan has found metadata");
        if matches!(turn, Turn::Begin(_)) && self.next_rebuild().is_some() {
            return Err(NOT_READY);
        }
        // Clients are waiting, and a scrub may have begun since the last was cancelled.
        let no_sweep = members.runtime.timeout(LONGEST_TURN_WAIT, pin!(self.turn.lock())).await;
        let _no_sweep = no_sweep.ok_or(ManageError::Busy("other work has begun meanwhile"))?;
        self.check_writable()?;
        volume.seam.as_ref().map_or(Ok(()), |seam| seam.check_settled())?;
        volume.empty_journal().await?;
        volume.sweep_intent(Idle::Now).await?;
        let _no_intent_sweep = volume.intent.hold_sweeps().await;
        let mut editor = metadata.lock(members).await;
        if editor.has_unlisted_loss() {
            editor.apply(Edit::DropLost).await?;
        }
        let roster = Roster::clone(&members.roster());
        let relabel = match turn {
            Turn::Begin(request) => self.beginning(&mut editor, &roster, request).await?,
            Turn::End => ending(editor.stored(), &roster)?,
        };
        let outcome = editor.apply(Edit::Relabel(Box::new(relabel))).await;
        for spare in members.roster().spares.iter().filter(|_| outcome.is_ok()) {
            // Only mdadm minds a spare of the old shape.
            let _ = editor.store_spare(spare).await;
        }
        members.suspend();
        Ok(outcome?)
    }

    async fn beginning(
        &self,
        editor: &mut Editor<'_>,
        roster: &Roster,
        request: &Reshape,
    ) -> Result<Relabel, ManageError> {
        self.check_ready(roster, request)?;
        let spares = Self::spares_of(roster, request, roster.layout.member_bytes())?;
        for spare in &spares {
            // Then it is only one event behind, should a crash keep the update from it.
            editor.store_spare(spare).await?;
        }
        let stored = editor.stored();
        let design = design(stored, &roster.layout, request, &parts(stored, roster, &spares))
            .map_err(ManageError::Unreshapable)?;
        let plan = self.describe(roster, &design, request)?;
        if !plan.leaving.is_empty() || roster.everyone().any(|member| !member.is_working()) {
            return Err(NOT_READY);
        }
        let Design { superblock, course, .. } = design;
        let layout = layout_on(&superblock, Side::Wide).map_err(ManageError::Unreshapable)?;
        let (mut holders, _) = sift(roster, layout.geometry().members);
        holders.extend(spares.into_iter().map(Some));
        holders.resize(layout.geometry().members, None);
        let bitmap = match &course {
            _ if superblock.level == 1 => stored.bitmap.clone(),
            Some(course)
                if course.old.member_bytes() > layout.member_bytes()
                    && layout.geometry().level.has_parity() =>
            {
                grown_bitmap(stored, roster, &course.old)?
            }
            _ => grown_bitmap(stored, roster, &layout)?,
        };
        let former_roles =
            course.as_ref().map_or(holders.len(), |course| course.old.geometry().members);
        Ok(Relabel { superblock, layout, holders, former_roles, bitmap })
    }
}

fn ending(stored: &Stored, roster: &Roster) -> Result<Relabel, ManageError> {
    let array = &stored.superblock;
    let mut superblock = array.on(array.reshape.expect("a reshape is under way").new_side());
    if array.is_raid0_in_reshape() {
        superblock =
            Superblock { level: 0, layout: 0, raid_disks: superblock.raid_disks - 1, ..superblock };
    }
    let layout = layout_on(&superblock, Side::Wide).map_err(ManageError::Unreshapable)?;
    superblock.used_sectors = layout.member_bytes() / SECTOR_BYTES;
    let holders =
        roster.seats[..layout.geometry().members].iter().map(|seat| seat.holder.clone()).collect();
    Ok(Relabel { superblock, layout, holders, former_roles: 0, bitmap: stored.bitmap.clone() })
}

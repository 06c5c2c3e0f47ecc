//! Extending the array over room that all its members have.
//!
//! The new room is zeroed and flushed first, which makes its redundancy and checksums right. One
//! superblock update then publishes the size, so a crash leaves the old array or the new one.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::Maintenance;
use crate::SECTOR_BYTES;
use crate::assembly::enrol::slack_bytes;
use crate::consistency::Idle;
use crate::disk::{Durability, Provision};
use crate::error::ManageError;
use crate::format::bitmap::{Bitmap, default_region_bytes};
use crate::format::space::bitmap_room_bytes;
use crate::layout::Layout;
use crate::member::{ALL_STRIPES, Member, Roster, TableUpdate, Writes};
use crate::metadata::{Edit, Metadata, Stored};
use crate::options::safeguard::{Barrier, Rule};
use crate::overlay::Change;
use crate::ranges::intersection;
use crate::status::{Health, Progress, Task};
use crate::stripe::{Mode, Span, bitmap_covered_bytes};

const NOT_READY: ManageError =
    ManageError::Busy("only a healthy array with no other work can grow");

fn room_bytes(member: &Member) -> u64 {
    member.capacity_bytes.saturating_sub(slack_bytes(member.disk())).min(member.usable_bytes())
}

/// A blank bitmap for `layout`, if the array has one.
pub(super) fn grown_bitmap(
    stored: &Stored,
    roster: &Roster,
    layout: &Layout,
) -> Result<Option<Bitmap>, ManageError> {
    let Some(old) = &stored.bitmap else { return Ok(None) };
    let room = |m: &Arc<Member>| {
        bitmap_room_bytes(&stored.label(m).superblock, m.disk().info().size_bytes)
    };
    let room_bytes = roster.working().map(room).min().unwrap_or(SECTOR_BYTES);
    let covered_bytes = bitmap_covered_bytes(layout);
    let region_bytes = default_region_bytes(covered_bytes, room_bytes).max(old.bits.region_bytes);
    if region_bytes > 1 << 31 {
        return Err(ManageError::Busy("the members have no room for a bitmap of that size"));
    }
    let events = stored.superblock.events + 1;
    let mut new = Bitmap::new(old.header.array_uuid, events, covered_bytes, region_bytes);
    new.header.reserved_sectors = old.header.reserved_sectors;
    Ok(Some(new))
}

impl Maintenance {
    /// Returns the new size.
    pub(crate) async fn grow(&self) -> Result<u64, ManageError> {
        let metadata = self.manageable()?;
        self.check_one_layout()?;
        if self.has_repairs_due() || self.scrubs.is_sweeping.load(SeqCst) {
            return Err(NOT_READY);
        }
        let _turn = self.turn.lock().await;
        let before = Roster::clone(&self.members().roster());
        self.check_unchanged(&before)?;
        let smallest = before.working().min_by_key(|member| room_bytes(member)).ok_or(NOT_READY)?;
        let geometry = *before.layout.geometry();
        let layout = Layout::of(
            before.layout.shape(),
            room_bytes(smallest) / geometry.chunk_bytes * geometry.chunk_bytes,
        );
        let layout = layout.ok().filter(|layout| layout.size_bytes() > before.layout.size_bytes());
        let layout = layout.ok_or_else(|| ManageError::NoRoom(smallest.name().to_owned()))?;

        self.grow_to(metadata, &before, layout).await
    }

    /// The caller has the turn to sweep.
    pub(super) async fn grow_to(
        &self,
        metadata: &Metadata,
        before: &Roster,
        layout: Layout,
    ) -> Result<u64, ManageError> {
        let zeroed = self.zero_new_room(before, &layout).await;
        *self.progress.lock() = None;
        zeroed?;
        self.publish(metadata, before, layout).await
    }

    /// Refuses unless the members of `before`, and no others, are all complete and in sync.
    fn check_unchanged(&self, before: &Roster) -> Result<(), ManageError> {
        let roster = self.members().roster();
        let is_ready = roster.health() == Health::Healthy
            && !self.volume.stripes.trust.needs_resync()
            && before.seated().all(|(_, member)| member.is_complete())
            && roster.seated().count() == roster.seats.len();
        if is_ready { Ok(self.check_writable()?) } else { Err(NOT_READY) }
    }

    async fn zero_new_room(&self, roster: &Roster, layout: &Layout) -> Result<(), ManageError> {
        let members = self.members();
        let first_byte =
            roster.seated().map(|(role, _)| roster.layout.bytes_below(role, ALL_STRIPES)).min();
        let (new_room, started) =
            (first_byte.unwrap_or(0)..layout.member_bytes(), members.runtime.now());
        let mut step = new_room.start..new_room.start;
        while step.end < new_room.end {
            let step_bytes = roster.working().map(|member| member.zero_step_bytes()).min();
            step = step.end..new_room.end.min(step.end + step_bytes.ok_or(NOT_READY)?);
            self.check_unchanged(roster)?;
            let mut zeros = Writes::default();
            for (role, member) in roster.seated() {
                let range =
                    intersection(&step, &(roster.layout.bytes_below(role, ALL_STRIPES)..u64::MAX));
                if !range.is_empty() {
                    zeros.push_to(member, role.0, Change::zeros(range, Provision::Release));
                }
            }
            members.prepare(&mut zeros).await?;
            members.write(&zeros, Durability::Cached, TableUpdate::Now).await?;
            let done_bytes = step.end - new_room.start;
            *self.progress.lock() = Some(Progress {
                task: Task::Resync,
                is_reshape: false,
                done_bytes,
                total_bytes: new_room.end - new_room.start,
                bytes_per_second: done_bytes as f64
                    / (members.runtime.now() - started).as_secs_f64().max(1e-3),
            });
            members.runtime.yield_now().await;
        }
        Ok(())
    }

    /// The bitmap may need larger regions, so it changes while the array is idle and clean.
    async fn publish(
        &self,
        metadata: &Metadata,
        before: &Roster,
        layout: Layout,
    ) -> Result<u64, ManageError> {
        let members = self.members();
        let _locked =
            self.volume.stripes.locks.lock(Mode::Exclusive, [Span::whole(0..ALL_STRIPES)]).await;
        let _paused = self.volume.pause_journal().await?;
        self.volume.flush_members(Barrier::Idle).await?;
        self.volume.sweep_intent(Idle::Now).await?;
        let no_sweep = self.volume.intent.hold_sweeps().await;
        let mut editor = metadata.lock(members).await;
        self.check_unchanged(before)?;

        // Linux refuses a member that is one update behind if it claims less room than the size.
        editor.apply(Edit::OfferCapacity).await?;
        self.check_unchanged(before)?;

        let (bitmap, size_bytes) =
            (grown_bitmap(editor.stored(), before, &layout)?, layout.size_bytes());
        let outcome = editor.apply(Edit::Grow { layout, bitmap }).await;
        self.volume.intent.reset(&no_sweep, &editor);
        outcome?;
        tracing::info!(size_bytes, "the array has grown");
        let roster = members.roster();
        let fits = |spare: &&Arc<Member>| spare.usable_bytes() >= roster.layout.member_bytes();
        for spare in
            roster.spares.iter().filter(fits).filter(|_| Rule::StoreFirst.is_kept(&members.options))
        {
            editor.store_spare(spare).await?;
        }
        Ok(size_bytes)
    }
}

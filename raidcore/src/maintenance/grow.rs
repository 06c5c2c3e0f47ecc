//! Extending the array over room that all its members have.
//!
//! The new room is zeroed and flushed first, which makes its redundancy and checksums right. One
//! superblock update then publishes the size, so a crash leaves the old array or the new one.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::Keeper;
use crate::SECTOR_BYTES;
use crate::array::{Health, IoError, ManageError, Progress, Task};
use crate::assembly::enrol::slack_bytes;
use crate::assembly::{bitmap_room_bytes, capacity_bytes};
use crate::consistency::{Barrier, Idle, Metadata, Regions};
use crate::disk::{Durability, Provision};
use crate::format::bitmap::{Bitmap, default_region_bytes};
use crate::layout::Layout;
use crate::member::{ALL_STRIPES, Member, Roster, TableUpdate, Writes};
use crate::overlay::{Change, cut, intersection};
use crate::stripe::{Mode, Span, bitmap_covered_bytes};

const NOT_READY: ManageError =
    ManageError::Busy("only a healthy array with no other work can grow");

fn own_capacity_bytes(member: &Member) -> u64 {
    capacity_bytes(&member.label.lock().superblock, member.disk().info().size_bytes)
}

fn room_bytes(member: &Member) -> u64 {
    let checked_bytes = member.checksums.as_ref().map_or(u64::MAX, |table| table.covered_bytes());
    own_capacity_bytes(member).saturating_sub(slack_bytes(member.disk())).min(checked_bytes)
}

impl Keeper {
    /// Returns the new size.
    pub async fn grow(&self) -> Result<u64, ManageError> {
        let metadata = self.manageable()?;
        if self.has_repairs_due() || self.is_scrubbing.load(SeqCst) {
            return Err(NOT_READY);
        }
        let _turn = self.turn.lock().await;
        let before = Roster::clone(&self.members().roster());
        self.check_unchanged(&before)?;
        let smallest = before.working().min_by_key(|member| room_bytes(member)).ok_or(NOT_READY)?;
        let geometry = *before.layout.geometry();
        let layout = Layout::new(
            geometry,
            room_bytes(smallest) / geometry.chunk_bytes * geometry.chunk_bytes,
        );
        let layout = layout.ok().filter(|layout| layout.size_bytes() > before.layout.size_bytes());
        let layout = layout.ok_or_else(|| ManageError::NoRoom(smallest.name().to_owned()))?;

        let zeroed = self.zero_new_room(&before, &layout).await;
        *self.progress.lock() = None;
        zeroed?;
        self.publish(metadata, &before, layout).await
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
        let step_bytes =
            roster.working().map(|member| member.zero_step_bytes()).min().unwrap_or(SECTOR_BYTES);
        let first_byte =
            roster.seated().map(|(role, _)| roster.layout.bytes_below(role, ALL_STRIPES)).min();
        let (new_room, started) =
            (first_byte.unwrap_or(0)..layout.member_bytes(), members.runtime.now());
        for step in cut(new_room.clone(), step_bytes) {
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
        let _paused = self.volume.pause_journal().await?;
        let _locked =
            self.volume.stripes.locks.lock(Mode::Exclusive, [Span::whole(0..ALL_STRIPES)]).await;
        self.volume.flush_members(Barrier::Idle).await?;
        self.volume.sweep_intent(Idle::Now).await?;
        let _no_sweep = metadata.sweep_turn.lock().await;
        let mut state = metadata.lock().await;
        self.check_unchanged(before)?;

        // Linux refuses a member that is one update behind if it claims less room than the size.
        for member in before.working() {
            let data_sectors = own_capacity_bytes(member) / SECTOR_BYTES;
            member.label.lock().superblock.data_sectors = data_sectors;
        }
        state.commit(members).await?;
        self.check_unchanged(before)?;

        let events = state.superblock.events;
        if let Some(old) = &mut state.bitmap {
            let room = |m: &Arc<Member>| {
                bitmap_room_bytes(&m.label.lock().superblock, m.disk().info().size_bytes)
            };
            let room_bytes = before.working().map(room).min().unwrap_or(SECTOR_BYTES);
            let covered_bytes = bitmap_covered_bytes(&layout);
            let region_bytes =
                default_region_bytes(covered_bytes, room_bytes).max(old.bits.region_bytes);
            if region_bytes > 1 << 31 {
                return Err(ManageError::Busy(
                    "the members have no room for a bitmap of that size",
                ));
            }
            let mut new =
                Bitmap::new(old.header.array_uuid, events + 1, covered_bytes, region_bytes);
            new.header.reserved_sectors = old.header.reserved_sectors;
            *old = new;
            metadata.regions.store(Arc::new(Regions::new(Some(&old.bits))));
            before.working().for_each(|member| member.label.lock().has_current_bitmap = false);
        }
        state.superblock.used_sectors = layout.member_bytes() / SECTOR_BYTES;
        let size_bytes = layout.size_bytes();
        // No client can write to the new room yet, since we hold the lock on every stripe.
        members.set_roster(Roster { layout: Arc::new(layout), ..Roster::clone(&members.roster()) });
        let outcome: Result<(), IoError> = state.commit(members).await;
        tracing::info!(size_bytes, "the array has grown");
        Ok(outcome.map(|()| size_bytes)?)
    }
}

//! Keeping a window aside while it is written over its own source.
//!
//! Each member's slot takes that member's share, parity included, so the slots are as redundant
//! as the array. The superblocks say when they count.

use std::ops::Range;
use std::sync::Arc;

use futures_util::future::join_all;

use super::{Seam, Volume};
use crate::Role;
use crate::disk::{DiskError, Durability};
use crate::error::IoError;
use crate::format::BLOCK_BYTES;
use crate::format::slot::{self, Owner, Share};
use crate::format::space::slot_room;
use crate::layout::Course;
use crate::member::{Failure, Member, Places, RawWrites, Roster, TableUpdate, Write, Writes};
use crate::metadata::{Edit, Stored};
use crate::options::Access;
use crate::options::safeguard::{Barrier, Rule};
use crate::overlay::Change;

/// A larger slot would only keep clients waiting for longer.
fn most_slot_bytes(course: &Course) -> u64 {
    course.least_room_bytes().max(16 << 20)
}

/// Where the slots lie.
pub(crate) struct Slots {
    array_uuid: uuid::Uuid,
    /// By member number, on the member itself.
    rooms: Vec<(u16, Range<u64>)>,
    /// The first added member. Where the others have no room, all slots are at its end.
    host: Option<Role>,
}

impl Slots {
    pub(crate) fn new(stored: &Stored, roster: &Roster, course: &Course) -> Self {
        let bitmap_bytes = stored.bitmap.as_ref().map_or(0, |bitmap| bitmap.whole().end);
        let room = |(_, member): (Role, &Arc<Member>)| {
            let label = stored.label(member);
            let plan = stored.area.filter(|_| label.has_area).map(|area| area.plan);
            (
                member.number,
                slot_room(&label.superblock, member.disk().info().size_bytes, plan, bitmap_bytes),
            )
        };
        // A RAID 0's first new member takes the role that the old layout has for parity.
        let first_added =
            course.old.geometry().members - usize::from(stored.superblock.is_raid0_in_reshape());
        Self {
            array_uuid: stored.superblock.array_uuid,
            rooms: roster.seated().map(room).collect(),
            host: Self::fit_on_new_disk(course).then_some(Role(first_added)),
        }
    }

    /// Whether a window of the least size fits in `room`.
    pub(crate) fn suffices(room: &Range<u64>, course: &Course) -> bool {
        room.end - room.start >= course.least_room_bytes() + BLOCK_BYTES
    }

    /// Whether all slots fit on an added member, beyond the rows that are written before the layouts
    /// have drawn apart.
    pub(crate) fn fit_on_new_disk(course: &Course) -> bool {
        let all_bytes =
            course.new.geometry().members as u64 * (course.least_room_bytes() + BLOCK_BYTES);
        course.draws_apart() && 3 * all_bytes <= course.new.member_bytes()
    }

    /// The disk and the place of the slot of `member`, which has `role`.
    fn place<'r>(
        &self,
        roster: &'r Roster,
        course: &Course,
        role: Role,
        member: &'r Arc<Member>,
    ) -> Option<(&'r Arc<Member>, Range<u64>)> {
        let (_, room) = self.rooms.iter().find(|(number, _)| *number == member.number)?;
        if Self::suffices(room, course) {
            return Some((member, room.clone()));
        }
        let host =
            roster.seats.get(self.host?.0)?.holder.as_ref().filter(|host| host.is_working())?;
        let slot_bytes = course.least_room_bytes() + BLOCK_BYTES;
        let end = course.new.member_bytes() - role.0 as u64 * slot_bytes;
        Some((host, host.on_disk(&(end - slot_bytes..end))))
    }
}

impl Seam {
    fn owner(&self, position: u64, role: Role) -> Owner {
        Owner { array_uuid: self.slots.array_uuid, position, role }
    }

    /// The most of each member that the slots hold. `roster` is of the new layout.
    pub(crate) fn slot_bytes(&self, roster: &Roster) -> u64 {
        let working = roster.seated().filter(|(_, member)| member.is_working());
        let places =
            working.map(|(role, member)| self.slots.place(roster, &self.course, role, member));
        let capacities =
            places.map(|place| place.map_or(0, |(_, room)| room.end - room.start - BLOCK_BYTES));
        capacities.min().unwrap_or(0).min(most_slot_bytes(&self.course))
    }
}

impl Volume {
    /// Writes to the slots the prepared `writes` of the window that ends at `position`.
    pub(crate) async fn fill_slots(
        &self,
        seam: &Seam,
        roster: &Roster,
        writes: &Writes<'_>,
        lost: &Places<'_>,
        position: u64,
    ) -> Result<(), IoError> {
        let mut slots = RawWrites::new();
        for (role, member) in roster.seated().filter(|(_, member)| member.is_working()) {
            let own = writes.0.iter().filter(|write| Arc::ptr_eq(write.member, member));
            let lost = lost.iter().filter(|(holder, _)| Arc::ptr_eq(holder, member));
            let share = Share {
                changes: own.map(|write| write.change.clone()).collect(),
                lost: lost.map(|(_, range)| range.clone()).collect(),
            };
            let stored =
                slot::encode(seam.owner(position, role), &share).ok_or(IoError::Unrecoverable)?;
            let (host, room) =
                seam.slots.place(roster, &seam.course, role, member).ok_or(IoError::Stalled)?;
            assert!(stored.len() as u64 <= room.end - room.start, "the window fits its slots");
            slots.push((host, Change::data(room.end - stored.len() as u64, stored)));
        }
        slots.retain(|_| Rule::Slots.is_kept(&self.members().options));
        let results = self.members().try_write(&slots, Durability::Cached).await?;
        if results.iter().any(|result| matches!(result, Err(DiskError::NoSpace))) {
            self.members().note_refusal();
            return Err(IoError::NoSpace);
        }
        Ok(())
    }

    /// Makes a window durable in place, and then lets go of the slots that hold it.
    pub(crate) async fn empty_slots(
        &self,
        writes: &Writes<'_>,
        lost: &Places<'_>,
        position: u64,
    ) -> Result<(), IoError> {
        let members = self.members();
        let outcome = async {
            members.write(writes, Durability::Cached, TableUpdate::Now).await?;
            if members.options.access == Access::ReadOnly {
                let unlist = |write: &Write<'_>| {
                    write.member.edit_bad_blocks(|list| {
                        list.remove(&write.member.on_disk(&write.change.range()))
                    })
                };
                writes.0.iter().for_each(unlist);
                return Ok(());
            }
            self.flush_members(Barrier::InPlace).await?;
            self.unlist_rewritten(writes).await?;
            if !lost.is_empty() {
                self.list_as_bad(lost).await?;
            }
            self.store_position(position, false).await
        };
        let outcome = outcome.await;
        // Whatever has been stored, the zeros that stand in for them must not be read.
        lost.iter().for_each(|(member, range)| {
            member.edit_bad_blocks(|list| list.insert(member.on_disk(range)))
        });
        outcome
    }

    /// Has the superblocks say that all up to `position` is in the new layout, or in the slots.
    pub(crate) async fn store_position(
        &self,
        position: u64,
        is_in_slots: bool,
    ) -> Result<(), IoError> {
        let mut editor = self.edit_metadata().await.expect("a reshape has metadata");
        editor.apply(Edit::Advance { position, is_in_slots }).await
    }

    /// Finishes the window that a crash has left in the slots. A member whose slot is damaged may
    /// hold anything there, and is dropped.
    pub(crate) async fn replay_slots(&self, seam: &Seam) -> Result<(), IoError> {
        let (members, stripes) = (self.members(), self.stripes_on(seam.new_side));
        let (roster, mut writes, mut lost) = (stripes.roster(), Writes::default(), Vec::new());
        let reads =
            roster.seated().map(|(role, member)| self.read_slot(seam, &roster, role, member));
        for ((role, member), share) in roster.seated().zip(join_all(reads).await) {
            match share? {
                Some(share) => {
                    share
                        .changes
                        .into_iter()
                        .for_each(|it| writes.push_for(&roster, role, member, it));
                    lost.extend(share.lost.into_iter().map(|range| (member, range)));
                }
                None if Rule::Slots.is_kept(&members.options) => {
                    members.fail(member, Failure::DamagedSlot)
                }
                None => {}
            }
        }
        self.settle_losses().await?;
        members.prepare(&mut writes).await?;
        self.empty_slots(&writes, &lost, seam.position()).await
    }

    async fn read_slot(
        &self,
        seam: &Seam,
        roster: &Roster,
        role: Role,
        member: &Arc<Member>,
    ) -> Result<Option<Share>, IoError> {
        let Some((host, room)) = seam.slots.place(roster, &seam.course, role, member) else {
            return Ok(None);
        };
        let data_end = room.end - BLOCK_BYTES;
        let Some(header) = self.read_evidence(host, data_end..room.end).await? else {
            return Ok(None);
        };
        let data = match slot::data_bytes(&header, seam.owner(seam.position(), role)) {
            Some(0) => Some(bytes::Bytes::new()),
            Some(len) if len <= (data_end - room.start).min(most_slot_bytes(&seam.course)) => {
                self.read_evidence(host, data_end - len..data_end).await?
            }
            _ => None,
        };
        let (granule_bytes, member_bytes) =
            (self.stripes.granule_bytes(), roster.layout.member_bytes());
        Ok(data.and_then(|data| slot::decode(data, &header, granule_bytes, member_bytes)))
    }
}

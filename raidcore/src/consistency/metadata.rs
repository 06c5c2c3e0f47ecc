//! Updating the members' superblocks, and what travels with them.
//!
//! The event count rises by exactly 1, and an update finishes everywhere before the next begins.
//! Assembly accepts a member that is one behind, so a power cut in mid-update loses no member.

use std::ops::Range;
use std::sync::Arc;

use arc_swap::ArcSwap;
use bytes::Bytes;

use super::{Barrier, Regions};
use crate::array::{Access, Health, IoError};
use crate::disk::Durability;
use crate::fair_mutex::{FairGuard, FairMutex};
use crate::format::area::{self, Area};
use crate::format::bitmap::Bitmap;
use crate::format::superblock::{FAULTY, SPARE, Superblock, feature};
use crate::member::{ALL_STRIPES, Label, Member, Members, RawWrites, Roster};
use crate::overlay::Change;
use crate::{Role, SECTOR_BYTES};

pub(crate) struct Metadata {
    state: FairMutex<State>,
    /// What the disks said after the last update, for readers that must not wait.
    recorded: Arc<parking_lot::Mutex<Recorded>>,
    pub(crate) regions: ArcSwap<Regions>,
    pub(crate) sweep_turn: FairMutex<()>,
}

#[derive(Clone, Copy)]
pub(crate) struct Recorded {
    pub resync_sector: u64,
    pub area: Option<Area>,
}

impl Metadata {
    pub fn new(state: State) -> Self {
        Self {
            regions: ArcSwap::from_pointee(Regions::new(state.bitmap.as_ref().map(|b| &b.bits))),
            recorded: state.recorded.clone(),
            state: FairMutex::new(state),
            sweep_turn: FairMutex::new(()),
        }
    }

    /// Also the right to change the roster. Never wait for a stripe lock while holding it.
    pub async fn lock(&self) -> FairGuard<'_, State> {
        self.state.lock().await
    }

    pub fn recorded(&self) -> Recorded {
        *self.recorded.lock()
    }

    /// Whether our area would still send the next start to the bitmap for a resync.
    pub(super) fn shows_resync(&self) -> bool {
        self.recorded().area.is_some_and(|area| area.has_suspect_parity)
    }
}

/// What the members are to say of the array.
pub(crate) struct State {
    /// Its own fields are some member's, and serve as a pattern for new members.
    pub superblock: Superblock,
    pub bitmap: Option<Bitmap>,
    pub area: Option<Area>,
    /// Whether the journal runs. If not, an unsealed superblock voids any that the area has.
    pub seals: bool,
    /// Whether a role has been empty since assembly and no update of ours has said so.
    pub is_unlisted_vacancy: bool,
    /// Whether the last update ran out of space, and the disks may not say what we do.
    is_unfinished: bool,
    recorded: Arc<parking_lot::Mutex<Recorded>>,
}

fn at(offset: u64, bytes: Vec<u8>) -> Change {
    Change::data(offset, Bytes::from(bytes))
}

impl State {
    pub fn new(
        superblock: Superblock,
        bitmap: Option<Bitmap>,
        area: Option<Area>,
        seals: bool,
    ) -> Self {
        let recorded = Arc::new(Recorded { resync_sector: superblock.resync_sector, area }.into());
        Self {
            superblock,
            bitmap,
            area,
            seals,
            is_unlisted_vacancy: false,
            is_unfinished: false,
            recorded,
        }
    }

    /// Whether the disks say that redundancy is right below exactly `sector`.
    pub fn is_marked(&self, sector: u64) -> bool {
        self.superblock.resync_sector == sector && !self.is_unfinished
    }

    pub async fn mark(&mut self, sector: u64, members: &Members) -> Result<(), IoError> {
        self.superblock.resync_sector = sector;
        self.commit(members).await
    }

    /// Makes every working member say what this state and the roster say, without the members
    /// that have failed. If too few would remain it writes nothing, so that the array can start
    /// again once they are back.
    pub async fn commit(&mut self, members: &Members) -> Result<(), IoError> {
        // A dropped member must end up two behind, or it would still be accepted.
        let mut owed_updates = if self.is_unlisted_vacancy { 2 } else { 1 };
        let mut roster = Roster::clone(&members.roster());
        while owed_updates > 0 || roster.has_unrecorded_loss() {
            if roster.has_unrecorded_loss() {
                owed_updates = 2;
            }
            roster = roster.without_failed();
            if roster.health() == Health::Failed {
                return Err(IoError::Failed);
            } else if members.options.access == Access::ReadOnly {
                break;
            }
            self.list_roles(&roster);
            self.write_update(members, &roster, self.superblock.events + 1).await?;
            owed_updates -= 1;
        }
        self.is_unlisted_vacancy = false;
        members.set_roster(roster);
        Ok(())
    }

    /// Makes all seated members agree, with no new event. A member that is one behind must catch up
    /// like this first, or an interrupted update would leave it two behind.
    pub async fn level(&mut self, members: &Members) -> Result<(), IoError> {
        let roster = members.roster();
        self.write_update(members, &roster, self.superblock.events).await
    }

    pub fn list_roles(&mut self, roster: &Roster) {
        let table = &mut self.superblock.roles;
        let is_role = |entry: &&mut u16| usize::from(**entry) < roster.seats.len();
        table.iter_mut().filter(is_role).for_each(|entry| *entry = FAULTY);
        let seated = roster.seated().map(|(role, member)| (member, role.0 as u16));
        for (member, entry) in seated.chain(roster.spares.iter().map(|spare| (spare, SPARE))) {
            let number = usize::from(member.number());
            table.resize(table.len().max(number + 1), SPARE);
            table[number] = entry;
        }
    }

    /// One update of every seated member, at `events`. Members that fail it are marked so.
    async fn write_update(
        &mut self,
        members: &Members,
        roster: &Roster,
        events: u64,
    ) -> Result<(), IoError> {
        self.is_unfinished = true;
        let updated = crate::format::superblock::timestamp(members.runtime.wall_time());
        let array = Superblock { events, updated, ..self.superblock.clone() };
        if let Some(bitmap) = &mut self.bitmap {
            bitmap.header.events = events;
        }
        // What a superblock refers to goes first. Then members that have only just been given a
        // role: the others' tables must not name one whose own superblock does not say how little
        // it holds.
        let [mut supports, mut newcomers, mut others] = [(); 3].map(|()| RawWrites::new());
        let mut labels = Vec::new();
        for (role, member) in roster.seated() {
            let mut label = member.label.lock().clone();
            let is_replacement =
                roster.seats[role.0].holder.iter().all(|h| !Arc::ptr_eq(h, member));
            label.superblock.set(feature::REPLACEMENT, is_replacement);
            let step = if label.is_newcomer { &mut newcomers } else { &mut others };
            step.push((member, self.relabel(member, &mut label, &array, &mut supports)));
            labels.push((member, label));
        }
        let durability = Barrier::Superblock.durability(&members.options);
        for step in [supports, newcomers, others] {
            if roster.health() == Health::Failed {
                return Err(IoError::Failed);
            }
            members.write_raw(step, durability).await?;
        }
        for (member, label) in labels {
            *member.label.lock() = label;
        }
        (self.superblock, self.is_unfinished) = (array, false);
        *self.recorded.lock() =
            Recorded { resync_sector: self.superblock.resync_sector, area: self.area };
        Ok(())
    }

    /// Writes the superblock of a new spare. Later updates leave spares out, as md allows.
    pub async fn write_spare(&self, members: &Members, spare: &Arc<Member>) -> Result<(), IoError> {
        let mut array = self.superblock.clone();
        let number = usize::from(spare.number());
        array.roles.resize(array.roles.len().max(number + 1), SPARE);
        array.roles[number] = SPARE;
        let (mut label, mut supports) = (spare.label.lock().clone(), RawWrites::new());
        let superblock = self.relabel(spare, &mut label, &array, &mut supports);
        members.write_raw(supports, Durability::Stable).await?;
        members.write_raw([(spare, superblock)].into_iter().collect(), Durability::Stable).await?;
        *spare.label.lock() = label;
        Ok(())
    }

    /// Brings `label` into line with `array`. Returns the write of its superblock, and adds to
    /// `supports` what must be on disk before that.
    fn relabel<'m>(
        &self,
        member: &'m Arc<Member>,
        label: &mut Label,
        array: &Superblock,
        supports: &mut RawWrites<'m>,
    ) -> Change {
        let mut superblock = label.superblock.updated_from(array);
        supports
            .extend(self.bitmap_write(label, Some(0..SECTOR_BYTES)).map(|write| (member, write)));
        if std::mem::take(&mut label.has_unwritten_bad_blocks) {
            supports.extend(bad_log_write(member, &mut superblock).map(|write| (member, write)));
        }
        if let Some(area) = self.area.filter(|_| label.has_area) {
            if self.seals {
                superblock.seal(area.epoch);
            }
            let first = label.header_generation.map_or(0, |generation| generation + 1);
            let last = first.max(1);
            for generation in first..=last {
                let header = area::Header { generation, area, superblock: superblock.clone() };
                supports.push((
                    member,
                    at(area::HEADER_OFFSETS[generation as usize % 2], header.encode()),
                ));
            }
            label.header_generation = Some(last);
        }
        let write = at(superblock.own_sector * SECTOR_BYTES, superblock.encode());
        (label.superblock, label.is_newcomer) = (superblock, false);
        write
    }

    /// The write that brings a member's bitmap up to date, given that `changed` sectors have.
    fn bitmap_write(&self, label: &mut Label, changed: Option<Range<u64>>) -> Option<Change> {
        let bitmap = self.bitmap.as_ref()?;
        let was_current = std::mem::replace(&mut label.has_current_bitmap, true);
        let sectors = if was_current { changed? } else { bitmap.whole() };
        let start = label.superblock.offset_of(label.superblock.bitmap_offset)?;
        Some(at(start + sectors.start, bitmap.encode(&sectors)))
    }

    /// Makes `changed` sectors of the bitmap durable on every seated member.
    pub(super) async fn write_bitmap(
        &mut self,
        members: &Members,
        changed: Option<Range<u64>>,
    ) -> Result<(), IoError> {
        let roster = members.roster();
        let write = |member| {
            Some((
                member,
                self.bitmap_write(
                    &mut Arc::<Member>::as_ref(member).label.lock(),
                    changed.clone(),
                )?,
            ))
        };
        let writes = roster.working().filter_map(write).collect();
        let result = members.write_raw(writes, Barrier::Intent.durability(&members.options)).await;
        if result.is_err() {
            roster.working().for_each(|member| member.label.lock().has_current_bitmap = false);
        }
        result
    }
}

/// Writes a member's bad block list, and makes `superblock` refer to it.
fn bad_log_write(member: &Member, superblock: &mut Superblock) -> Option<Change> {
    let list = member.bad_blocks();
    let mut offset = superblock
        .offset_of(superblock.bad_log_offset)
        .filter(|_| superblock.bad_log_offset != 0)?;
    if let Some(ours) = area::BAD_LOG_OFFSETS.iter().position(|&ours| ours == offset) {
        offset = area::BAD_LOG_OFFSETS[1 - ours];
        superblock.bad_log_offset = (offset / SECTOR_BYTES - superblock.own_sector) as i32;
    }
    superblock.set(feature::BAD_BLOCKS, !list.is_empty());
    Some(at(offset, list.encode(superblock.bad_log_sectors, superblock.bad_log_shift)?))
}

impl Label {
    /// Notes, for the next update, that the member durably holds the stripes below `stripes`.
    pub fn set_filled(&mut self, roster: &Roster, role: Role, stripes: u64) {
        let is_partial = stripes != ALL_STRIPES;
        let bytes = if is_partial { roster.layout.bytes_below(role, stripes) } else { 0 };
        self.superblock.rebuilt_sectors = bytes / SECTOR_BYTES;
        self.superblock.set(feature::PARTLY_REBUILT, is_partial);
        if !is_partial {
            self.superblock.set(feature::REBUILD_FROM_BITMAP, false);
        }
    }
}

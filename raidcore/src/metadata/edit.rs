//! The changes that can be made to the metadata.

use std::sync::Arc;

use super::{Editor, Relabel, Stored};
use crate::error::IoError;
use crate::format::area::Unsynced;
use crate::format::bad_blocks::BadBlocks;
use crate::format::bitmap::Bitmap;
use crate::format::scrub::ScrubRecord;
use crate::format::superblock::feature;
use crate::layout::Layout;
use crate::member::{ALL_STRIPES, Failure, Member, Members, Places, Roster};
use crate::options::safeguard::Rule;
use crate::status::{Newcomer, ScrubReport};
use crate::{Role, SECTOR_BYTES};

/// What a member that is given a role has to be filled with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Filling {
    Everything,
    /// It held the role before, and lacks only what the bitmap marks.
    MarkedRegions,
}

/// What becomes of a member whose bad block list cannot take an edit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Overflow {
    /// It is dropped, as in md, unless the array needs it.
    Drop,
    /// It stays, and the edit is refused.
    Refuse,
}

/// Every edit also drops the members that are absent or have failed.
pub(crate) enum Edit<'a> {
    /// Nothing more.
    DropLost,
    /// Redundancy is right below this sector, in md's words.
    ResyncSector(u64),
    /// Redundancy and checksums are right below this stripe, in ours.
    SyncedStripes(u64),
    /// How far a scrub has come and, if it has just `finished`, with what result.
    Scrub { record: &'a ScrubRecord, finished: Option<ScrubReport> },
    /// The commit log starts with this lap, or is empty.
    LogLap(Option<u64>),
    /// A spare takes `role`, or starts to replace its holder.
    Seat { spare: &'a Arc<Member>, role: Role, filling: Filling },
    /// A member durably holds the stripes below this. With all, it displaces any other holder.
    Filled { member: &'a Arc<Member>, stripes: u64 },
    /// Locked places hold no valid data.
    ListAsBad(&'a Places<'a>, Overflow),
    /// Locked places have been durably rewritten.
    Unlist(&'a Places<'a>, Overflow),
    /// Each member offers all the room that it has.
    OfferCapacity,
    /// The array extends over room that has been zeroed.
    Grow { layout: Layout, bitmap: Option<Bitmap> },
    /// A reshape begins or ends, or a mirror gets another number of copies.
    Relabel(Box<Relabel>),
    /// The data up to a reshape's new position is durable.
    Advance { position: u64, is_in_slots: bool },
}

/// What things will be once an edit is stored.
pub(super) struct Draft {
    pub stored: Stored,
    /// Members that have failed are still in their seats.
    pub roster: Roster,
    /// A member that has been filled to its end, and the holder that it displaces.
    completed: Option<Arc<Member>>,
    displaced: Option<Arc<Member>>,
}

impl Draft {
    pub(crate) fn new(stored: &Stored, members: &Members, edit: Edit<'_>) -> Result<Self, IoError> {
        let roster = Roster::clone(&members.roster());
        let mut draft = Self { stored: stored.clone(), roster, completed: None, displaced: None };
        let (stored, roster) = (&mut draft.stored, &mut draft.roster);
        match edit {
            Edit::DropLost => {}
            Edit::ResyncSector(sector) => stored.superblock.resync_sector = sector,
            Edit::LogLap(lap) => stored.superblock.log_lap = lap,
            Edit::SyncedStripes(stripes) => {
                let area = stored.area.as_mut().expect("only a journal counts in stripes");
                area.synced_stripes = stripes;
                if stripes == ALL_STRIPES {
                    (area.has_suspect_parity, area.unsynced) = (false, Unsynced::Unknown);
                }
            }
            Edit::Scrub { record, finished } => {
                stored.notes.scrub = record.clone();
                stored.area.iter_mut().for_each(|it| it.last_scrub = finished.or(it.last_scrub));
            }
            Edit::Seat { spare, role, filling } => draft.seat(members, spare, role, filling),
            Edit::Filled { member, stripes } => draft.fill(member, stripes),
            Edit::ListAsBad(places, overflow) => {
                draft.edit_lists(members, places, overflow, BadBlocks::insert)?;
            }
            Edit::Unlist(places, overflow) => {
                draft.edit_lists(members, places, overflow, |list, range| list.remove(&range))?;
            }
            Edit::OfferCapacity => roster.working().for_each(|m| stored.offer_capacity(m)),
            Edit::Grow { layout, bitmap } => {
                stored.superblock.used_sectors = layout.member_bytes() / SECTOR_BYTES;
                stored.bitmap = bitmap;
                stored.labels.values_mut().for_each(|label| label.has_current_bitmap = false);
                roster.layout = Arc::new(layout);
            }
            Edit::Relabel(relabel) => draft.relabel(*relabel),
            Edit::Advance { position, is_in_slots } => draft.advance(position, is_in_slots),
        }
        Ok(draft)
    }

    fn seat(&mut self, members: &Members, spare: &Arc<Member>, role: Role, filling: Filling) {
        // A spare is never read or written, so this has no effect until it is seated.
        spare.set_filled_stripes(0);
        self.roster.spares.retain(|other| !Arc::ptr_eq(other, spare));
        let seat = &mut self.roster.seats[role.0];
        let place = if seat.holder.is_none() { &mut seat.holder } else { &mut seat.replacement };
        assert!(place.replace(spare.clone()).is_none(), "role {role} is being replaced already");
        self.stored.note_newcomer(role, spare);
        // The array may have grown since the spare's superblock was written.
        if Rule::StoreFirst.is_kept(&members.options) {
            self.stored.offer_capacity(spare);
        }
        let label = self.stored.label_mut(spare);
        label.set_filled(&self.roster.layout, role, 0);
        label.superblock.set(feature::REBUILD_FROM_BITMAP, filling == Filling::MarkedRegions);
        (label.is_newcomer, label.has_current_bitmap) = (true, false);
    }

    fn fill(&mut self, member: &Arc<Member>, stripes: u64) {
        let Some(role) = self.roster.role_of(member).filter(|_| member.is_working()) else {
            return;
        };
        let label = self.stored.label_mut(member);
        label.set_filled(&self.roster.layout, role, stripes);
        if stripes == ALL_STRIPES {
            let holder = self.roster.seats[role.0].holder.clone();
            self.displaced = holder.filter(|holder| !Arc::ptr_eq(holder, member));
            self.completed = Some(member.clone());
            // Its own superblock must say that it is complete before any other drops the old holder.
            label.is_newcomer = self.displaced.is_some();
        }
    }

    fn edit_lists(
        &mut self,
        members: &Members,
        places: &Places<'_>,
        overflow: Overflow,
        edit: fn(&mut BadBlocks, std::ops::Range<u64>),
    ) -> Result<(), IoError> {
        let places = || places.iter().filter(|(member, _)| member.is_working());
        for (member, range) in places() {
            let list = &mut self.stored.label_mut(member).unwritten_bad_blocks;
            edit(list.get_or_insert_with(|| member.bad_blocks()), member.on_disk(range));
        }
        let mut checked: Option<&Arc<Member>> = None;
        for (member, _) in places() {
            let is_checked = checked.replace(member).is_some_and(|last| Arc::ptr_eq(last, member));
            if is_checked || self.stored.label(member).can_store_bad_blocks() {
                continue;
            } else if overflow == Overflow::Refuse
                || !self.roster.survives(|other| other.number != member.number)
            {
                return Err(IoError::Unrecoverable);
            }
            members.fail(member, Failure::TooManyBadBlocks);
        }
        Ok(())
    }

    /// The roster as the disks are to list it.
    pub(crate) fn listed_roster(&self) -> Roster {
        let mut roster = self.roster.clone();
        for seat in &mut roster.seats {
            seat.holder.take_if(|holder| self.displaced.iter().any(|d| Arc::ptr_eq(d, holder)));
        }
        roster.dropped.extend(self.displaced.iter().map(Arc::downgrade));
        roster.without_failed()
    }

    /// The member that displaces a holder, if one does.
    pub(crate) fn successor(&self) -> Option<Arc<Member>> {
        self.displaced.as_ref().and(self.completed.clone())
    }

    /// Brings the members into line with an edit that has been stored.
    pub(crate) fn take_effect(&mut self, members: &Members) {
        if let Some(member) = self.completed.take() {
            member.set_filled_stripes(ALL_STRIPES);
        }
        if let Some(holder) = self.displaced.take() {
            members.fail(&holder, Failure::Replaced);
        }
    }
}

impl Editor<'_> {
    /// Refuses if some bad block list could not give up `rewritten`, and then take `lost`.
    pub(crate) fn check_lists(
        &self,
        rewritten: &Places<'_>,
        lost: &Places<'_>,
    ) -> Result<(), IoError> {
        let mut draft =
            Draft::new(self.stored(), self.members, Edit::Unlist(rewritten, Overflow::Refuse))?;
        draft.edit_lists(self.members, lost, Overflow::Refuse, BadBlocks::insert)
    }
}

impl Stored {
    pub(super) fn note_newcomer(&mut self, role: Role, member: &Member) {
        let newcomers = &mut self.notes.newcomers;
        newcomers.retain(|other| other.role != role && other.path != member.name());
        newcomers.insert(0, Newcomer { role, path: member.name().to_owned() });
    }

    /// Linux refuses a member that offers less room than the array uses.
    pub(super) fn offer_capacity(&mut self, member: &Member) {
        self.label_mut(member).superblock.data_sectors = member.capacity_bytes / SECTOR_BYTES;
    }
}

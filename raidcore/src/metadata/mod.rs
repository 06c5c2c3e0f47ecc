//! The only writer of superblocks, area headers, stamps, bad block lists, the bitmap and the roster.
//!
//! - A change is an [`Edit`]. It is stored first, and takes effect second. Only a member's failure
//!   takes effect at once, and then nothing is acknowledged until it is stored.
//! - The event count rises by exactly 1, and an update finishes everywhere before the next begins.
//!   Assembly accepts a member that is one behind, so a power cut in mid-update loses no member.

mod bitmap;
mod edit;
mod label;
mod reshape;
mod restore;
mod spares;
mod stamps;
mod update;

use std::collections::BTreeMap;

pub(crate) use edit::{Edit, Filling, Overflow};
pub(crate) use label::Label;
use parking_lot::Mutex;
pub(crate) use reshape::Relabel;
pub(crate) use restore::restoration;
pub(crate) use spares::free_number;
pub(crate) use stamps::{Stamps, confirm};

use crate::fair_mutex::{FairGuard, FairMutex};
use crate::format::area::{Area, Notes};
use crate::format::bitmap::Bitmap;
use crate::format::superblock::Superblock;
use crate::member::{Member, Members, RosterKey};

/// What the members say.
#[derive(Clone)]
pub(crate) struct Stored {
    /// Its own fields are some member's, and serve as a pattern for new members.
    pub superblock: Superblock,
    pub bitmap: Option<Bitmap>,
    pub area: Option<Area>,
    pub notes: Notes,
    /// Whether the journal runs. If not, an unsealed superblock voids any that the area has.
    pub is_sealed: bool,
    /// By member number.
    pub labels: BTreeMap<u16, Label>,
}

impl Stored {
    pub(crate) fn label(&self, member: &Member) -> &Label {
        self.labels.get(&member.number).expect("every member has a label")
    }

    pub(crate) fn label_mut(&mut self, member: &Member) -> &mut Label {
        self.labels.get_mut(&member.number).expect("every member has a label")
    }

    fn summary(&self) -> Summary {
        let Superblock { resync_sector, events, log_lap, .. } = self.superblock;
        Summary { resync_sector, events, log_lap, area: self.area }
    }
}

/// The part of [`Stored`] for readers that must not wait.
#[derive(Clone, Copy)]
pub(crate) struct Summary {
    pub resync_sector: u64,
    pub events: u64,
    pub log_lap: Option<u64>,
    pub area: Option<Area>,
}

struct State {
    stored: Stored,
    key: RosterKey,
    /// Whether a role has been empty since assembly and no update of ours has said so.
    has_unlisted_vacancy: bool,
    /// Whether the last update failed part-way, so that some disks may say more than `stored`.
    is_unfinished: bool,
}

pub(crate) struct Metadata {
    pub stamps: Stamps,
    /// As they were at assembly.
    pub found_notes: Notes,
    state: FairMutex<State>,
    summary: Mutex<Summary>,
}

impl Metadata {
    pub(crate) fn new(stored: Stored, stamps: Stamps, members: &Members, key: RosterKey) -> Self {
        let roster = members.roster();
        // An absent replacement leaves no seat empty, but must be written off all the same.
        let is_role = |entry: &&u16| usize::from(**entry) < roster.seats.len();
        let has_unlisted_vacancy = roster.seats.iter().any(|seat| seat.holder.is_none())
            || stored.superblock.roles.iter().filter(is_role).count() > roster.seated().count();
        Self {
            stamps,
            found_notes: stored.notes.clone(),
            summary: Mutex::new(stored.summary()),
            state: FairMutex::new(State {
                stored,
                key,
                has_unlisted_vacancy,
                is_unfinished: false,
            }),
        }
    }

    /// Never wait for a stripe lock while holding it.
    pub(crate) async fn lock<'a>(&'a self, members: &'a Members) -> Editor<'a> {
        Editor { state: self.state.lock().await, metadata: self, members }
    }

    pub(crate) fn summary(&self) -> Summary {
        *self.summary.lock()
    }
}

/// The metadata, locked.
pub(crate) struct Editor<'a> {
    state: FairGuard<'a, State>,
    metadata: &'a Metadata,
    members: &'a Members,
}

impl Editor<'_> {
    pub(crate) fn stored(&self) -> &Stored {
        &self.state.stored
    }

    /// Whether the disks say that redundancy is right below exactly `sector`.
    pub(crate) fn is_marked(&self, sector: u64) -> bool {
        self.stored().superblock.resync_sector == sector && !self.state.is_unfinished
    }

    /// Whether the disks still count on a member that is absent or has failed.
    pub(crate) fn has_unlisted_loss(&self) -> bool {
        self.state.has_unlisted_vacancy || self.members.has_unrecorded_loss()
    }
}

//! The array's disks: who holds which role, and how commands reach them.

mod checksums;
mod commands;
mod condition;
mod doubting;
mod holes;
mod meter;
mod one;
mod raw_writing;
mod reading;
mod reserving;
mod roster;
mod write_list;
mod writing;
mod zeroing;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use arc_swap::{ArcSwap, Guard};
pub(crate) use checksums::ChecksumTable;
pub(crate) use condition::Failure;
pub(crate) use doubting::Unread;
use event_listener::Event;
pub(crate) use holes::Witness;
pub(crate) use one::Member;
use parking_lot::Mutex;
pub(crate) use raw_writing::{Fit, RawWrites};
pub(crate) use reading::Read;
pub(crate) use reserving::Effort;
pub(crate) use roster::{Roster, Seat};
pub(crate) use write_list::{Places, Write, Writes};
pub(crate) use writing::TableUpdate;
pub(crate) use zeroing::FAST_ZERO_BYTES;

use crate::Runtime;
use crate::fair_mutex::FairMutex;
use crate::format::superblock::Side;
use crate::options::OpenOptions;
use crate::sched::Scheduler;
use crate::status::Health;

/// A count of stripes that stands for all of them, also after the array has grown.
pub(crate) const ALL_STRIPES: u64 = u64::MAX;

/// The right to change the roster. There is one for each array, and its metadata has it.
pub(crate) struct RosterKey(());

/// The members of one array.
///
/// They are *suspended* from the moment that too few work. That is final for this value: nothing
/// more is written through it, so the disks stay as after a power cut, and can be assembled again.
pub(crate) struct Members {
    pub runtime: Runtime,
    pub options: OpenOptions,
    pub scheduler: Arc<Scheduler>,
    /// Fires when a member fails, the roster changes or the array closes.
    pub changed: Event,
    roster: ArcSwap<Roster>,
    /// Follows from `roster`, and is the same outside a reshape.
    narrow_roster: ArcSwap<Roster>,
    is_suspended: AtomicBool,
    /// False only while no seated member has failed. It spares each write a look at them all.
    may_have_loss: AtomicBool,
    /// Held while a member fails or that flag is worked out, so that it is never falsely false.
    failing: Mutex<()>,
    /// Callers that may have writes at the disks.
    writers: AtomicUsize,
    has_ever_held: AtomicBool,
    /// When a reservation was last refused, unless one has been granted since.
    refused_at: Mutex<Option<Duration>>,
    /// Held while checksum pages are being written, so that an older image never lands last.
    table_turn: FairMutex<()>,
    /// The same for writes that were held for want of space.
    held_turn: FairMutex<()>,
}

fn narrowed(roster: &Arc<Roster>) -> Arc<Roster> {
    roster.narrowed().map_or_else(|| roster.clone(), Arc::new)
}

impl Members {
    pub(crate) fn new(
        runtime: Runtime,
        options: OpenOptions,
        scheduler: Arc<Scheduler>,
        roster: Roster,
    ) -> (Self, RosterKey) {
        let roster = Arc::new(roster);
        let members = Self {
            runtime,
            options,
            scheduler,
            changed: Event::new(),
            narrow_roster: ArcSwap::new(narrowed(&roster)),
            roster: ArcSwap::new(roster),
            is_suspended: AtomicBool::new(false),
            may_have_loss: AtomicBool::new(false),
            failing: Mutex::new(()),
            writers: AtomicUsize::new(0),
            has_ever_held: AtomicBool::new(false),
            refused_at: Mutex::new(None),
            table_turn: FairMutex::new(()),
            held_turn: FairMutex::new(()),
        };
        (members, RosterKey(()))
    }

    /// Whoever writes must lock its stripes first: only then can a rebuild not pass them by.
    pub(crate) fn roster(&self) -> Guard<Arc<Roster>> {
        self.roster.load()
    }

    /// The same for one layout of a reshape.
    pub(crate) fn roster_on(&self, side: Side) -> Guard<Arc<Roster>> {
        if side == Side::Wide { self.roster() } else { self.narrow_roster.load() }
    }

    fn store_roster(&self, roster: Roster) {
        let roster = Arc::new(roster);
        self.narrow_roster.store(narrowed(&roster));
        self.roster.store(roster);
    }

    pub(crate) fn set_roster(&self, _: &mut RosterKey, roster: Roster) {
        assert_eq!(roster.seats.len(), roster.layout.geometry().members);
        let _failing = self.failing.lock();
        if !self.is_suspended() {
            self.store_roster(roster);
            self.may_have_loss.store(self.roster().has_unrecorded_loss(), SeqCst);
            self.take_stock();
        }
    }

    /// Whether seeks cost time on any of them.
    pub(crate) fn rotates(&self) -> bool {
        self.roster().rotates(&self.options)
    }

    pub(crate) fn is_suspended(&self) -> bool {
        self.is_suspended.load(SeqCst)
    }

    /// Whether a member has failed that the metadata still counts on.
    pub(crate) fn has_unrecorded_loss(&self) -> bool {
        self.may_have_loss.load(SeqCst)
            && (self.roster().has_unrecorded_loss() || self.is_suspended())
    }

    /// Stops using a member. No write may be acknowledged until the metadata says so.
    pub(crate) fn fail(&self, member: &Member, failure: Failure) {
        let _failing = self.failing.lock();
        self.may_have_loss.store(true, SeqCst);
        let reason = failure.to_string();
        if member.condition.fail(failure) {
            tracing::warn!(member = ?member.name(), ?reason, "dropping a member");
            self.take_stock();
        }
    }

    /// Suspends the array if too few members work, and then lets go of the failed ones, so that
    /// they can be opened again. The caller holds `failing`.
    fn take_stock(&self) {
        let roster = self.roster();
        if roster.health() == Health::Failed {
            if !self.is_suspended.swap(true, SeqCst) {
                tracing::error!("too many members have failed; suspended until they are back");
            }
            self.store_roster(roster.without_failed());
        }
        self.changed.notify(usize::MAX);
    }

    /// Suspends members that work, since their metadata now says more than this value can follow.
    pub(crate) fn suspend(&self) {
        let _failing = self.failing.lock();
        self.may_have_loss.store(true, SeqCst);
        self.is_suspended.store(true, SeqCst);
        self.store_roster(self.roster().without_failed());
        self.changed.notify(usize::MAX);
    }

    /// Ends all use of suspended members, which another assembly has taken over.
    pub(crate) fn hand_over(&self) {
        assert!(self.is_suspended());
        self.roster().everyone().for_each(|member| _ = member.condition.fail(Failure::Replaced));
    }
}

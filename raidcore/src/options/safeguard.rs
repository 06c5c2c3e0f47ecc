//! The flushes and rules that safety depends on, by name, so that a test can leave one out.

// Only the feature `sabotage` exports them.
#![cfg_attr(not(feature = "sabotage"), allow(unreachable_pub))]

use super::OpenOptions;
use crate::disk::Durability;

/// A point at which earlier writes must be durable before anything goes on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Barrier {
    /// A client's flush, in an array with no journal.
    Client,
    /// A bitmap bit, before the first write in its region.
    Intent,
    /// A superblock update, before whatever relies on it.
    Superblock,
    /// The data of idle regions, before their bits are cleared or the array is marked clean.
    Idle,
    /// A batch's journal records, before its writes in place.
    Logged,
    /// A batch's writes in place, before the next records or an acknowledged flush.
    InPlace,
    /// What a killed process has left in volatile caches, before assembly builds on it.
    Inherited,
    /// A replayed batch, before its records are wiped.
    Replayed,
    /// Wiped records, before the array serves anyone.
    Wiped,
    /// Rebuilt data, before the superblock counts it.
    Rebuilt,
    /// Resynced parity and checksums, before the metadata counts them.
    Resynced,
}

impl Barrier {
    /// Every barrier.
    #[cfg(feature = "sabotage")]
    pub const ALL: [Self; 11] = [
        Self::Client,
        Self::Intent,
        Self::Superblock,
        Self::Idle,
        Self::Logged,
        Self::InPlace,
        Self::Inherited,
        Self::Replayed,
        Self::Wiped,
        Self::Rebuilt,
        Self::Resynced,
    ];

    #[cfg(feature = "sabotage")]
    pub(crate) fn is_kept(self, options: &OpenOptions) -> bool {
        options.omit_barrier != Some(self)
    }

    #[cfg(not(feature = "sabotage"))]
    pub(crate) fn is_kept(self, _: &OpenOptions) -> bool {
        true
    }

    /// For a barrier that is made of FUA writes.
    pub(crate) fn durability(self, options: &OpenOptions) -> Durability {
        if self.is_kept(options) { Durability::Stable } else { Durability::Cached }
    }
}

/// A rule whose absence returns wrong bytes or stops the array. `docs/crash-safety.md` has each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rule {
    /// One failed read, or a lost checksum, proves nothing.
    Judge,
    /// Room is reserved before a stripe is changed.
    Reserve,
    /// Members vouch for how far each other has come.
    Freshness,
    /// A member that is failed or replaced says so itself.
    Tombstone,
    /// Holes are checked, and zeroing is cut to fit the deadline.
    Hints,
    /// A suspended array goes on when its members return.
    Resume,
    /// Every superblock, a spare's too, keeps up with the array's size.
    StoreFirst,
    /// Acknowledged writes outlive the process.
    WriteLog,
    /// The commit log is on more members than can be lost.
    CommitLog,
    /// A window that a reshape writes over its own source is kept aside first.
    Slots,
    /// A reshape's data is durable before the superblocks count it.
    MovedFirst,
    /// A reshape wipes the journal's records before it gives their places to other data.
    SpentRecords,
}

impl Rule {
    /// Every rule.
    #[cfg(feature = "sabotage")]
    pub const ALL: [Self; 12] = [
        Self::Judge,
        Self::Reserve,
        Self::Freshness,
        Self::Tombstone,
        Self::Hints,
        Self::Resume,
        Self::StoreFirst,
        Self::WriteLog,
        Self::CommitLog,
        Self::Slots,
        Self::MovedFirst,
        Self::SpentRecords,
    ];

    #[cfg(feature = "sabotage")]
    pub(crate) fn is_kept(self, options: &OpenOptions) -> bool {
        options.omit_rule != Some(self)
    }

    #[cfg(not(feature = "sabotage"))]
    pub(crate) fn is_kept(self, _: &OpenOptions) -> bool {
        true
    }
}

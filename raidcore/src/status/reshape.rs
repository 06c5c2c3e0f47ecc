//! What a reshape is to do, and how far it has come.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::layout::{Layout, Level};

/// An array's shape and size, before or after a reshape.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Outline {
    /// The RAID level.
    pub level: Level,
    /// The number of roles.
    pub raid_disks: usize,
    /// The striping unit.
    pub chunk_bytes: u64,
    /// The capacity that clients see.
    pub size_bytes: u64,
    /// How many members can always be lost.
    pub tolerated_losses: usize,
}

impl Outline {
    pub(crate) fn of(layout: &Layout) -> Self {
        let geometry = layout.geometry();
        Self {
            level: geometry.level,
            raid_disks: geometry.members,
            chunk_bytes: geometry.chunk_bytes,
            size_bytes: layout.size_bytes(),
            tolerated_losses: layout.units() - geometry.data_units(),
        }
    }

    /// Without the last role, which holds no data and is not there.
    pub(crate) fn without_last_role(self, level: Level) -> Self {
        Self {
            level,
            raid_disks: self.raid_disks - 1,
            tolerated_losses: self.tolerated_losses - 1,
            ..self
        }
    }
}

/// How a reshape keeps from overwriting the only copy of what it moves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Staging {
    /// No data moves.
    Unneeded,
    /// The data moves into room before it.
    Headroom,
    /// The first few windows are kept aside on the members, and the rest have room.
    FirstWindows,
    /// Every window is kept aside on the members, and so written twice.
    EveryWindow,
    /// The first few windows are kept aside on the first new member alone. If it is lost in a crash
    /// during those, they are lost too.
    NewDisk,
}

/// What a reshape will do.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ReshapePlan {
    /// The array as it is.
    pub from: Outline,
    /// The array as it will be.
    pub to: Outline,
    /// How the data is kept safe on its way.
    pub staging: Staging,
    /// The most that is read from a member: less, if parts have never been written.
    pub member_read_bytes: u64,
    /// The most that is written to one.
    pub member_written_bytes: u64,
    /// The members that leave.
    pub leaving: Vec<String>,
    /// Whether an unfinished scrub is given up.
    pub cancels_scrub: bool,
}

/// Why a reshape is not moving.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Hindrance {
    /// The array is read-only.
    ReadOnly,
    /// A crash has left parity in doubt.
    Resync,
    /// The next window has nowhere to be kept aside.
    NoSlots,
    /// A member's file system is full.
    NoSpace,
    /// The next window cannot be read, and is not proven lost either.
    Unreadable,
}

impl fmt::Display for Hindrance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::ReadOnly => "the array is read-only; it goes on when the array is served read-write",
            Self::Resync => "it waits for the resync; if a member is missing, that needs --force",
            Self::NoSlots => "the members have no room to keep a window aside; let Linux md finish it with a backup file",
            Self::NoSpace => "there is no space left under a member; free some on its file system",
            Self::Unreadable => "the next blocks cannot be read; check the members, write those blocks again, or restart with --force to move them as they are",
        })
    }
}

/// A reshape under way.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Reshaping {
    /// The array as it was. Its size holds until the end.
    pub from: Outline,
    /// The array as it will be.
    pub to: Outline,
    /// Bytes of the array that are in the new layout.
    pub moved_bytes: u64,
    /// Those that will be.
    pub total_bytes: u64,
    /// Why it is not moving, if it is not.
    pub hindrance: Option<Hindrance>,
}

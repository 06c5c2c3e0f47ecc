//! What forced assembly accepts.

use serde::{Deserialize, Serialize};

/// Something that forced assembly may lose.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[serde(tag = "kind", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Risk {
    /// The array stopped uncleanly and has lost a member.
    #[error(
        "the array stopped uncleanly and a member is missing: within the {suspect_bytes} bytes that were being written, the missing member's data may be reconstructed wrongly"
    )]
    WriteHole {
        /// Array bytes whose parity may be wrong.
        suspect_bytes: u64,
    },
    /// A member that missed writes is needed.
    #[error(
        "{path} is {events_behind} metadata updates behind: whatever was written after it dropped out may read as old or wrong bytes"
    )]
    StaleMember {
        /// The member.
        path: String,
        /// How far its event count lags.
        events_behind: u64,
    },
    /// A member that was failed or replaced is needed.
    #[error(
        "{path} was failed or replaced, and the array went on with other disks: whatever was written since may read as old or wrong bytes"
    )]
    RetiredMember {
        /// The member.
        path: String,
    },
    /// A member that has gone back to an earlier state is needed.
    #[error(
        "{path} has gone back to an earlier state: whatever was written since may read as old or wrong bytes"
    )]
    RolledBackMember {
        /// The member.
        path: String,
    },
    /// A mirror stopped uncleanly, and only members that Linux let lag behind are left.
    #[error(
        "the array stopped uncleanly and only write-behind members are present: they may lack writes that were flushed"
    )]
    WriteBehind,
    /// A member is needed that the vendor's kernel has flagged for an error.
    #[error("{path} was flagged for an error by its NAS: parts of it may be unreadable")]
    FlaggedMember {
        /// The member.
        path: String,
    },
    /// A member is needed whose bad block list cannot be read.
    #[error(
        "the bad block list of {path} cannot be read: the blocks on it may read as wrong bytes"
    )]
    UnknownBadBlocks {
        /// The member.
        path: String,
    },
    /// A member is missing, and md's lockless bitmap does not vouch for all parity.
    #[error(
        "a member is missing, and md's lockless bitmap does not vouch for the parity of {suspect_bytes} bytes: there, the missing member's data may be reconstructed wrongly"
    )]
    UnsyncedParity {
        /// Array bytes whose parity may be wrong, or was never computed.
        suspect_bytes: u64,
    },
    /// md's journal device is absent or cannot be followed.
    #[error(
        "md's journal device is missing, unreadable or too full to search: any block may have a later version that only it holds"
    )]
    JournalDeviceMissing,
    /// md's journal device holds writes that the members lack.
    #[error(
        "md's journal device holds writes that only Linux can replay: within {suspect_bytes} bytes, the members may have old or wrong data"
    )]
    JournalDeviceUnreplayed {
        /// Array bytes in the stripes that those writes touch.
        suspect_bytes: u64,
    },
    /// A part of the commit log is damaged on every member that has it.
    #[error(
        "part of the commit log cannot be read: writes that were flushed shortly before the crash may read as old bytes"
    )]
    DamagedLog,
    /// Linux was reshaping in place, and a window may be only in mdadm's backup file.
    #[error(
        "Linux was reshaping it with a backup file, which may hold the only copy of the {length_bytes} bytes at {offset_bytes}: `mdadm --assemble --backup-file` puts them back"
    )]
    ReshapeBackup {
        /// Where that window starts in the array.
        offset_bytes: u64,
        /// Its length.
        length_bytes: u64,
    },
    /// No member's header and stamp can be read, so the journal and the write log cannot be found.
    #[error(
        "raidd's own metadata cannot be read on any member, so its journal and write log cannot be found: try again, or the last writes before a crash may read as old bytes"
    )]
    UnreadableArea,
}

impl Risk {
    /// Whether accepting it gives the array one more member.
    pub(crate) fn is_rescue(&self) -> bool {
        matches!(
            self,
            Self::StaleMember { .. }
                | Self::RetiredMember { .. }
                | Self::RolledBackMember { .. }
                | Self::FlaggedMember { .. }
                | Self::UnknownBadBlocks { .. }
        )
    }
}

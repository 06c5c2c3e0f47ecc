//! The parts of an array whose contents cannot be vouched for.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A range of the array that may be unreadable, or that forced assembly may serve wrongly.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Doubt {
    /// Where it starts in the array.
    pub offset_bytes: u64,
    /// How long it is.
    pub length_bytes: u64,
    /// Why it is in doubt.
    pub kind: DoubtKind,
}

/// Why a range is in doubt.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum DoubtKind {
    /// Too few members hold it. What lay on the others cannot be read.
    MissingMembers,
    /// It rests on a member that may lack writes.
    StaleMember,
    /// Its parity may not match its data.
    UnsyncedParity,
    /// More members list it as bad than redundancy covers.
    BadBlocks,
    /// A reshape was rewriting it where it lay.
    ReshapeBackup,
    /// md's journal device may hold a later version.
    JournalDevice,
}

impl fmt::Display for DoubtKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::MissingMembers => "the parts that lay on the missing members cannot be read",
            Self::StaleMember => "it rests on a member that may lack writes",
            Self::UnsyncedParity => "its parity may be out of date, and so what is reconstructed",
            Self::BadBlocks => "more members list it as bad than redundancy covers",
            Self::ReshapeBackup => {
                "the reshape was rewriting it in place, and only mdadm's backup file may have it"
            }
            Self::JournalDevice => "md's journal device may hold a later version",
        })
    }
}

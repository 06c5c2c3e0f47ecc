//! What scrubs have found, and how far one has come.

use serde::{Deserialize, Serialize};

use crate::Role;
use crate::options::ScrubMode;

/// What a scrub found, in blocks of 4 KiB.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ScrubReport {
    /// Blocks that were unreadable, or disagreed with their checksum or redundancy.
    pub mismatches: u64,
    /// Those that were rewritten.
    pub repaired: u64,
    /// Those whose right content cannot be told.
    pub unrecoverable: u64,
    /// When it ended, in seconds since 1970.
    pub finished_unix_seconds: u64,
}

/// A scrub that has begun, and has neither ended nor been cancelled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct UnfinishedScrub {
    /// What it does about a mismatch.
    pub mode: ScrubMode,
    /// Whether the operator has paused it.
    pub paused: bool,
    /// Bytes of each member that are behind it.
    pub done_bytes: u64,
    /// Bytes of each member in all.
    pub total_bytes: u64,
}

/// Where the latest scrub found damage.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct DamageList {
    /// By offset: the first 4,096 ranges, of which the first 100 outlive a restart.
    pub damage: Vec<Damage>,
    /// Whether there were more.
    pub damage_truncated: bool,
}

/// A range of the array whose data or redundancy was wrong.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Damage {
    /// Where it starts in the array.
    pub offset_bytes: u64,
    /// How long it is.
    pub length_bytes: u64,
    /// The role that was wrong, if that can be told.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub role: Option<Role>,
    /// The member that holds that role.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub member: Option<String>,
    /// What was wrong.
    pub part: DamagedPart,
    /// What can be done about it.
    pub remedy: Remedy,
}

/// What was wrong in a damaged range.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum DamagedPart {
    /// Its data, or one copy of it.
    Data,
    /// The parity that protects it.
    Parity,
    /// The members disagree, and none can be blamed.
    Unknown,
}

/// What can be done about a damaged range.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Remedy {
    /// A scrub that repairs would rewrite it.
    Repairable,
    /// It has been rewritten.
    Repaired,
    /// Its right content cannot be told.
    Unrecoverable,
}

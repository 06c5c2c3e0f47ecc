//! An array's condition and counters, as plain values.

mod doubt;
mod progress;
mod reshape;
mod risk;
mod scrub;

pub use doubt::{Doubt, DoubtKind};
pub use progress::{Progress, Task};
pub use reshape::{Hindrance, Outline, ReshapePlan, Reshaping, Staging};
pub use risk::Risk;
pub use scrub::{Damage, DamageList, DamagedPart, Remedy, ScrubReport, UnfinishedScrub};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::Role;
use crate::layout::{Geometry, Level, Placement, Shape, Variant};
use crate::options::{Commit, Consistency};

/// Whether the data is all there, and protected.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Health {
    /// Every role has a complete member.
    Healthy,
    /// Some role has not, but all data can be read.
    Degraded,
    /// More is missing than redundancy covers.
    Failed,
}

/// What a member is to the array.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum MemberState {
    /// Complete and in use.
    Active,
    /// Being filled for a role that has no other holder.
    Rebuilding,
    /// Being filled to take over from a member that is still active.
    Replacing,
    /// Waiting for a role.
    Spare,
    /// Dropped while the array ran.
    Faulty,
    /// It missed writes, and is never read.
    Stale,
    /// No disk holds this role.
    Missing,
    /// Not part of this array, and never touched.
    Foreign,
}

/// Why a disk is not in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Cause {
    /// It failed a write.
    WriteFailed,
    /// It failed a flush, and may have lost what was not flushed.
    FlushFailed,
    /// It is dead, or the connection to it is lost.
    Disconnected,
    /// It missed its deadline.
    TimedOut,
    /// It failed every read, for as long as the write deadline.
    Unreadable,
    /// It has more bad blocks than its list can hold.
    TooManyBadBlocks,
    /// The operator failed it.
    Requested,
    /// Another disk has taken over from it.
    Replaced,
    /// It was failed or replaced in an earlier run, and says so itself.
    Retired,
    /// The array went on without it.
    Outdated,
    /// It lacks writes that it once had, as after a snapshot is restored.
    RolledBack,
    /// It is too small, or its metadata is damaged or contradicts the others'.
    Unfit,
    /// The kernel of a NAS has flagged it for an error.
    Flagged,
}

/// One disk, or one empty role.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MemberStatus {
    /// The disk's name. A missing member has none.
    pub path: Option<String>,
    /// The role that it holds, or last held.
    pub role: Option<Role>,
    /// What it is to the array.
    pub state: MemberState,
    /// Why it is not in use.
    pub reason: Option<String>,
    /// The same, for programs.
    #[serde(default)]
    pub cause: Option<Cause>,
    /// How much of it is filled, while it is rebuilding or replacing.
    pub rebuilt_bytes: Option<u64>,
    /// Where its data starts on the disk.
    pub data_offset_bytes: Option<u64>,
    /// Bytes on its bad block list.
    pub bad_block_bytes: u64,
    /// Whether a command is still out past its deadline.
    #[serde(default)]
    pub stalled: bool,
    /// Whether it is much slower than it should be. The array leaves that for a monitor to set.
    #[serde(default)]
    pub slow: bool,
    /// Its traffic and errors since it was opened.
    #[serde(flatten)]
    pub counters: MemberCounters,
}

impl MemberStatus {
    /// An empty role, or a disk that the array does not use.
    pub(crate) fn unused(
        path: Option<String>,
        role: Option<Role>,
        state: MemberState,
        reason: Option<String>,
    ) -> Self {
        let counters = MemberCounters::default();
        Self {
            path,
            role,
            state,
            reason,
            cause: None,
            rebuilt_bytes: None,
            data_offset_bytes: None,
            bad_block_bytes: 0,
            stalled: false,
            slow: false,
            counters,
        }
    }
}

/// A disk that was given a role after the array was made.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Newcomer {
    /// The role.
    pub role: Role,
    /// Its name at that time.
    pub path: String,
}

/// One member's traffic and errors.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MemberCounters {
    /// Read commands.
    pub reads: u64,
    /// Write and zero commands.
    pub writes: u64,
    /// Flush commands.
    pub flushes: u64,
    /// Bytes read.
    pub read_bytes: u64,
    /// Bytes written.
    pub written_bytes: u64,
    /// Reads that failed.
    pub read_errors: u64,
    /// Writes and flushes that failed.
    pub write_errors: u64,
    /// Blocks that did not match their checksum.
    pub checksum_errors: u64,
    /// Deadlines that it missed.
    pub timeouts: u64,
    /// Time with at least one command at the disk. Commands that finish at once add none.
    pub busy_seconds: f64,
    /// The time that its finished commands were at the disk, added up. Its rate is the queue's depth.
    #[serde(default)]
    pub command_seconds: f64,
}

/// The array's own counters, since it was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ArrayCounters {
    /// Parity stripes written with no read.
    pub full_stripe_writes: u64,
    /// Parity stripes written from their old data and old parity.
    pub read_modify_writes: u64,
    /// Parity stripes written from their untouched data.
    pub reconstruct_writes: u64,
    /// Blocks that were unreadable or wrong, and have been rewritten.
    pub healed_blocks: u64,
    /// Times that a block was needed and could not be reconstructed.
    pub lost_blocks: u64,
    /// Batches committed through the journal.
    pub journal_commits: u64,
    /// Client bytes in those batches.
    pub journal_committed_bytes: u64,
}

/// An array at one moment.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// Its name in the superblock.
    pub name: String,
    /// Its identity.
    pub uuid: Uuid,
    /// Whether the data is all there, and protected.
    pub health: Health,
    /// Whether it has lost too many members while running, and waits for them to return.
    #[serde(default)]
    pub suspended: bool,
    /// When it was made, in seconds since 1970.
    #[serde(default)]
    pub created_unix_seconds: u64,
    /// The version of raidd's on-disk format. Arrays that Linux made have none.
    #[serde(default)]
    pub format: Option<u32>,
    /// When flushes are answered, while a `journal` array is being written to.
    #[serde(default)]
    pub commit: Option<Commit>,
    /// The version of md's superblock, such as `0.90` or `1.2`.
    #[serde(default)]
    pub metadata: Option<String>,
    /// The RAID level. A linear array counts as RAID 0.
    pub level: Level,
    /// How parity rotates, in RAID 5 and 6, unless there is a `variant`.
    pub layout: Option<Placement>,
    /// A layout that only Linux creates.
    #[serde(default)]
    pub variant: Option<Variant>,
    /// Why it can only be opened for reading, if so.
    #[serde(default)]
    pub read_only_reason: Option<String>,
    /// The striping unit.
    pub chunk_bytes: u64,
    /// The capacity that clients see.
    pub size_bytes: u64,
    /// The number of roles.
    pub raid_disks: usize,
    /// What keeps redundancy right across a crash.
    pub consistency: Consistency,
    /// Whether the superblocks say that no write is under way.
    pub clean: bool,
    /// Whether some redundancy or checksums have yet to be made right.
    pub needs_resync: bool,
    /// Whether writes are refused by choice.
    pub read_only: bool,
    /// Whether writes are waiting for room under a sparse member, or have just found none.
    pub out_of_space: bool,
    /// Acknowledged bytes that wait in memory for the journal.
    pub cached_write_bytes: u64,
    /// Background work under way.
    pub progress: Option<Progress>,
    /// The reshape that is under way. The level, chunk and roles above are then those of the layout
    /// with more members.
    #[serde(default)]
    pub reshape: Option<Reshaping>,
    /// The last scrub that ran to its end.
    pub last_scrub: Option<ScrubReport>,
    /// The scrub that is running, paused or interrupted, as of its latest checkpoint.
    #[serde(default)]
    pub unfinished_scrub: Option<UnfinishedScrub>,
    /// How many of the `lost_blocks` came after the start of the last scrub that found none.
    #[serde(default)]
    pub lost_blocks_since_scrub: u64,
    /// The most that background work does on each member.
    #[serde(default)]
    pub sync_bytes_per_second: Option<u64>,
    /// The disks that earlier runs gave a role to, whether or not they are present.
    #[serde(default)]
    pub newcomers: Vec<Newcomer>,
    /// What forced assembly would risk, or did. Empty when none is needed.
    pub risks: Vec<Risk>,
    /// The ranges that were in doubt when it was examined or opened read-only, by offset. The
    /// thousandth of a kind takes in all that follow.
    #[serde(default)]
    pub doubts: Vec<Doubt>,
    /// Every role in order, then the disks that hold none.
    pub members: Vec<MemberStatus>,
    /// The array's own counters.
    #[serde(flatten)]
    pub counters: ArrayCounters,
}

impl Status {
    /// Its level and any variant, such as `RAID 5`, `RAID 10 f2` or `linear`.
    pub fn shape_name(&self) -> String {
        match self.variant {
            None => self.level.to_string(),
            Some(Variant::LINEAR) => Variant::LINEAR.to_string(),
            Some(variant) => format!("{} {variant}", self.level),
        }
    }

    /// Whether all data could be read with only the roles that `is_present` accepts.
    pub fn survives(&self, is_present: impl Fn(Role) -> bool) -> bool {
        let geometry = Geometry::new(self.level, self.raid_disks, self.chunk_bytes);
        Shape { geometry, variant: self.variant }.survives(is_present)
    }
}

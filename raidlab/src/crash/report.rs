//! What was tried, and what went wrong.

use raidcore::array::{IoError, ManageError, OpenError};
use serde::Serialize;

use super::oracle::WrongSector;

/// Totals over scenarios. A case may count under several kinds.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// Scenarios run.
    pub scenarios: u64,
    /// Those in which every crash point was tried with every tolerated loss.
    pub exhaustive_scenarios: u64,
    /// Crashes, each followed by a recovery and a check of every sector.
    pub cases: u64,
    /// Cases in which some disk held unflushed writes.
    pub with_unflushed_writes: u64,
    /// Cases in which only the process died, and the disks kept their caches.
    pub killed: u64,
    /// Cases in which members did not come back.
    pub with_lost_members: u64,
    /// Cases in which a member came back with unreadable or rotten sectors.
    pub with_damage: u64,
    /// Cases cut during the recovery from an earlier cut.
    pub during_recovery: u64,
    /// Cases cut while a member was being added, rebuilt or replaced.
    pub during_rebuild: u64,
    /// Cases in which a commit log was not empty.
    pub with_commit_log: u64,
    /// Cases on arrays of the first on-disk format.
    pub in_format_1: u64,
    /// Cases cut while members were full, or later in that run.
    pub with_full_members: u64,
    /// Cases in which a member's reads failed for a while, before the cut or during recovery.
    pub with_read_errors: u64,
    /// Cases in which a member was swapped for an older self, before the cut or after it.
    pub with_rollback: u64,
    /// Cases in which a member came back with its checksums or metadata destroyed.
    pub with_rotten_metadata: u64,
    /// Cases on disks that call data a hole, and slow zeroing fast.
    pub with_false_hints: u64,
    /// Cases cut during a grow, or later in that run.
    pub with_grow: u64,
    /// Cases cut during a reshape, or after it.
    pub with_reshape: u64,
    /// Cases in which a kill had to keep every acknowledged write, flushed or not.
    pub killed_keeping_writes: u64,
    /// Cases cut while too many members were away, or later in that run.
    pub with_outage: u64,
    /// Times that all faults were ended and the array had to become whole again.
    pub healed: u64,
    /// Cases in which the bitmap could not vouch for the data, so that assembly had to be forced.
    pub forced: u64,
    /// Forced cases that returned wrong bytes or errors. The bitmap does not promise otherwise.
    pub write_holes: u64,
    /// The broken promise that ended the run.
    pub failure: Option<Failure>,
}

/// A broken promise.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Failure {
    /// The seed whose first scenario repeats it.
    pub seed: u64,
    /// The array, then each workload and power cut that led to it.
    pub history: Vec<String>,
    /// What was wrong.
    pub violation: String,
}

impl Report {
    pub(super) fn add(&mut self, other: Self) {
        self.scenarios += other.scenarios;
        self.exhaustive_scenarios += other.exhaustive_scenarios;
        self.cases += other.cases;
        self.with_unflushed_writes += other.with_unflushed_writes;
        self.killed += other.killed;
        self.with_lost_members += other.with_lost_members;
        self.with_damage += other.with_damage;
        self.during_recovery += other.during_recovery;
        self.during_rebuild += other.during_rebuild;
        self.with_commit_log += other.with_commit_log;
        self.in_format_1 += other.in_format_1;
        self.with_full_members += other.with_full_members;
        self.with_read_errors += other.with_read_errors;
        self.with_rollback += other.with_rollback;
        self.with_rotten_metadata += other.with_rotten_metadata;
        self.with_false_hints += other.with_false_hints;
        self.with_grow += other.with_grow;
        self.with_reshape += other.with_reshape;
        self.killed_keeping_writes += other.killed_keeping_writes;
        self.with_outage += other.with_outage;
        self.healed += other.healed;
        self.forced += other.forced;
        self.write_holes += other.write_holes;
        self.failure = self.failure.take().or(other.failure);
    }
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Violation {
    #[error("wrong data: {0}")]
    Data(#[from] WrongSector),
    #[error("wrong data in place, where Linux would read it: {0}")]
    InPlace(WrongSector),
    #[error("a scrub after recovery found {0} mismatches")]
    Redundancy(u64),
    #[error("the array was not created: {0}")]
    Create(#[from] raidcore::array::CreateError),
    #[error("the array did not start: {0}")]
    Open(#[from] OpenError),
    #[error("a request failed: {0}")]
    Io(#[from] IoError),
    #[error("a management request failed: {0}")]
    Manage(#[from] ManageError),
    #[error("{0} did not become active")]
    NotRebuilt(String),
    #[error("{0} failed with no excuse: {1}")]
    Request(String, IoError),
    #[error("the array has {0} bytes, which it was never given or has grown out of")]
    Size(u64),
    #[error("{0} holds a role, but its superblock has too little room for it, so Linux refuses it")]
    TooSmallForLinux(String),
    #[error("{0} keeps Linux out, though no commit log can hold anything")]
    KeepsLinuxOut(String),
    #[error("the array calls the data at byte {0} a hole")]
    FalseHole(u64),
    #[error("the data at byte {0} outlived a zeroing")]
    NotZeroed(u64),
    #[error("a read had to heal blocks that a scrub had just passed")]
    ScrubMissed,
    #[error("retired members started without force")]
    RetiredStarted,
    #[error("{0} was dropped for a fault that it should have outlived: {1}")]
    Dropped(String, String),
    #[error("too many members are gone, but the array is not suspended")]
    NotSuspended,
    #[error("the faults have ended, but {0}")]
    NotHealed(String),
    #[error("livelock: tasks keep running, and the work never ends")]
    Livelock,
    #[error(transparent)]
    Deadlock(#[from] emudisk::virtual_time::Deadlock),
    #[error("panic: {0}")]
    Panic(String),
}

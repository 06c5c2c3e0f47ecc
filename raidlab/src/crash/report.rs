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
    #[error(transparent)]
    Deadlock(#[from] emudisk::virtual_time::Deadlock),
    #[error("panic: {0}")]
    Panic(String),
}

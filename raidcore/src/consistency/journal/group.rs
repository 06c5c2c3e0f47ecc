//! The writes that the committer takes at one time, and how they end.

use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use rangemap::RangeMap;

use super::cache::Checkpoint;
use super::ring::Mark;
use crate::error::IoError;
use crate::overlay::{Change, Version};

pub(crate) struct Group {
    pub changes: Vec<Change>,
    pub version: Version,
    /// What has been acknowledged already.
    pub promised: Vec<Range<u64>>,
    /// The end of its entries in the write log.
    pub mark: Mark,
    /// What it makes needless in the commit log.
    pub checkpoint: Checkpoint,
    /// The write up to which it has all, unless it leaves some for the next group.
    pub last_write: Option<u64>,
    pub charge_bytes: u64,
    pub started: Duration,
    /// The last stamp that its batches left on every member that they wrote.
    pub stamp: Option<u64>,
    pub outcome: Outcome,
}

/// Why a write cannot be stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Refusal {
    NoRoom,
    /// Its zeros are in place, but as a hole.
    Unallocated,
    /// What it builds on is in doubt, or its parity can be neither computed nor listed as bad.
    Unsettled,
    /// What it builds on is lost, so its place reads as an error with or without it.
    Lost,
}

impl From<Refusal> for IoError {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::NoRoom | Refusal::Unallocated => Self::NoSpace,
            Refusal::Unsettled | Refusal::Lost => Self::Unrecoverable,
        }
    }
}

/// Shared by all who wait for one group.
pub(super) type Ending = Arc<OnceLock<Outcome>>;

#[derive(Default)]
pub(crate) struct Outcome {
    /// What kept the rest of the group from being committed, for now.
    pub stoppage: Option<IoError>,
    /// What cannot be stored, and has been dropped.
    pub refused: RangeMap<u64, IoError>,
}

impl Outcome {
    fn refusal(&self, range: &Range<u64>) -> Option<IoError> {
        self.refused.overlapping(range).next().map(|(_, &error)| error)
    }

    /// What to tell whoever wrote `range`.
    pub(crate) fn of(&self, range: &Range<u64>) -> Result<(), IoError> {
        self.refusal(range).or(self.stoppage).map_or(Ok(()), Err)
    }
}

impl Group {
    /// Why a write that had been acknowledged was dropped, if one was.
    pub(crate) fn broken_promise(&self) -> Option<IoError> {
        if self.outcome.refused.is_empty() {
            return None;
        }
        self.promised.iter().find_map(|range| self.outcome.refusal(range))
    }
}

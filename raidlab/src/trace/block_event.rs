//! The events of Linux's block layer, whether blktrace wrote them or blkparse printed them.

use std::time::Duration;

use super::doubt::DoubtKind;
use super::records::Records;
use super::{Op, Parsed};

/// The events that every request passes, from the one that says least about when it was made to
/// the one that says most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    Completed,
    Allocated,
    Inserted,
    Issued,
    Queued,
}

impl Stage {
    const ALL: [Self; 5] =
        [Self::Queued, Self::Completed, Self::Issued, Self::Allocated, Self::Inserted];

    /// blkparse's letter, and the kernel's number.
    fn names(self) -> (&'static str, u8) {
        match self {
            Self::Queued => ("Q", 1),
            Self::Allocated => ("G", 4),
            Self::Issued => ("D", 7),
            Self::Completed => ("C", 8),
            Self::Inserted => ("I", 12),
        }
    }

    pub(crate) fn of_letter(letter: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|stage| stage.names().0 == letter)
    }

    pub(crate) fn of_number(number: u8) -> Option<Self> {
        Self::ALL.into_iter().find(|stage| stage.names().1 == number)
    }
}

/// Picks one stage, so that each request counts once.
#[derive(Default)]
pub(super) struct StageFilter {
    /// The best that has been seen, perhaps by looking ahead.
    best: Option<Stage>,
    /// The one of which the user knows.
    used: Option<Stage>,
}

impl StageFilter {
    /// Notes an event, and returns whether it can still count.
    pub(crate) fn see(&mut self, stage: Stage) -> bool {
        self.best = self.best.max(Some(stage));
        self.best == Some(stage)
    }

    /// Whether this event counts as a request.
    pub(crate) fn admits(&mut self, stage: Stage, records: &mut Records) -> bool {
        if !self.see(stage) {
            return false;
        }
        let meaning = match stage {
            _ if self.used.replace(stage) == Some(stage) => return true,
            Stage::Queued => return true,
            Stage::Issued | Stage::Inserted => "those come after the kernel has merged requests",
            Stage::Allocated => "those leave out the requests that the kernel merged into others",
            Stage::Completed => "those say when requests ended, and not when they began",
        };
        records.doubt(DoubtKind::Events, || {
            let letter = stage.names().0;
            format!("there are no Q events here, so the {letter} events are replayed; {meaning}")
        });
        true
    }
}

/// A request, as an event describes it.
#[derive(Clone, Copy)]
pub(super) struct Event {
    pub time: Duration,
    pub flushes_first: bool,
    pub op: Option<Op>,
    pub offset: u64,
    pub len: u64,
}

impl Event {
    /// Adds its flush, its transfer, both or neither.
    pub(crate) fn add_to(self, records: &mut Records, device: &str) -> Parsed<()> {
        let flush = self.flushes_first.then_some(Op::Flush);
        for op in flush.into_iter().chain(self.op.filter(|_| self.len > 0)) {
            let (timing, device) = (records.at(self.time), records.device(device)?);
            records.push(timing, device, op, self.offset, self.len)?;
        }
        Ok(())
    }
}

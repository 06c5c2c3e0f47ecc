//! The ways in which a bus can be run.

use super::Policy;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Tactic {
    /// Each drive holds as many commands as it can, and overlaps them itself.
    Queued,
    /// Each drive loads its next read, and two loaded reads are asked for at a time. One's
    /// overhead then hides behind the other's transfer.
    PipelinedPairs,
    /// The same, with one read at a time, as Barve et al. did it.
    Pipelined,
    /// Each drive holds one command.
    Single,
}

impl Tactic {
    pub(crate) const ALL: [Self; 4] =
        [Self::Queued, Self::PipelinedPairs, Self::Pipelined, Self::Single];

    /// Where `policy` starts. Only [`Policy::Auto`] moves on.
    pub(crate) fn of(policy: Policy) -> Self {
        match policy {
            Policy::Auto | Policy::Sorted => Self::Queued,
            Policy::Fifo => Self::Single,
            Policy::Pipeline => Self::Pipelined,
        }
    }

    /// How many loaded reads may be asked for at once. With none, reads are not loaded first.
    pub(crate) fn turns(self) -> usize {
        match self {
            Self::Queued | Self::Single => 0,
            Self::Pipelined => 1,
            Self::PipelinedPairs => 2,
        }
    }
}

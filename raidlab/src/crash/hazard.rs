//! The kinds of misfortune that a scenario can dwell on.

use std::fmt;
use std::str::FromStr;

use rand::Rng;

use super::scenario::pick;

/// What a scenario adds to the crashes, losses and rebuilds that all of them have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Hazard {
    /// Nothing.
    None,
    /// Sparse members run out of room.
    Full,
    /// A member's reads fail for a while.
    ReadErrors,
    /// A member is swapped for an older self.
    Rollback,
    /// Checksums and metadata are garbled or zeroed.
    Rot,
    /// Disks call data a hole, and slow zeroing fast.
    FalseHints,
    /// The array grows.
    Grow,
    /// Most crashes kill only the process.
    Kill,
    /// Too many members go away, and then come back.
    Outage,
    /// The array gets more members, another level or another chunk.
    Reshape,
}

impl Hazard {
    /// Every one.
    pub const ALL: &[Self] = &[
        Self::None,
        Self::Full,
        Self::ReadErrors,
        Self::Rollback,
        Self::Rot,
        Self::FalseHints,
        Self::Grow,
        Self::Kill,
        Self::Outage,
        Self::Reshape,
    ];

    /// The hazard of a seed's scenario. The last goes by the seed itself, so that the others draw
    /// what they drew when it was not there.
    pub(super) fn draw(seed: u64, rng: &mut impl Rng) -> Self {
        let drawn = pick(rng, &Self::ALL[..Self::ALL.len() - 1]);
        if seed % Self::ALL.len() as u64 == 5 { Self::Reshape } else { drawn }
    }

    fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Full => "full",
            Self::ReadErrors => "read-errors",
            Self::Rollback => "rollback",
            Self::Rot => "rot",
            Self::FalseHints => "false-hints",
            Self::Grow => "grow",
            Self::Kill => "kill",
            Self::Outage => "outage",
            Self::Reshape => "reshape",
        }
    }
}

impl fmt::Display for Hazard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl FromStr for Hazard {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::ALL.iter().copied().find(|hazard| hazard.name() == text).ok_or_else(|| {
            let names: Vec<_> = Self::ALL.iter().map(|hazard| hazard.name()).collect();
            format!("use one of {}", names.join(", "))
        })
    }
}

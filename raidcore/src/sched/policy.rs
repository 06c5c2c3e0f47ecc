//! The choice of scheduler, as users name it.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// How commands are ordered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Policy {
    /// Picks per bus and per workload.
    #[default]
    Auto,
    /// Arrival order, one command per disk at a time.
    Fifo,
    /// Sorted by position and merged, with the drive's own queue kept full.
    Sorted,
    /// Arrival order. Each disk loads its next block while the bus carries the others'.
    Pipeline,
}

impl Policy {
    /// Every policy.
    pub const ALL: [Self; 4] = [Self::Auto, Self::Fifo, Self::Sorted, Self::Pipeline];

    /// What the command line calls it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Fifo => "fifo",
            Self::Sorted => "sorted",
            Self::Pipeline => "pipeline",
        }
    }

    pub(super) fn sorts(self) -> bool {
        matches!(self, Self::Auto | Self::Sorted)
    }

    pub(super) fn prefetches(self) -> bool {
        matches!(self, Self::Auto | Self::Pipeline)
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Policy {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let named = Self::ALL.into_iter().find(|policy| policy.name() == text);
        named.ok_or("use auto, fifo, sorted or pipeline")
    }
}

//! Keeping a write that has been acknowledged early.

use super::ring::Ring;
use crate::format::BLOCK_BYTES;
use crate::overlay::{Change, Fill};

/// Where a write is kept between an early acknowledgement and its commit.
#[derive(Default)]
pub(crate) enum Keeping {
    /// In our own memory, which the caller has accepted.
    #[default]
    Process,
    /// In a log, once a commit has recorded its name on the members.
    Log {
        ring: Ring,
        is_named: bool,
        /// A longer write does better to wait for its commit.
        longest_bytes: u64,
    },
    /// Nowhere that would do, so none is acknowledged early.
    Nowhere,
}

impl Keeping {
    pub(super) fn keep(&mut self, change: &Change) -> bool {
        match self {
            Self::Process => true,
            Self::Log { ring, is_named, longest_bytes } => {
                *is_named && charge_bytes(change) <= *longest_bytes && ring.append(change)
            }
            Self::Nowhere => false,
        }
    }

    pub(super) fn ring(&mut self) -> Option<&mut Ring> {
        if let Self::Log { ring, .. } = self { Some(ring) } else { None }
    }
}

/// The memory that a change keeps alive. No buffer is smaller than a block.
pub(super) fn charge_bytes(change: &Change) -> u64 {
    match change.fill {
        Fill::Data(_) => change.len().max(BLOCK_BYTES),
        Fill::Zeros { .. } => BLOCK_BYTES,
    }
}

//! The shapes that raidd creates.

use super::{LayoutError, Level, MAX_MEMBERS, Placement};
use crate::{Role, SECTOR_BYTES};

/// The shape of an array, apart from its size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    /// The RAID level.
    pub level: Level,
    /// The number of roles.
    pub members: usize,
    /// The striping unit. In RAID 1 it only sets how reads are shared out.
    pub chunk_bytes: u64,
    /// How parity rotates. Only RAID 5 and 6 look at it.
    pub placement: Placement,
}

impl Geometry {
    /// A geometry with the default placement.
    pub fn new(level: Level, members: usize, chunk_bytes: u64) -> Self {
        Self { level, members, chunk_bytes, placement: Placement::default() }
    }

    /// Check units in a stripe: how many members can always be lost.
    pub fn check_units(&self) -> usize {
        match self.level {
            Level::Raid0 => 0,
            Level::Raid1 => self.members - 1,
            Level::Raid4 | Level::Raid5 | Level::Raid10 => 1,
            Level::Raid6 => 2,
        }
    }

    /// Data units in a stripe.
    pub fn data_units(&self) -> usize {
        if self.level.has_parity() { self.members - self.check_units() } else { 1 }
    }

    /// Whether all data can be read when only the roles that `is_present` accepts remain.
    pub fn survives(&self, is_present: impl Fn(Role) -> bool) -> bool {
        let n = self.members;
        let lost = |role: usize| !is_present(Role(role % n));
        match self.level {
            Level::Raid10 => !(0..n).any(|chunk| lost(2 * chunk) && lost(2 * chunk + 1)),
            _ => (0..n).filter(|&role| lost(role)).count() <= self.check_units(),
        }
    }

    pub(crate) fn validate(&self) -> Result<(), LayoutError> {
        if !(self.level.min_members()..=MAX_MEMBERS).contains(&self.members) {
            return Err(LayoutError::MemberCount(self.level, self.members));
        }
        if !(1..=1 << 30).contains(&self.chunk_bytes)
            || !self.chunk_bytes.is_multiple_of(SECTOR_BYTES)
        {
            return Err(LayoutError::Chunk(self.chunk_bytes));
        }
        Ok(())
    }
}

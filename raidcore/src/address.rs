//! Addresses that must not be mixed up.

use std::fmt;
use std::ops::Add;

use serde::{Deserialize, Serialize};

/// The unit of md's format, and the smallest piece that a disk is asked for.
pub const SECTOR_BYTES: u64 = 512;

/// A byte position in the volume that clients see.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ArrayOffset(pub u64);

/// A byte position in a member's data area, counted from its `data_offset`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MemberOffset(pub u64);

/// A member's position in the layout, from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Role(pub usize);

impl Add<u64> for ArrayOffset {
    type Output = Self;

    fn add(self, bytes: u64) -> Self {
        Self(self.0 + bytes)
    }
}

impl Add<u64> for MemberOffset {
    type Output = Self;

    fn add(self, bytes: u64) -> Self {
        Self(self.0 + bytes)
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

//! RAID levels and parity placements, with their names.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::LayoutError;

/// A RAID level. RAID 3 is [`Level::Raid4`] with a chunk of one sector.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(into = "u8", try_from = "u8")]
pub enum Level {
    /// Striping, with no redundancy.
    Raid0,
    /// Every member holds everything.
    Raid1,
    /// Parity on the last member.
    Raid4,
    /// Rotating parity.
    Raid5,
    /// Rotating P and Q.
    Raid6,
    /// Striping with two copies of each chunk (md's near-2).
    Raid10,
}

impl Level {
    /// Every level.
    pub const ALL: [Self; 6] =
        [Self::Raid0, Self::Raid1, Self::Raid4, Self::Raid5, Self::Raid6, Self::Raid10];

    /// The fewest members that the level works with.
    pub fn min_members(self) -> usize {
        match self {
            Self::Raid0 | Self::Raid1 => 1,
            Self::Raid4 | Self::Raid5 | Self::Raid10 => 2,
            Self::Raid6 => 4,
        }
    }

    /// Whether redundancy is computed, not copied.
    pub fn has_parity(self) -> bool {
        matches!(self, Self::Raid4 | Self::Raid5 | Self::Raid6)
    }
}

impl From<Level> for u8 {
    fn from(level: Level) -> u8 {
        match level {
            Level::Raid0 => 0,
            Level::Raid1 => 1,
            Level::Raid4 => 4,
            Level::Raid5 => 5,
            Level::Raid6 => 6,
            Level::Raid10 => 10,
        }
    }
}

impl TryFrom<u8> for Level {
    type Error = LayoutError;

    fn try_from(number: u8) -> Result<Self, LayoutError> {
        let level = Self::ALL.into_iter().find(|&level| u8::from(level) == number);
        level.ok_or_else(|| LayoutError::UnknownLevel(number.to_string()))
    }
}

impl FromStr for Level {
    type Err = LayoutError;

    /// Takes `5` or `raid5`.
    fn from_str(text: &str) -> Result<Self, LayoutError> {
        let number = text.to_ascii_lowercase().trim_start_matches("raid").parse::<u8>();
        number.map_err(|_| LayoutError::UnknownLevel(text.to_owned()))?.try_into()
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "RAID {}", u8::from(*self))
    }
}

/// How parity rotates in RAID 5 and 6. The discriminants are md's layout numbers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Placement {
    /// Parity moves left; data starts at the first member.
    LeftAsymmetric = 0,
    /// Parity moves right; data starts at the first member.
    RightAsymmetric = 1,
    /// Parity moves left; data starts after it.
    #[default]
    LeftSymmetric = 2,
    /// Parity moves right; data starts after it.
    RightSymmetric = 3,
}

impl Placement {
    /// Every placement, in the order of md's numbers.
    pub const ALL: [Self; 4] =
        [Self::LeftAsymmetric, Self::RightAsymmetric, Self::LeftSymmetric, Self::RightSymmetric];

    /// The name that mdadm uses.
    pub fn name(self) -> &'static str {
        match self {
            Self::LeftAsymmetric => "left-asymmetric",
            Self::RightAsymmetric => "right-asymmetric",
            Self::LeftSymmetric => "left-symmetric",
            Self::RightSymmetric => "right-symmetric",
        }
    }
}

impl FromStr for Placement {
    type Err = LayoutError;

    fn from_str(text: &str) -> Result<Self, LayoutError> {
        let placement = Self::ALL.into_iter().find(|placement| placement.name() == text);
        placement.ok_or_else(|| LayoutError::UnknownPlacement(text.to_owned()))
    }
}

impl fmt::Display for Placement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

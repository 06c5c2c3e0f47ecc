//! The layouts of md that a [`Geometry`] cannot describe, with mdadm's names.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::copies::{Copies, NEAR_2};
use super::parity::ParityOrder;
use super::{Geometry, LayoutError, Level, Placement};
use crate::Role;

/// A layout that only Linux creates. It refines a [`Geometry`]: `linear` one of RAID 0; `n3`, `f2`,
/// `o2` and the like one of RAID 10; `parity-first` and the like one of RAID 5 or 6.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Variant(pub(super) Kind);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Linear,
    Parity(ParityOrder),
    Copies(Copies),
}

/// All that decides where a chunk lies, apart from the members' sizes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Shape {
    pub geometry: Geometry,
    pub variant: Option<Variant>,
}

impl Variant {
    /// Members joined end to end.
    pub const LINEAR: Self = Self(Kind::Linear);
}

impl From<Geometry> for Shape {
    fn from(geometry: Geometry) -> Self {
        Self { geometry, variant: None }
    }
}

impl Shape {
    /// `geometry` in the layout that md calls by `number`, if there is one.
    pub(crate) fn numbered(geometry: Geometry, number: u32) -> Option<Self> {
        let kind = match (geometry.level, Placement::ALL.get(number as usize)) {
            (Level::Raid5 | Level::Raid6, Some(&placement)) => {
                return Some(Geometry { placement, ..geometry }.into());
            }
            (Level::Raid5 | Level::Raid6, None) => Kind::Parity(ParityOrder::numbered(number)?),
            (Level::Raid10, _) if number != NEAR_2 => Kind::Copies(Copies::numbered(number)?),
            _ => return Some(geometry.into()),
        };
        Some(Self { geometry, variant: Some(Variant(kind)) })
    }

    pub(crate) fn validate(&self) -> Result<(), LayoutError> {
        self.geometry.validate()?;
        let Some(variant) = self.variant else { return Ok(()) };
        let Geometry { level, members, .. } = self.geometry;
        let fits = match variant.0 {
            Kind::Linear => level == Level::Raid0,
            Kind::Parity(order) => order.suits(level),
            Kind::Copies(copies) => level == Level::Raid10 && copies.suits(members),
        };
        if fits { Ok(()) } else { Err(LayoutError::Variant(level, members, variant)) }
    }

    pub(super) fn copies(&self) -> Option<Copies> {
        if let Some(Variant(Kind::Copies(copies))) = self.variant { Some(copies) } else { None }
    }

    pub(super) fn parity_order(&self) -> Option<ParityOrder> {
        if let Some(Variant(Kind::Parity(order))) = self.variant { Some(order) } else { None }
    }

    /// Whether consecutive stripes lie in several runs on a member.
    pub(crate) fn is_scattered(&self) -> bool {
        self.copies().is_some_and(|copies| copies.is_scattered())
    }

    /// Whether all data can be read when only the roles that `is_present` accepts remain.
    pub(crate) fn survives(&self, is_present: impl Fn(Role) -> bool) -> bool {
        match self.copies() {
            Some(copies) => copies.survives(self.geometry.members, is_present),
            None => self.geometry.survives(is_present),
        }
    }
}

impl FromStr for Variant {
    type Err = LayoutError;

    fn from_str(text: &str) -> Result<Self, LayoutError> {
        let kind = (text == "linear").then_some(Kind::Linear);
        let kind = kind.or_else(|| ParityOrder::named(text).map(Kind::Parity));
        let kind = kind.or_else(|| Copies::named(text).map(Kind::Copies));
        kind.map(Self).ok_or_else(|| LayoutError::UnknownVariant(text.to_owned()))
    }
}

impl fmt::Display for Variant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Kind::Linear => f.write_str("linear"),
            Kind::Parity(order) => f.write_str(order.name()),
            Kind::Copies(copies) => copies.fmt(f),
        }
    }
}

impl From<Variant> for String {
    fn from(variant: Variant) -> Self {
        variant.to_string()
    }
}

impl TryFrom<String> for Variant {
    type Error = LayoutError;

    fn try_from(text: String) -> Result<Self, LayoutError> {
        text.parse()
    }
}

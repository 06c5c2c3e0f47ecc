//! Where each byte lives: md's address maps, as pure functions.
//!
//! Every level is a sequence of *stripes*. A stripe has *units* of one chunk, each on its own
//! member: first the data units, then the check units that protect them. A mirror's stripe is one
//! data unit and its copies; RAID 0's is one data unit alone.

mod copies;
mod course;
mod geometry;
mod level;
mod parity;
#[cfg(test)]
mod tests;
mod variant;
mod zones;

use std::ops::Range;

use copies::Copies;
pub(crate) use copies::NEAR_2;
pub(crate) use course::Course;
pub use geometry::Geometry;
pub use level::{Level, Placement};
use parity::{ParityOrder, ParityStripe};
pub(crate) use variant::Shape;
pub use variant::Variant;
pub use zones::ZoneOrder;
use zones::Zones;

use crate::{ArrayOffset, MemberOffset, Role, SECTOR_BYTES};

/// The most members that an array can have.
pub const MAX_MEMBERS: usize = 64;
pub(crate) const MAX_MEMBER_BYTES: u64 = 1 << 56;

/// A geometry that cannot be laid out.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LayoutError {
    /// The level has no such name.
    #[error("there is no RAID level {0:?}; use 0, 1, 4, 5, 6 or 10")]
    UnknownLevel(String),
    /// The placement has no such name.
    #[error(
        "there is no layout {0:?}; use left-symmetric, left-asymmetric, right-symmetric or right-asymmetric"
    )]
    UnknownPlacement(String),
    /// Too few or too many members.
    #[error("{0} takes {min} to {MAX_MEMBERS} members, not {1}", min = .0.min_members())]
    MemberCount(Level, usize),
    /// The chunk is not whole sectors.
    #[error("the chunk must be a multiple of 512 bytes, at most 1 GiB, not {0} bytes")]
    Chunk(u64),
    /// The members hold no whole stripe, or more than can be addressed.
    #[error("members with {0} bytes for data cannot hold chunks of {1} bytes; change either size")]
    MemberSize(u64, u64),
    /// The variant has no such name.
    #[error(
        "there is no layout {0:?}; use one of mdadm's names, such as f2, o2, n3 or parity-first"
    )]
    UnknownVariant(String),
    /// The variant is for another level, or for more members.
    #[error("{0} on {1} members cannot have the layout {2}")]
    Variant(Level, usize, Variant),
}

/// A place on a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Location {
    /// Which member.
    pub role: Role,
    /// Where in its data area.
    pub offset: MemberOffset,
}

/// The part of a byte range that lies in one chunk.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Piece {
    /// Where it starts in the array.
    pub start: ArrayOffset,
    /// Its stripe.
    pub stripe: u64,
    /// Its data unit in that stripe.
    pub unit: usize,
    /// Its bytes inside the chunk.
    pub rows: Range<u64>,
}

/// A geometry on members of a known size.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Layout {
    shape: Shape,
    member_bytes: u64,
    size_bytes: u64,
    zones: Option<Zones>,
}

impl Layout {
    /// Lays `geometry` over members that each have `member_bytes` for data.
    pub fn new(geometry: Geometry, member_bytes: u64) -> Result<Self, LayoutError> {
        Self::of(geometry.into(), member_bytes)
    }

    /// The same for any shape that uses as much of every member.
    pub(crate) fn of(shape: Shape, member_bytes: u64) -> Result<Self, LayoutError> {
        shape.validate()?;
        let Geometry { level, members, chunk_bytes, .. } = shape.geometry;
        let step_bytes = if level == Level::Raid1 { SECTOR_BYTES } else { chunk_bytes };
        let steps = member_bytes.min(MAX_MEMBER_BYTES) / step_bytes;
        let array_steps = match (level, shape.copies()) {
            (_, Some(copies)) => copies.chunks(members, steps),
            (Level::Raid0, _) => steps * members as u64,
            (Level::Raid10, _) => steps * members as u64 / 2,
            _ => steps * shape.geometry.data_units() as u64,
        };
        if array_steps == 0 || member_bytes > MAX_MEMBER_BYTES {
            return Err(LayoutError::MemberSize(member_bytes, chunk_bytes));
        }
        let (member_bytes, size_bytes) = (steps * step_bytes, array_steps * step_bytes);
        Ok(Self { shape, member_bytes, size_bytes, zones: None })
    }

    /// RAID 0 on members that may differ in size.
    pub(crate) fn zoned(
        geometry: Geometry,
        bytes_by_role: &[u64],
        order: ZoneOrder,
    ) -> Result<Self, LayoutError> {
        let smallest = Self::new(geometry, bytes_by_role.iter().copied().min().unwrap_or(0))?;
        let chunks: Vec<_> = bytes_by_role.iter().map(|len| len / geometry.chunk_bytes).collect();
        let size_bytes = chunks.iter().sum::<u64>() * geometry.chunk_bytes;
        let zones = (size_bytes != smallest.size_bytes).then(|| Zones::new(&chunks, order));
        // Linux sizes the array with a mask, which takes off more if the chunk is no power of two.
        let mask = !(geometry.chunk_bytes - SECTOR_BYTES);
        let size_bytes = chunks.iter().map(|count| (count * geometry.chunk_bytes) & mask).sum();
        Ok(Self { size_bytes, zones, ..smallest })
    }

    /// Members end to end, each cut to a multiple of `rounding_bytes`.
    pub(crate) fn linear(rounding_bytes: u64, bytes_by_role: &[u64]) -> Result<Self, LayoutError> {
        let shares = || bytes_by_role.iter().map(|len| len / rounding_bytes * rounding_bytes);
        // Any chunk will do that no member ends in the middle of.
        let chunk_bytes = 1 << shares().fold(1 << 20, |all, share| all | share).trailing_zeros();
        let geometry = Geometry::new(Level::Raid0, bytes_by_role.len(), chunk_bytes);
        let shape = Shape { geometry, variant: Some(Variant::LINEAR) };
        let smallest = Self::of(shape, shares().min().unwrap_or(0))?;
        let zones = Zones::end_to_end(shares().map(|share| share / chunk_bytes));
        Ok(Self { size_bytes: shares().sum(), zones: Some(zones), ..smallest })
    }

    /// This layout with nothing beyond `size_bytes`.
    pub(crate) fn cut_to(self, size_bytes: u64) -> Self {
        Self { size_bytes: self.size_bytes.min(size_bytes), ..self }
    }

    /// The shape. Where there is a [`variant`](Self::variant), that refines it.
    pub fn geometry(&self) -> &Geometry {
        &self.shape.geometry
    }

    /// What the geometry does not say, in an array that Linux made.
    pub fn variant(&self) -> Option<Variant> {
        self.shape.variant
    }

    pub(crate) fn shape(&self) -> Shape {
        self.shape
    }

    /// Whether all data can be read when only the roles that `is_present` accepts remain.
    pub fn survives(&self, is_present: impl Fn(Role) -> bool) -> bool {
        self.shape.survives(is_present)
    }

    /// Whether it makes a difference in which order a RAID 0 fills its later zones.
    pub(crate) fn depends_on_zone_order(&self) -> bool {
        self.zones.as_ref().is_some_and(Zones::depends_on_order)
    }

    /// Whether `role` ever holds anything but parity.
    pub(crate) fn holds_data(&self, role: Role) -> bool {
        let Geometry { level, members, .. } = *self.geometry();
        let has_data = |stripe| {
            self.unit_on(stripe, role).is_some_and(|unit| unit < self.geometry().data_units())
        };
        !level.has_parity() || (0..members as u64).any(has_data)
    }

    /// The capacity that clients see.
    pub fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    /// The bytes used on each member; on the smallest, where RAID 0's differ.
    pub fn member_bytes(&self) -> u64 {
        self.member_bytes
    }

    /// The client bytes in one stripe.
    pub fn stripe_bytes(&self) -> u64 {
        self.geometry().chunk_bytes * self.geometry().data_units() as u64
    }

    /// The number of stripes.
    pub fn stripes(&self) -> u64 {
        self.size_bytes.div_ceil(self.stripe_bytes())
    }

    /// The length of a stripe's units: the chunk, except at the end of a RAID 1.
    pub fn unit_bytes(&self, stripe: u64) -> u64 {
        self.geometry().chunk_bytes.min(self.size_bytes - stripe * self.stripe_bytes())
    }

    /// Cuts a byte range at chunk boundaries.
    pub fn pieces(&self, start: ArrayOffset, len: u64) -> impl Iterator<Item = Piece> + use<> {
        let (chunk_bytes, data_units) = (self.geometry().chunk_bytes, self.geometry().data_units());
        let (mut at, end) = (start.0, start.0 + len);
        std::iter::from_fn(move || {
            (at < end).then(|| {
                let (chunk, row) = (at / chunk_bytes, at % chunk_bytes);
                let rows = row..chunk_bytes.min(row + (end - at));
                let start = ArrayOffset(at);
                at += rows.end - rows.start;
                let (stripe, unit) = (chunk / data_units as u64, chunk % data_units as u64);
                Piece { start, stripe, unit: unit as usize, rows }
            })
        })
    }

    /// Where a unit starts. Check units follow the data units: P then Q, or the further copies.
    pub fn locate(&self, stripe: u64, unit: usize) -> Location {
        let n = self.geometry().members as u64;
        let spread = |slot: u64| (Role((slot % n) as usize), slot / n);
        let (role, row) = match self.geometry().level {
            Level::Raid0 => self.zones.as_ref().map_or(spread(stripe), |z| z.locate(stripe)),
            Level::Raid10 => match self.shape.copies() {
                None => spread(2 * stripe + unit as u64),
                Some(copies) => copies.locate(n as usize, self.member_rows(), stripe, unit),
            },
            Level::Raid1 | Level::Raid4 => (Role(unit), stripe),
            Level::Raid5 | Level::Raid6 => (self.rotated_role(stripe, unit), stripe),
        };
        Location { role, offset: MemberOffset(row * self.geometry().chunk_bytes) }
    }

    #[inline]
    fn rotated_role(&self, number: u64, unit: usize) -> Role {
        let geometry = self.geometry();
        let stripe =
            ParityStripe { members: geometry.members, checks: geometry.check_units(), number };
        Role(match self.shape.parity_order() {
            None => stripe.role(geometry.placement, unit),
            Some(order) => order.role(stripe, unit),
        })
    }

    /// The power of the generator that weighs a data unit in Q: the number of data units between
    /// Q's member and its own.
    pub(crate) fn q_exponent(&self, stripe: u64, unit: usize) -> usize {
        let (n, role) = (self.geometry().members, |unit| self.rotated_role(stripe, unit).0);
        if self.has_gaps_in_q() {
            return role(unit);
        }
        let q = role(n - 1);
        let after_q = |unit| (role(unit) + n - q - 1) % n;
        after_q(unit) - usize::from(after_q(n - 2) < after_q(unit))
    }

    /// Whether the exponents in Q are not simply the data units' numbers, rotated.
    pub(crate) fn has_gaps_in_q(&self) -> bool {
        self.shape.parity_order().is_some_and(ParityOrder::weighs_by_role)
    }

    fn member_rows(&self) -> u64 {
        self.member_bytes / self.geometry().chunk_bytes
    }

    /// The bytes of `role` that hold the stripes below `stripe`. In a scattered layout, others
    /// lie among them.
    pub(crate) fn bytes_below(&self, role: Role, stripe: u64) -> u64 {
        let stripe = stripe.min(self.stripes());
        let dealt = |slots: u64| {
            slots.saturating_sub(role.0 as u64).div_ceil(self.geometry().members as u64)
        };
        let chunk_bytes = self.geometry().chunk_bytes;
        match (self.geometry().level, &self.zones) {
            (_, Some(zones)) => zones.rows_below(role, stripe) * chunk_bytes,
            (Level::Raid0, _) => dealt(stripe) * chunk_bytes,
            (Level::Raid10, _) => {
                let (members, rows) = (self.geometry().members, self.member_rows());
                let of_variant = |copies: Copies| copies.rows_below(members, rows, role, stripe);
                self.shape.copies().map_or(dealt(2 * stripe), of_variant) * chunk_bytes
            }
            _ => self.member_bytes.min(stripe * chunk_bytes),
        }
    }

    /// The bytes of `role` that hold `stripes`.
    pub(crate) fn member_range(&self, role: Role, stripes: &Range<u64>) -> Range<u64> {
        self.bytes_below(role, stripes.start)..self.bytes_below(role, stripes.end)
    }

    /// The stripe that owns a place on a member, or the number of stripes if none does.
    pub(crate) fn stripe_at(&self, role: Role, offset: MemberOffset) -> u64 {
        let (mut low, mut high) = (0, self.stripes());
        while low < high {
            let middle = (low + high).div_ceil(2);
            if self.bytes_below(role, middle) <= offset.0 {
                low = middle;
            } else {
                high = middle - 1;
            }
        }
        low
    }

    /// The stripe that has a unit at a place on a member, if any has. Unlike
    /// [`stripe_at`](Self::stripe_at), this is exact in a scattered layout too.
    pub(crate) fn owner_of(&self, role: Role, offset: MemberOffset) -> Option<u64> {
        let Geometry { members, chunk_bytes, .. } = *self.geometry();
        let row = offset.0 / chunk_bytes;
        let candidates = match self.shape.copies() {
            Some(copies) if row < self.member_rows() => {
                copies.chunks_near(members, self.member_rows(), row)
            }
            _ => self.stripe_at(role, offset)..self.stripe_at(role, offset) + 1,
        };
        let place = Location { role, offset: MemberOffset(row * chunk_bytes) };
        candidates
            .take_while(|&stripe| stripe < self.stripes())
            .find(|&stripe| (0..self.units()).any(|unit| self.locate(stripe, unit) == place))
    }

    /// The stripes that a byte range touches.
    pub(crate) fn stripes_touched(&self, bytes: &Range<u64>) -> Range<u64> {
        bytes.start / self.stripe_bytes()..bytes.end.div_ceil(self.stripe_bytes())
    }

    /// The bytes of the stripes that lie wholly inside a byte range, if any do.
    pub(crate) fn whole_stripes_in(&self, bytes: &Range<u64>) -> Option<Range<u64>> {
        let step = self.stripe_bytes();
        let whole = bytes.start.next_multiple_of(step)..bytes.end / step * step;
        (!whole.is_empty()).then_some(whole)
    }

    /// Where a row of a data unit lies in the array.
    pub(crate) fn array_offset(&self, stripe: u64, unit: usize, row: u64) -> ArrayOffset {
        ArrayOffset(stripe * self.stripe_bytes() + unit as u64 * self.geometry().chunk_bytes + row)
    }

    /// The unit of `stripe` that `role` holds, if any.
    pub(crate) fn unit_on(&self, stripe: u64, role: Role) -> Option<usize> {
        (0..self.units()).find(|&unit| self.locate(stripe, unit).role == role)
    }

    /// Data and check units in a stripe.
    pub fn units(&self) -> usize {
        let geometry = self.geometry();
        self.shape.copies().map_or(geometry.data_units() + geometry.check_units(), Copies::count)
    }
}

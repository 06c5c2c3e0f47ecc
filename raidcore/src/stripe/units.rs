//! Sets of a stripe's units, and their contents.

use std::ops::{BitAnd, BitOr, Sub};

use bytes::Bytes;
use smallvec::SmallVec;

/// A set of units of one stripe.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Units(u64);

impl Units {
    pub(crate) const NONE: Self = Self(0);

    pub(crate) fn one(unit: usize) -> Self {
        Self(1 << unit)
    }

    /// Units `0..count`.
    pub(crate) fn first(count: usize) -> Self {
        Self(u64::MAX.checked_shr(64 - count as u32).unwrap_or(0))
    }

    pub(crate) fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    pub(crate) fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub(crate) fn contains(self, unit: usize) -> bool {
        self.0 >> unit & 1 == 1
    }

    pub(crate) fn covers(self, other: Self) -> bool {
        (other - self).is_empty()
    }

    pub(crate) fn iter(mut self) -> impl Iterator<Item = usize> {
        std::iter::from_fn(move || {
            let unit = (self.0 != 0).then_some(self.0.trailing_zeros() as usize)?;
            self.0 &= self.0 - 1;
            Some(unit)
        })
    }

    pub(crate) fn filter(self, mut is_kept: impl FnMut(usize) -> bool) -> Self {
        self.iter().filter(|&unit| is_kept(unit)).collect()
    }
}

impl FromIterator<usize> for Units {
    fn from_iter<I: IntoIterator<Item = usize>>(units: I) -> Self {
        units.into_iter().fold(Self::NONE, |set, unit| set | Self::one(unit))
    }
}

impl BitOr for Units {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for Units {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for Units {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

/// The same rows of some of a stripe's units. It costs what it holds, however wide the stripe.
#[derive(Clone, Debug, Default)]
pub(crate) struct Columns {
    units: Units,
    /// In the order of `units`.
    contents: SmallVec<[Bytes; 2]>,
}

impl Columns {
    pub(crate) fn units(&self) -> Units {
        self.units
    }

    fn position(&self, unit: usize) -> usize {
        (self.units & Units::first(unit)).len()
    }

    pub(crate) fn get(&self, unit: usize) -> Option<&Bytes> {
        self.units.contains(unit).then(|| &self.contents[self.position(unit)])
    }

    pub(crate) fn insert(&mut self, unit: usize, content: Bytes) {
        let position = self.position(unit);
        if self.units.contains(unit) {
            self.contents[position] = content;
        } else {
            self.contents.insert(position, content);
            self.units = self.units | Units::one(unit);
        }
    }

    pub(crate) fn extend(&mut self, other: &Self) {
        other.iter().for_each(|(unit, content)| self.insert(unit, content.clone()));
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (usize, &Bytes)> {
        self.units.iter().zip(&self.contents)
    }

    pub(crate) fn into_entries(self) -> impl Iterator<Item = (usize, Bytes)> {
        self.units.iter().zip(self.contents)
    }

    /// A copy with only `units`.
    pub(crate) fn only(&self, units: Units) -> Self {
        let kept = self.iter().filter(|(unit, _)| units.contains(*unit));
        Self { units: self.units & units, contents: kept.map(|(_, bytes)| bytes.clone()).collect() }
    }

    /// The same units, cut to `range` of their bytes.
    pub(crate) fn slice(&self, range: std::ops::Range<usize>) -> Self {
        let contents = self.contents.iter().map(|bytes| bytes.slice(range.clone())).collect();
        Self { units: self.units, contents }
    }
}

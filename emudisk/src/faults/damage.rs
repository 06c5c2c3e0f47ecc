//! Sectors that are bad until they are written.

use std::ops::Range;

use raidcore::SECTOR_BYTES;
use rangemap::RangeSet;

/// Byte ranges of whole sectors.
#[derive(Clone, Default)]
pub(super) struct Damage(RangeSet<u64>);

impl Damage {
    pub(super) fn add(&mut self, offset: u64, len: u64) {
        let end = offset.saturating_add(len).saturating_add(SECTOR_BYTES - 1);
        let range = offset - offset % SECTOR_BYTES..end - end % SECTOR_BYTES;
        if len > 0 && !range.is_empty() {
            self.0.insert(range);
        }
    }

    pub(super) fn extend(&mut self, other: &Self) {
        self.0.extend(other.0.iter().cloned());
    }

    pub(super) fn heal(&mut self, range: &Range<u64>) {
        if !self.is_empty() && !range.is_empty() {
            self.0.remove(range.clone());
        }
    }

    /// The damaged parts of `range`.
    pub(super) fn within(&self, range: &Range<u64>) -> impl Iterator<Item = Range<u64>> {
        self.0.overlapping(range).filter_map(|bad| intersection(bad, range))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

pub(super) fn intersection(a: &Range<u64>, b: &Range<u64>) -> Option<Range<u64>> {
    Some(a.start.max(b.start)..a.end.min(b.end)).filter(|shared| !shared.is_empty())
}

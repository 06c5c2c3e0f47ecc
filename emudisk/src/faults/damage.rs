//! Sectors that are bad until they are written.

use std::ops::Range;

use raidcore::SECTOR_BYTES;

/// Byte ranges of whole sectors, in no order, that do not overlap.
#[derive(Clone, Default)]
pub(super) struct Damage(Vec<Range<u64>>);

impl Damage {
    pub(super) fn add(&mut self, offset: u64, len: u64) {
        if len > 0 {
            let end = offset.saturating_add(len).saturating_add(SECTOR_BYTES - 1);
            let range = offset - offset % SECTOR_BYTES..end - end % SECTOR_BYTES;
            self.heal(&range);
            self.0.push(range);
        }
    }

    pub(super) fn heal(&mut self, range: &Range<u64>) {
        let sides = |bad: &Range<u64>| {
            [bad.start..bad.end.min(range.start), bad.start.max(range.end)..bad.end]
        };
        self.0 = self.0.iter().flat_map(sides).filter(|side| !side.is_empty()).collect();
    }

    /// The damaged parts of `range`.
    pub(super) fn within(&self, range: &Range<u64>) -> impl Iterator<Item = Range<u64>> {
        self.0.iter().filter_map(|bad| intersection(bad, range))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

pub(super) fn intersection(a: &Range<u64>, b: &Range<u64>) -> Option<Range<u64>> {
    Some(a.start.max(b.start)..a.end.min(b.end)).filter(|shared| !shared.is_empty())
}

//! The sectors that have been trimmed, and not written since.

use std::ops::Range;

use rangemap::RangeSet;

/// Beyond this many runs, the set forgets some: they count as mapped again.
const MAX_RUNS: usize = 1 << 18;

#[derive(Debug, Default)]
pub(super) struct Unmapped {
    runs: RangeSet<u64>,
    sectors: u64,
}

impl Unmapped {
    pub(crate) fn sectors(&self) -> u64 {
        self.sectors
    }

    /// The end of the run that `sector` is in.
    pub(crate) fn end_of_run(&self, sector: u64) -> Option<u64> {
        self.runs.get(&sector).map(|run| run.end)
    }

    /// Returns how many sectors have joined the set.
    pub(crate) fn insert(&mut self, range: Range<u64>) -> u64 {
        let added = range.end - range.start - self.count(&range);
        if self.runs.len() >= MAX_RUNS && !self.runs.overlaps(&range) {
            return 0;
        }
        self.runs.insert(range);
        self.sectors += added;
        added
    }

    /// Returns how many sectors of `range` were in the set.
    pub(crate) fn remove(&mut self, mut range: Range<u64>) -> u64 {
        let removed = self.count(&range);
        if removed > 0 {
            if self.runs.len() >= MAX_RUNS {
                range.end = self.end_of_run(range.end - 1).unwrap_or(range.end);
            }
            self.sectors -= self.count(&range);
            self.runs.remove(range);
        }
        removed
    }

    fn count(&self, range: &Range<u64>) -> u64 {
        let shared = |run: &Range<u64>| run.end.min(range.end) - run.start.max(range.start);
        self.runs.overlapping(range).map(shared).sum()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: prop::test_runner::RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn it_agrees_with_a_flag_for_each_sector(
            changes in prop::collection::vec((any::<bool>(), 0..80usize, 1..20usize), 1..40),
        ) {
            let (mut set, mut flags) = (Unmapped::default(), [false; 100]);
            for (trims, start, len) in changes {
                let range = start as u64..(start + len) as u64;
                let changed = if trims { set.insert(range) } else { set.remove(range) };
                let part = &mut flags[start..start + len];
                prop_assert_eq!(changed, part.iter().filter(|&&flag| flag != trims).count() as u64);
                part.fill(trims);
                for (sector, flag) in (0..).zip(flags) {
                    prop_assert_eq!(set.end_of_run(sector).is_some(), flag);
                }
            }
        }
    }
}

//! The sectors that have been trimmed, and not written since.

use std::collections::BTreeMap;
use std::ops::Range;

/// Beyond this many runs, the set forgets some: they count as mapped again.
const MAX_RUNS: usize = 1 << 18;

#[derive(Debug, Default)]
pub(super) struct Unmapped {
    /// From start to end. No two touch.
    runs: BTreeMap<u64, u64>,
    sectors: u64,
}

impl Unmapped {
    pub fn sectors(&self) -> u64 {
        self.sectors
    }

    /// The end of the run that `sector` is in.
    pub fn end_of_run(&self, sector: u64) -> Option<u64> {
        self.runs.range(..=sector).next_back().map(|(_, &end)| end).filter(|&end| sector < end)
    }

    /// Returns how many sectors were not in the set.
    pub fn insert(&mut self, mut range: Range<u64>) -> u64 {
        let before = self.sectors;
        while let Some((&start, &end)) = self.runs.range(..=range.end).next_back()
            && end >= range.start
        {
            self.take(start..end);
            range = range.start.min(start)..range.end.max(end);
        }
        self.keep(range);
        self.sectors - before
    }

    /// Returns how many sectors of `range` were in the set.
    pub fn remove(&mut self, range: Range<u64>) -> u64 {
        let mut removed = 0;
        while let Some((&start, &end)) = self.runs.range(..range.end).next_back()
            && end > range.start
        {
            self.take(start..end);
            removed += end.min(range.end) - start.max(range.start);
            let mut rest = [start..range.start.max(start), range.end.min(end)..end];
            rest.sort_by_key(|run| std::cmp::Reverse(run.end - run.start));
            rest.into_iter().for_each(|run| self.keep(run));
        }
        removed
    }

    fn take(&mut self, run: Range<u64>) {
        self.runs.remove(&run.start);
        self.sectors -= run.end - run.start;
    }

    fn keep(&mut self, run: Range<u64>) {
        if !run.is_empty() && self.runs.len() < MAX_RUNS {
            self.sectors += run.end - run.start;
            self.runs.insert(run.start, run.end);
        }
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

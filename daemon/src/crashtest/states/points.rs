//! The moments worth a power cut, and how many states each has.
//!
//! The states of a moment are among those of the next, unless a write becomes durable or a mark is
//! made in between. So it is enough to cut just before those happen, and at the end.

use std::collections::BTreeMap;

use raidcore::disk::Durability;

use super::last_flush_ends;
use crate::crashtest::history::{Entry, History};

#[derive(Clone, Copy)]
pub(crate) struct CrashPoint {
    pub moment: usize,
    pub pending_writes: usize,
    /// Counts are logarithms, since a few hundred pending blocks overflow any number.
    pub states_log2: f64,
}

/// The crash points, and the logarithm of the states of them all. A content that comes back to
/// its sector counts twice, so the true number may be lower.
pub(crate) fn crash_points(history: &History) -> (Vec<CrashPoint>, f64) {
    let (mut points, mut versions, mut pending_writes) = (Vec::new(), Versions::default(), 0);
    // The states that the next point shares with the last.
    let (mut total_log2, mut shared_log2) = (f64::NEG_INFINITY, f64::NEG_INFINITY);
    let mut add = |moment, pending_writes, states_log2: f64, shared_log2: f64| {
        if points.last().is_none_or(|last: &CrashPoint| last.moment < moment) {
            points.push(CrashPoint { moment, pending_writes, states_log2 });
            let new_share = (1.0 - (shared_log2 - states_log2).exp2()).max(0.0);
            total_log2 = log2_of_sum(total_log2, states_log2 + new_share.log2());
        }
    };
    for (index, entry) in history.entries().iter().enumerate() {
        match entry {
            Entry::Write(write) if write.durability == Durability::Stable => {
                versions.add(history, index);
                add(index + 1, pending_writes + 1, versions.states_log2, shared_log2);
                versions.settle(history, index);
                shared_log2 = versions.states_log2;
            }
            Entry::Write(_) => {
                versions.add(history, index);
                pending_writes += 1;
            }
            Entry::Flush => {
                add(index, pending_writes, versions.states_log2, shared_log2);
                (versions, pending_writes, shared_log2) = (Versions::default(), 0, 0.0);
            }
            Entry::Mark(_) => {
                add(index, pending_writes, versions.states_log2, shared_log2);
                shared_log2 = f64::NEG_INFINITY;
            }
        }
    }
    add(history.entries().len(), pending_writes, versions.states_log2, shared_log2);
    (points, total_log2)
}

fn log2_of_sum(a: f64, b: f64) -> f64 {
    let (low, high) = (a.min(b), a.max(b));
    if low.is_finite() { high + (1.0 + (low - high).exp2()).log2() } else { high }
}

/// For each sector that is in doubt, the pending writes that changed it.
#[derive(Default)]
pub(crate) struct Versions {
    pub by_sector: BTreeMap<u64, Vec<usize>>,
    states_log2: f64,
}

impl Versions {
    pub(crate) fn at(history: &History, moment: usize) -> Self {
        let mut versions = Self::default();
        for entry in last_flush_ends(history, moment)..moment {
            match history.write(entry).map(|write| write.durability) {
                Some(Durability::Stable) if entry + 1 < moment => versions.settle(history, entry),
                _ => versions.add(history, entry),
            }
        }
        versions
    }

    fn add(&mut self, history: &History, entry: usize) {
        let Some(write) = history.write(entry) else { return };
        for sector in history.image(entry).differences(history.image(entry + 1), &write.sectors) {
            let writes = self.by_sector.entry(sector).or_default();
            writes.push(entry);
            self.states_log2 += (1.0 + 1.0 / writes.len() as f64).log2();
        }
    }

    /// The write at `entry` has become durable.
    fn settle(&mut self, history: &History, entry: usize) {
        let Some(write) = history.write(entry) else { return };
        for (_, writes) in self.by_sector.extract_if(write.sectors.clone(), |_, _| true) {
            self.states_log2 -= (1.0 + writes.len() as f64).log2();
        }
    }
}

//! Ways to lose pending writes. Each family numbers its members, so that none need be stored.

use std::collections::BTreeMap;

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::points::{CrashPoint, Versions};
use super::{Loss, State, pending};
use crate::crashtest::history::History;
use crate::crashtest::image::Sectors;

/// Up to this many writes, every subset is tried before any mix of sectors.
const SUBSET_WRITES: usize = 8;
/// A longer write is torn at about this many places, and not after every sector.
const CUTS: u64 = 14;
/// The most ways to tear one write: on either side of each cut, and between two.
const TEARS: u64 = 3 * (CUTS + 2);
const BLOCK_SECTORS: u64 = 8;
/// A prime above the size of every finite family, so its multiples run through all of one.
const SCATTER: u64 = 2_654_435_761;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Family {
    /// Everything survives, or nothing does.
    Extremes,
    /// One write is lost. This finds a commit record that overtakes its data.
    AllButOne,
    /// The writes survive up to some point.
    Prefixes,
    /// One write survives.
    Alone,
    /// Some writes survive whole.
    Subsets,
    /// One write is torn, and those after it all survive or are all lost.
    Tears,
    /// Every version of each sector with every version of the others.
    AllMixes,
    /// Writes survive, tear or are lost at random, where the mixes are too many.
    SomeMixes,
}

impl Family {
    pub(crate) fn size(self, point: &CrashPoint) -> u64 {
        let writes = point.pending_writes as u64;
        match self {
            Self::Extremes => 2,
            Self::AllButOne | Self::Prefixes | Self::Alone => writes,
            Self::Subsets => 1 << point.pending_writes.min(SUBSET_WRITES),
            Self::Tears => writes * 2 * TEARS,
            Self::AllMixes => point.states_log2.exp2().round() as u64,
            Self::SomeMixes => u64::MAX,
        }
    }

    /// The member at `index`, if there is one. Neighbours differ widely, so that a search that is
    /// cut short has still looked everywhere.
    pub(crate) fn member(
        self,
        history: &History,
        point: &CrashPoint,
        index: u64,
        seed: u64,
    ) -> Option<State> {
        let scatter = |index: u64, size: u64| (index % size * SCATTER + seed % size) % size;
        let mut rng = ChaCha8Rng::seed_from_u64(seed ^ index.rotate_left(32));
        rng.set_stream(point.moment as u64);
        let mut lost = pending(history, point.moment);
        let writes = lost.len() as u64;
        match self {
            Self::Extremes if index == 0 => lost.clear(),
            Self::Extremes => {}
            Self::AllButOne => lost = vec![lost.swap_remove(scatter(index, writes) as usize)],
            Self::Prefixes => _ = lost.drain(..scatter(index, writes) as usize),
            Self::Alone => _ = lost.remove(scatter(index, writes) as usize),
            Self::Subsets if lost.len() <= SUBSET_WRITES => {
                let (subset, mut bits) = (scatter(index, 1 << writes), 0..);
                lost.retain(|_| bits.next().is_some_and(|bit: u32| subset >> bit & 1 == 1));
            }
            Self::Subsets => {
                let chance = some_chance(&mut rng);
                lost.retain(|_| rng.random_bool(chance));
            }
            Self::Tears => {
                lost.drain(..scatter(index, writes) as usize);
                let (tears, turn) = (tears(&lost[0].sectors), index / writes);
                if turn / 2 >= tears.len() as u64 {
                    return None;
                } else if turn.is_multiple_of(2) {
                    lost.truncate(1);
                }
                lost[0].sectors = tears[scatter(turn / 2, tears.len() as u64) as usize].clone();
            }
            Self::AllMixes => {
                let versions = Versions::at(history, point.moment);
                lost = mix(&lost, &versions, scatter(index, self.size(point)));
            }
            Self::SomeMixes => {
                let chance = some_chance(&mut rng);
                lost.retain(|_| rng.random_bool(chance));
                lost = lost.into_iter().flat_map(|write| some_parts(write, &mut rng)).collect();
            }
        }
        Some(State { moment: point.moment, lost })
    }
}

/// Fair coins alone would almost never lose few writes of many, or keep few.
fn some_chance(rng: &mut impl Rng) -> f64 {
    *[0.1, 0.5, 0.5, 0.9].choose(rng).expect("there are some")
}

/// The parts that a write can lose to one tear: its head, its tail, or a hole.
fn tears(write: &Sectors) -> Vec<Sectors> {
    let step = match (write.end - write.start).div_ceil(CUTS) {
        1 => 1,
        step => step.next_multiple_of(BLOCK_SECTORS),
    };
    let aligned = (write.start.next_multiple_of(step)..write.end).step_by(step as usize);
    let mut cuts: Vec<_> = aligned.chain([write.start + 1, write.end - 1]).collect();
    cuts.retain(|&cut| write.start < cut && cut < write.end);
    cuts.sort_unstable();
    cuts.dedup();
    let sides = cuts.iter().flat_map(|&cut| [write.start..cut, cut..write.end]);
    sides.chain(cuts.windows(2).map(|pair| pair[0]..pair[1])).collect()
}

/// All of a write, or up to four stretches of it.
fn some_parts(write: Loss, rng: &mut impl Rng) -> Vec<Loss> {
    let Loss { entry, sectors } = &write;
    let edges = 2 * rng.random_range(1..=4);
    let mut edges: Vec<_> =
        (0..edges).map(|_| rng.random_range(sectors.start..=sectors.end)).collect();
    edges.sort_unstable();
    edges.dedup();
    let parts = edges.chunks_exact(2).map(|pair| Loss { entry: *entry, sectors: pair[0]..pair[1] });
    if rng.random() { parts.collect() } else { vec![write] }
}

/// Each sector takes one digit of `number`, which says from which write on it has missed all.
fn mix(pending: &[Loss], versions: &Versions, mut number: u64) -> Vec<Loss> {
    let mut first_missed = BTreeMap::new();
    for (&sector, writes) in &versions.by_sector {
        let radix = writes.len() as u64 + 1;
        first_missed.extend(writes.get((number % radix) as usize).map(|&entry| (sector, entry)));
        number /= radix;
    }
    let mut lost: Vec<Loss> = Vec::new();
    for &Loss { entry, ref sectors } in pending {
        let missed = first_missed.range(sectors.clone()).filter(|&(_, &first)| first <= entry);
        for (&sector, _) in missed {
            match lost.last_mut() {
                Some(last) if last.entry == entry && last.sectors.end == sector => {
                    last.sectors.end += 1;
                }
                _ => lost.push(Loss { entry, sectors: sector..sector + 1 }),
            }
        }
    }
    lost
}

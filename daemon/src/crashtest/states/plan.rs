//! The order in which states are tried: the simplest first, and none twice.

use std::collections::{HashSet, VecDeque};

use rand::SeedableRng;
use rand::seq::SliceRandom;
use rand_chacha::ChaCha8Rng;

use super::families::Family;
use super::points::{CrashPoint, crash_points};
use super::{Aftermath, Loss, State};
use crate::crashtest::history::History;
use crate::crashtest::image::Sectors;

/// A point with more states than this is sampled.
const EXHAUSTIVE_STATES_LOG2: f64 = 20.0;
/// Sampling gives up on a point that has had nothing new for this many draws.
const STALE_DRAWS: u32 = 200;

/// ext4 cannot be mounted with half of this new. It counts on drives that write 4 KiB whole.
const EXT4_SUPERBLOCK: Sectors = 2..4;
const EXT4_MAGIC: (usize, [u8; 2]) = (56, [0x53, 0xef]);

/// Each stage is finished at every crash point before the next begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Stage {
    Extremes,
    SingleLosses,
    SubsetsAndTears,
    Mixes,
}

impl Stage {
    fn next(self) -> Option<Self> {
        match self {
            Self::Extremes => Some(Self::SingleLosses),
            Self::SingleLosses => Some(Self::SubsetsAndTears),
            Self::SubsetsAndTears => Some(Self::Mixes),
            Self::Mixes => None,
        }
    }

    fn families(self, point: &CrashPoint) -> &'static [Family] {
        match self {
            Self::Extremes => &[Family::Extremes],
            // With fewer states than writes, any other family would mostly repeat itself.
            _ if Family::AllMixes.size(point) <= point.pending_writes as u64 => match self {
                Self::SingleLosses => &[Family::AllMixes],
                _ => &[],
            },
            Self::SingleLosses => &[Family::AllButOne, Family::Prefixes],
            Self::SubsetsAndTears => &[Family::Alone, Family::Subsets, Family::Tears],
            Self::Mixes if point.states_log2 <= EXHAUSTIVE_STATES_LOG2 => &[Family::AllMixes],
            Self::Mixes => &[Family::SomeMixes],
        }
    }
}

/// How far one family has come at one crash point.
struct Cursor {
    point: CrashPoint,
    family: Family,
    index: u64,
    stale_draws: u32,
}

pub(crate) struct Plan<'h> {
    history: &'h History,
    seed: u64,
    holds_ext4: bool,
    points: Vec<CrashPoint>,
    states_log2: f64,
    stage: Stage,
    /// They take turns, so that one long run of writes cannot use up a limit on the states.
    cursors: VecDeque<Cursor>,
    seen: HashSet<u64>,
    abandoned_moments: HashSet<usize>,
    is_exhaustive: bool,
}

impl<'h> Plan<'h> {
    pub(crate) fn new(history: &'h History, seed: u64) -> Self {
        let (mut points, states_log2) = crash_points(history);
        points.shuffle(&mut ChaCha8Rng::seed_from_u64(seed));
        let (cursors, seen, abandoned_moments) = Default::default();
        let (stage, is_exhaustive) = (Stage::Extremes, true);
        let mut plan = Self {
            history,
            seed,
            holds_ext4: holds_ext4(history),
            points,
            states_log2,
            stage,
            cursors,
            seen,
            abandoned_moments,
            is_exhaustive,
        };
        plan.begin(stage);
        plan
    }

    pub(crate) fn crash_points(&self) -> usize {
        self.points.len()
    }

    /// About how many states there are in all.
    pub(crate) fn states_log10(&self) -> f64 {
        self.states_log2 * std::f64::consts::LOG10_2
    }

    /// The stage of the last state.
    pub(crate) fn stage(&self) -> Stage {
        self.stage
    }

    /// Whether every state that a power cut can leave has been given out.
    pub(crate) fn is_complete(&self) -> bool {
        self.is_exhaustive && self.cursors.is_empty() && self.stage == Stage::Mixes
    }

    /// Gives out no more states of the crash point of `state`.
    pub(crate) fn abandon(&mut self, state: &State) {
        self.abandoned_moments.insert(state.moment);
        self.is_exhaustive = false;
    }

    fn tears_superblock(&self, state: &State) -> bool {
        let has = |sectors: &Sectors| EXT4_SUPERBLOCK.filter(|it| sectors.contains(it)).count();
        let tears = |Loss { entry, sectors }: &Loss| {
            has(sectors) == 1 && self.history.write(*entry).is_some_and(|it| has(&it.sectors) == 2)
        };
        self.holds_ext4 && state.lost.iter().any(tears)
    }

    fn begin(&mut self, stage: Stage) {
        self.stage = stage;
        for &point in &self.points {
            let start = |&family| Cursor { point, family, index: 0, stale_draws: 0 };
            self.cursors.extend(stage.families(&point).iter().map(start));
        }
    }
}

fn holds_ext4(history: &History) -> bool {
    let (at, magic) = EXT4_MAGIC;
    history.latest().read(&EXT4_SUPERBLOCK)[at..].starts_with(&magic)
}

impl<'h> Iterator for Plan<'h> {
    type Item = (State, Aftermath<'h>);

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let Some(Cursor { point, family, index, stale_draws }) = self.cursors.pop_front()
            else {
                self.begin(self.stage.next()?);
                continue;
            };
            let is_sample = family == Family::SomeMixes;
            self.is_exhaustive &= !is_sample;
            if index >= family.size(&point)
                || is_sample && stale_draws == STALE_DRAWS
                || self.abandoned_moments.contains(&point.moment)
            {
                continue;
            }
            let state = family.member(self.history, &point, index, self.seed);
            let new = state.filter(|state| !self.tears_superblock(state)).and_then(|state| {
                let aftermath = state.aftermath(self.history);
                self.seen.insert(aftermath.key()).then_some((state, aftermath))
            });
            let stale_draws = if new.is_some() { 0 } else { stale_draws + 1 };
            self.cursors.push_back(Cursor { point, family, index: index + 1, stale_draws });
            if new.is_some() {
                return new;
            }
        }
    }
}

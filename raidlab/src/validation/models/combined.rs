//! The combined predictor, on arrays and loads drawn at random from its range.

use raidcore::Role;
use raidcore::array::Consistency;
use raidcore::layout::{Geometry, Level};
use raidcore::model::Model;
use raidcore::sched::Policy;
use rand::Rng;
use rand::seq::IndexedRandom;

use super::{Slice, Table, judge_errors, rig};
use crate::closed_loop::SizeDistribution::{self, Exponential, Fixed, Normal};
use crate::closed_loop::{Experiment, Load};

const RIGS: [&str; 8] = [
    "lightning",
    "fujitsu",
    "amdahl-6380a",
    "hp97560",
    "wren-sparc20",
    "barracuda-alpha",
    "cheetah-ultra1",
    "sata-7200",
];

const SIZES: [SizeDistribution; 7] = [
    Fixed(4 << 10),
    Fixed(16 << 10),
    Fixed(64 << 10),
    Fixed(256 << 10),
    Fixed(1 << 20),
    Exponential(16 << 10),
    Normal(400 << 10),
];

/// A part of the design: its name, cases, share of reads, scheduler and consistency.
pub(super) type Group = (&'static str, usize, f64, Policy, Consistency);

pub(super) const GROUPS: [Group; 6] = [
    ("reads, fifo", 100, 1.0, Policy::Fifo, Consistency::None),
    ("reads, auto", 100, 1.0, Policy::Auto, Consistency::None),
    ("parity writes, fifo", 100, 0.0, Policy::Fifo, Consistency::None),
    ("parity writes, auto", 100, 0.0, Policy::Auto, Consistency::None),
    ("parity writes, auto, bitmap", 40, 0.0, Policy::Auto, Consistency::Bitmap),
    ("parity writes, auto, journal", 40, 0.0, Policy::Auto, Consistency::Journal),
];

pub(super) fn table(slice: Slice) -> Table {
    let (mut random, mut rows, mut all) = (slice.random(), Vec::new(), Vec::new());
    for group in GROUPS {
        let draws = std::iter::repeat_with(|| draw(group, &mut random));
        let design: Vec<_> =
            draws.filter(|case| case.is_in_range(Model::Combined)).take(group.1).collect();
        let errors = slice.run(&design, |case| {
            let predicted = case.predict(Model::Combined).expect("the model covers the design");
            let requests = if matches!(case.load.sizes, Fixed(_)) { 1200 } else { 2500 };
            (
                predicted.requests_per_s / slice.measure(case.clone(), requests).requests_per_s
                    - 1.0,
                1.0,
            )
        });
        let shown = judge_errors(group.0, &errors, [None; 2]);
        rows.extend(shown.map(|row| super::Comparison::new(row.what, row.ours, None)));
        all.extend(errors);
    }
    // The worst case is judged over the whole of the model's range.
    let [most, worst] = judge_errors(&format!("all {} cases", all.len()), &all, [None; 2]);
    rows.extend([most, super::Comparison::new(worst.what, worst.ours, None)]);
    Table { title: "The combined predictor: throughput, at depths 1 to 32".into(), rows }
}

pub(super) fn draw(
    (_, _, read_share, scheduler, consistency): Group,
    random: &mut impl Rng,
) -> Experiment {
    use Level::*;
    let levels: &[_] =
        if read_share > 0.0 { &[Raid0, Raid10, Raid5, Raid6] } else { &[Raid5, Raid5, Raid6] };
    let (level, disks) = (pick(levels, random), pick(&[4, 5, 6, 8, 12], random));
    let geometry = Geometry::new(level, disks, pick(&[16, 64, 256], random) << 10);
    let mut load = Load::reads(pick(&SIZES, random), pick(&[1, 2, 4, 8, 16, 32], random));
    load.read_share = read_share;
    let mut experiment = Experiment::new(&rig(pick(&RIGS, random)), geometry, load);
    (experiment.setup.scheduler, experiment.setup.consistency) = (scheduler, consistency);
    if level != Raid0 && random.random_bool(0.2) {
        experiment.setup.missing = vec![Role(1)];
    }
    experiment
}

pub(super) fn pick<T: Copy>(choices: &[T], random: &mut impl Rng) -> T {
    *choices.choose(random).expect("there is a choice")
}

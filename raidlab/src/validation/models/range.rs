//! The combined predictor's range, against arrays and loads drawn from well beyond it.

use std::num::NonZeroU64;

use raidcore::Role;
use raidcore::array::Consistency;
use raidcore::layout::{Geometry, Level};
use raidcore::model::Model;
use raidcore::sched::Policy;
use rand::Rng;

use super::combined::pick;
use super::{Comparison, Slice, Table, rig};
use crate::closed_loop::SizeDistribution::{Exponential, Fixed, Normal};
use crate::closed_loop::{Experiment, Load};

const CASES: usize = 600;
/// Those out of range are only shown, and take the longest.
const OUT_OF_RANGE_CASES_MAX: usize = 40;
const RIGS: [&str; 13] = [
    "lightning",
    "fujitsu",
    "future-disk",
    "amdahl-6380a",
    "hp97560",
    "wren-sparc20",
    "barracuda-alpha",
    "barracuda-disksim",
    "cheetah-ultra1",
    "cheetah-sparc20",
    "cheetah-disksim",
    "sata-7200",
    "nearline-8t",
];

pub(super) fn table(slice: Slice) -> Table {
    let mut random = slice.random();
    let (mut design, outside): (Vec<_>, Vec<_>) =
        (0..CASES).map(|_| draw(&mut random)).partition(|case| case.is_in_range(Model::Combined));
    design.extend(outside.into_iter().take(OUT_OF_RANGE_CASES_MAX));
    let factors = slice.run(&design, |case| {
        let predicted = case.predict(Model::Combined).expect("the model covers the design");
        let ratio = predicted.requests_per_s / slice.measure(case.clone(), 1200).requests_per_s;
        (case.is_in_range(Model::Combined), ratio.max(1.0 / ratio))
    });
    let row = |side: bool, name: &str| {
        let factors = factors.iter().filter(|(is_in_range, _)| *is_in_range == side);
        let worst = factors.clone().map(|&(_, factor)| factor).fold(1.0, f64::max);
        Comparison::new(format!("{} cases {name}: worst factor", factors.count()), worst, None)
    };
    let inside = row(true, "in range");
    let is_met = inside.ours <= 1.5;
    let rows = vec![inside.judged("at most 1.5", is_met), row(false, "out of range")];
    Table { title: "The combined predictor's range: throughput".into(), rows }
}

/// Options of `sim array`, with at most 64 MiB outstanding.
pub(super) fn draw(random: &mut impl Rng) -> Experiment {
    let level = pick(&Level::ALL, random);
    let disks = pick(if level == Level::Raid1 { &[2, 3] } else { &[4, 6, 8, 12, 16] }, random);
    let geometry =
        Geometry::new(level, disks, pick(&[4, 16, 64, 256, 1024, 4096, 16384], random) << 10);
    let bytes = pick(&[1, 4, 4, 16, 64, 256, 1024, 4096], random) << 10;
    let sizes = pick(&[Fixed, Fixed, Exponential, Normal], random)(bytes);
    let clients = pick(&[1, 2, 4, 8, 16, 32, 64, 128], random).min((64 << 20) / bytes as usize);
    let mut load = Load::reads(sizes, clients);
    load.read_share = pick(&[1.0, 1.0, 0.0, 0.0, 0.7], random);
    load.sequential_share = if random.random_bool(0.1) { 0.9 } else { 0.0 };
    load.flush_every = NonZeroU64::new(8).filter(|_| random.random_bool(0.1));
    let mut experiment = Experiment::new(&rig(pick(&RIGS, random)), geometry, load);
    let setup = &mut experiment.setup;
    setup.scheduler = pick(&Policy::ALL, random);
    if random.random_bool(0.2) {
        setup.member_bytes = setup.member_bytes.min(pick(&[256 << 20, 1 << 30], random));
    }
    if level != Level::Raid0 {
        setup.consistency =
            pick(&[Consistency::None, Consistency::Bitmap, Consistency::Journal], random);
        setup.missing.extend(random.random_bool(0.2).then_some(Role(1)));
    }
    experiment
}

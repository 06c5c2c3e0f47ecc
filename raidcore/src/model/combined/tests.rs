use proptest::prelude::*;
use proptest::sample::select;

use crate::Role;
use crate::array::Consistency;
use crate::layout::{Geometry, Level};
use crate::model::hardware::tests::hardware;
use crate::model::{Alignment, Bottleneck, Model, Prediction, Setup, Sizes, Workload};
use crate::sched::Policy;

fn setup(level: Level) -> Setup {
    Setup::new(Geometry::new(level, 8, 64 << 10), 4 << 30)
}

fn predict(setup: &Setup, workload: &Workload) -> Prediction {
    Model::Combined.predict(&hardware(), setup, workload).unwrap()
}

#[test]
fn the_bottleneck_moves_with_the_load() {
    let bottleneck = |bytes, clients| {
        predict(&setup(Level::Raid0), &Workload::reads(Sizes::fixed(bytes), clients)).bottleneck
    };
    assert_eq!(bottleneck(4096, 1.0), Bottleneck::Concurrency);
    assert_eq!(bottleneck(4096, 32.0), Bottleneck::Positioning);
    assert_eq!(bottleneck(1 << 20, 32.0), Bottleneck::Bus);
}

#[test]
fn sorting_gains_and_a_lost_member_costs() {
    let workload = Workload::reads(Sizes::fixed(4096), 32.0);
    let rate = |setup| predict(&setup, &workload).requests_per_s;
    let healthy = rate(setup(Level::Raid5));
    assert!(rate(Setup { scheduler: Policy::Fifo, ..setup(Level::Raid5) }) < 0.9 * healthy);
    assert!(rate(Setup { missing: vec![Role(0)], ..setup(Level::Raid5) }) < 0.7 * healthy);
}

#[test]
fn flushes_take_away_the_gain_of_the_journal() {
    let journal = Setup { consistency: Consistency::Journal, ..setup(Level::Raid5) };
    let cached = Workload::writes(Sizes::fixed(4096), 1.0);
    let flushed = Workload { flushes_per_write: 1.0, ..cached.clone() };
    let plain = predict(&setup(Level::Raid5), &cached).requests_per_s;
    assert!(predict(&journal, &cached).requests_per_s > 2.0 * plain);
    assert!(predict(&journal, &flushed).requests_per_s < plain);
}

#[test]
fn nonsense_and_failed_arrays_get_no_prediction() {
    let reads = |clients| Workload::reads(Sizes::fixed(4096), clients);
    let failed = Setup { missing: vec![Role(0), Role(1)], ..setup(Level::Raid5) };
    assert_eq!(Model::Combined.predict(&hardware(), &failed, &reads(1.0)), None);
    assert_eq!(Model::Combined.predict(&hardware(), &setup(Level::Raid5), &reads(f64::NAN)), None);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 200, rng_seed: prop::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn every_case_gets_a_prediction_with_possible_utilizations(
        (level, members, chunk_power) in (select(&Level::ALL[..]), 4..20usize, 9..24u32),
        (scheduler, is_degraded) in (select(&Policy::ALL[..]), any::<bool>()),
        consistency in select(&[Consistency::None, Consistency::Bitmap, Consistency::Journal][..]),
        (size_power, clients) in (9.0..25.0f64, 1.0..300.0f64),
        shares in prop::array::uniform4(select(&[0.0, 0.3, 1.0][..])),
    ) {
        let mut setup = Setup::new(Geometry::new(level, members, 1 << chunk_power), 4 << 30);
        (setup.scheduler, setup.consistency) = (scheduler, consistency);
        setup.missing.extend((is_degraded && level != Level::Raid0).then_some(Role(1)));
        let mut workload = Workload::reads(Sizes::fixed(size_power.exp2() as u64), clients);
        [workload.read_share, workload.sequential_share, workload.flushes_per_write, workload.span.end] = shares;
        workload.alignment = Alignment::Size;

        let found = predict(&setup, &workload);
        for share in [found.disk_utilization, found.bus_utilization] {
            prop_assert!((0.0..=1.0).contains(&share), "{found:?}");
        }
    }
}

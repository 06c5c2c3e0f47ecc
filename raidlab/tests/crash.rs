//! A seeded slice of the crash simulation, and proof that it can fail.

use raidcore::array::{Barrier, Consistency};
use raidcore::layout::Level;
use raidlab::crash::{Config, Report, run};

fn simulate(consistency: Consistency, cases: u64, change: impl FnOnce(&mut Config)) -> Report {
    let mut config = Config::default();
    (config.consistency, config.cases) = (consistency, cases);
    change(&mut config);
    run(&config, |_| ()).unwrap()
}

#[test]
fn the_journal_loses_nothing() {
    let report = simulate(Consistency::Journal, 30_000, |_| ());
    assert!(report.failure.is_none() && report.forced == 0, "{report:#?}");
    let kinds = [
        report.with_unflushed_writes,
        report.with_lost_members,
        report.with_damage,
        report.killed,
        report.during_recovery,
        report.during_rebuild,
    ];
    assert!(
        report.exhaustive_scenarios > 0 && kinds.iter().all(|&cases| cases > 300),
        "{report:#?}"
    );
}

#[test]
fn the_bitmap_keeps_its_promise_and_the_write_hole_is_found() {
    let report = simulate(Consistency::Bitmap, 10_000, |_| ());
    assert!(report.failure.is_none() && report.write_holes > 0, "{report:#?}");
}

#[test]
fn leaving_out_any_one_flush_is_caught() {
    let is_caught = |barrier: Barrier| {
        // The journal's own flushes make these redundant, so only the bitmap depends on them.
        let consistency = match barrier {
            Barrier::Client | Barrier::Intent | Barrier::Idle => Consistency::Bitmap,
            _ => Consistency::Journal,
        };
        let report =
            simulate(consistency, 200_000, |config| config.options.omit_barrier = Some(barrier));
        let Some(failure) = report.failure else { return false };
        println!("{barrier:?}, after {} cases: {}", report.cases, failure.violation);
        // With the flush back, the same scenario must pass.
        simulate(consistency, 1, |config| config.seed = failure.seed).failure.is_none()
    };
    let missed: Vec<_> = Barrier::ALL.into_iter().filter(|&barrier| !is_caught(barrier)).collect();
    assert_eq!(missed, []);
}

#[test]
fn the_seed_of_a_failure_repeats_it_on_any_number_of_threads() {
    let failure = |seed, cases, threads: usize| {
        let sabotage = |config: &mut Config| {
            (config.seed, config.threads) = (seed, threads.try_into().unwrap());
            config.options.omit_barrier = Some(Barrier::Rebuilt);
        };
        simulate(Consistency::Journal, cases, sabotage).failure.unwrap()
    };
    let first = failure(100, 200_000, 3);
    assert_eq!(failure(first.seed, 1, 1), first);
}

#[test]
fn scenarios_that_once_broke_a_promise_keep_it() {
    let journal = [1422, 1439, 2060, 2142, 2383, 2580, 2948, 5463, 6053, 10277]
        .map(|seed| (Consistency::Journal, seed));
    let bitmap = [169, 21001].map(|seed| (Consistency::Bitmap, seed));
    for (consistency, seed) in journal.into_iter().chain(bitmap) {
        assert_eq!(simulate(consistency, 1, |config| config.seed = seed).failure, None);
    }
}

#[test]
fn raid0_has_no_promise_to_check() {
    let mut config = Config::default();
    config.level = Some(Level::Raid0);
    assert!(run(&config, |_| ()).is_err());
}

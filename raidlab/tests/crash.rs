//! A seeded slice of the crash simulation, and proof that it can fail.

use raidcore::array::{Barrier, Consistency, Rule};
use raidcore::layout::Level;
use raidlab::crash::{Config, Hazard, Report, run};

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
        report.in_format_1,
        report.with_commit_log,
        report.with_full_members,
        report.with_read_errors,
        report.with_rollback,
        report.with_rotten_metadata,
        report.with_false_hints,
        report.with_grow,
        report.with_reshape,
        report.killed_keeping_writes,
        report.with_outage,
        report.healed,
    ];
    assert!(
        report.exhaustive_scenarios > 0 && kinds.iter().all(|&cases| cases > 100),
        "{report:#?}"
    );
}

#[test]
fn the_bitmap_keeps_its_promise_and_the_write_hole_is_found() {
    let report = simulate(Consistency::Bitmap, 10_000, |_| ());
    assert!(report.failure.is_none() && report.write_holes > 0, "{report:#?}");
}

#[test]
fn a_reshape_loses_nothing() {
    for (consistency, cases) in [(Consistency::Journal, 10_000), (Consistency::Bitmap, 5000)] {
        let report = simulate(consistency, cases, |config| config.hazard = Some(Hazard::Reshape));
        assert!(report.failure.is_none() && report.with_reshape > cases / 2, "{report:#?}");
    }
}

#[test]
fn leaving_out_any_one_flush_is_caught() {
    let is_caught = |barrier: Barrier| {
        // The journal's own flushes make these redundant, so only the bitmap depends on them.
        let consistency = match barrier {
            Barrier::Client | Barrier::Intent | Barrier::Idle => Consistency::Bitmap,
            _ => Consistency::Journal,
        };
        let hazard = Some(if barrier == Barrier::Inherited { Hazard::Kill } else { Hazard::None });
        let report = simulate(consistency, 200_000, |config| {
            (config.hazard, config.options.omit_barrier) = (hazard, Some(barrier));
        });
        let Some(failure) = report.failure else { return false };
        println!("{barrier:?}, after {} cases: {}", report.cases, failure.violation);
        // With the flush back, the same scenario must pass.
        let repeat = |config: &mut Config| (config.hazard, config.seed) = (hazard, failure.seed);
        simulate(consistency, 1, repeat).failure.is_none()
    };
    let missed: Vec<_> = Barrier::ALL.into_iter().filter(|&barrier| !is_caught(barrier)).collect();
    assert_eq!(missed, []);
}

#[test]
fn switching_off_any_one_rule_is_caught() {
    let hazards = |rule| match rule {
        Rule::Judge => &[Hazard::ReadErrors, Hazard::Rot][..],
        Rule::Reserve => &[Hazard::Full],
        Rule::Freshness | Rule::Tombstone => &[Hazard::Rollback],
        Rule::Hints => &[Hazard::FalseHints],
        Rule::Resume => &[Hazard::Outage],
        Rule::StoreFirst => &[Hazard::Grow],
        Rule::WriteLog => &[Hazard::Kill],
        Rule::CommitLog => &[Hazard::None],
        Rule::Slots | Rule::MovedFirst | Rule::SpentRecords => &[Hazard::Reshape],
        _ => Hazard::ALL,
    };
    for rule in Rule::ALL {
        for &hazard in hazards(rule) {
            let report = simulate(Consistency::Journal, 50_000, |config| {
                (config.hazard, config.options.omit_rule) = (Some(hazard), Some(rule));
            });
            let failure = report.failure.unwrap_or_else(|| panic!("{hazard} misses {rule:?}"));
            println!("{rule:?}, after {} cases: {}", report.cases, failure.violation);
            let with_the_rule = simulate(Consistency::Journal, 1, |config| {
                (config.hazard, config.seed) = (Some(hazard), failure.seed);
            });
            assert_eq!(with_the_rule.failure, None, "{rule:?}");
        }
    }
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
    let journal: [(_, &[_]); _] = [
        (Hazard::Full, &[10, 20, 21, 44]),
        (Hazard::Rollback, &[4, 21, 26, 94, 100]),
        (Hazard::Rot, &[32, 73, 94, 300]),
    ];
    for (hazard, seeds) in journal {
        for &seed in seeds {
            let repeat = |config: &mut Config| (config.hazard, config.seed) = (Some(hazard), seed);
            assert_eq!(simulate(Consistency::Journal, 1, repeat).failure, None);
        }
    }
    for seed in [34, 46, 204, 255, 304, 100_269, 100_674, 100_885] {
        let repeat =
            |config: &mut Config| (config.hazard, config.seed) = (Some(Hazard::Reshape), seed);
        assert_eq!(simulate(Consistency::Journal, 1, repeat).failure, None);
    }
    for seed in [5898, 6767, 7266, 7372, 10994, 20033, 20087, 20249, 20511, 20954, 101_012] {
        assert_eq!(simulate(Consistency::Journal, 1, |config| config.seed = seed).failure, None);
    }
}

#[test]
fn raid0_has_no_promise_to_check() {
    let mut config = Config::default();
    config.level = Some(Level::Raid0);
    assert!(run(&config, |_| ()).is_err());
}

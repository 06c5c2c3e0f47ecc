//! The analytic models and the twin against the emulator.

mod advice;
mod bus;
mod chen;
mod combined;
mod lee;
mod profile;
mod range;
mod twin;

use emudisk::rig::Rig;
use raidcore::model::Model;
use rand::SeedableRng;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

use super::{Comparison, Table};
use crate::closed_loop::{Experiment, Outcome};
use crate::parallel;
use crate::profile::regression::quantile;

/// Every comparison. It simulates some millions of requests, on all processors.
pub fn tables(seed: u64) -> Vec<Table> {
    let whole = Slice { seed, cases: usize::MAX };
    vec![
        bus::table(whole),
        lee::table(whole),
        chen::table(seed),
        advice::table(whole),
        combined::table(whole),
        range::table(whole),
        twin::table(whole),
        profile::table(whole),
    ]
}

/// Cases within the combined model's range, each with its simulated requests a second.
#[doc(hidden)]
pub fn cases_for_fitting(count: usize, seed: u64) -> Vec<(Experiment, f64)> {
    let slice = Slice { seed, cases: usize::MAX };
    let mut random = slice.random();
    let draws = (0..).map(|number| match number % 2 {
        0 => combined::draw(combined::pick(&combined::GROUPS, &mut random), &mut random),
        _ => range::draw(&mut random),
    });
    let design: Vec<_> =
        draws.filter(|case| case.is_in_range(Model::Combined)).take(count).collect();
    slice.run(&design, |case| (case.clone(), slice.measure(case.clone(), 1200).requests_per_s))
}

/// A seeded part of a design.
#[derive(Clone, Copy)]
struct Slice {
    seed: u64,
    /// The most cases that are run.
    cases: usize,
}

impl Slice {
    /// Runs the chosen cases on all processors, and returns their results in a fixed order.
    fn run<C: Sync, R: Send>(self, design: &[C], work: impl Fn(&C) -> R + Sync) -> Vec<R> {
        let cases: Vec<_> = match design.len() <= self.cases {
            true => design.iter().collect(),
            false => design.choose_multiple(&mut self.random(), self.cases).collect(),
        };
        parallel::map(&cases, |case| work(case))
    }

    fn random(self) -> ChaCha8Rng {
        ChaCha8Rng::seed_from_u64(self.seed)
    }

    fn measure(self, mut experiment: Experiment, requests: u64) -> Outcome {
        (experiment.seed, experiment.requests) = (self.seed, requests);
        experiment.run().expect("the design is valid")
    }
}

fn rig(name: &str) -> Rig {
    Rig::load(name).expect("a built-in rig")
}

/// The size in percent that `share` of the weighted relative errors are within.
fn error_percent(errors: &[(f64, f64)], share: f64) -> f64 {
    100.0 * quantile(errors.iter().map(|&(error, weight)| (error.abs(), weight)), share)
}

/// The target that Lee's model and the combined one share, with the paper's figures if any.
fn judge_errors(what: &str, errors: &[(f64, f64)], paper: [Option<f64>; 2]) -> [Comparison; 2] {
    let (most, worst) = (error_percent(errors, 0.9), error_percent(errors, 1.0));
    [
        Comparison::new(format!("{what}: 90% error, %"), most, paper[0])
            .judged("at most 10", most <= 10.0),
        Comparison::new(format!("{what}: worst error, %"), worst, paper[1])
            .judged("at most 20", worst <= 20.0),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    const SEED: u64 = 1;

    fn slice(cases: usize) -> Slice {
        Slice { seed: SEED, cases }
    }

    #[track_caller]
    fn assert_met(table: Table) {
        let judged: Vec<_> = table.rows.iter().filter_map(|row| row.met).collect();
        assert!(!judged.is_empty() && !judged.contains(&false), "seed {SEED}: {table:#?}");
    }

    #[test]
    fn the_bus_equations_hold() {
        assert_met(bus::table(slice(10)));
    }

    #[test]
    fn lees_utilization_holds() {
        assert_met(lee::table(slice(20)));
    }

    #[test]
    fn the_advised_chunk_is_near_the_best() {
        assert_met(advice::table(slice(2)));
    }

    #[test]
    fn the_combined_predictor_holds() {
        assert_met(combined::table(slice(4)));
    }

    #[test]
    fn its_range_holds() {
        assert_met(range::table(slice(12)));
    }

    #[test]
    fn the_twin_holds() {
        assert_met(twin::table(slice(4)));
    }

    #[test]
    fn a_profile_finds_the_rig() {
        assert_met(profile::table(slice(1)));
    }
}

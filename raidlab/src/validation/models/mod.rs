//! The analytic models against the emulator.

mod advice;
mod bus;
mod chen;
mod combined;
mod lee;
mod profile;

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use emudisk::rig::Rig;
use rand::SeedableRng;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

use super::{Comparison, Table};
use crate::closed_loop::{Experiment, Outcome};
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
        profile::table(whole),
    ]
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
        let next = AtomicUsize::new(0);
        let worker = || {
            let claims = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
            claims.map_while(|index| Some((index, work(cases.get(index)?)))).collect::<Vec<_>>()
        };
        let threads = std::thread::available_parallelism().map_or(1, usize::from);
        let mut results: Vec<_> = std::thread::scope(|scope| {
            let workers: Vec<_> = (0..threads).map(|_| scope.spawn(worker)).collect();
            workers.into_iter().flat_map(|worker| worker.join().expect("no case panics")).collect()
        });
        results.sort_by_key(|&(index, _)| index);
        results.into_iter().map(|(_, result)| result).collect()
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
    fn a_profile_finds_the_rig() {
        assert_met(profile::table(slice(1)));
    }
}

//! Which cases a scenario tries.

use std::panic::{AssertUnwindSafe, catch_unwind};

use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::Config;
use super::case::{Case, Mishap, Outcome};
use super::machine::{CrashPoint, Phase, Roles};
use super::report::{Failure, Report, Violation};
use super::scenario::Scenario;
use super::workload::Workload;

/// Requests per client in a workload whose every crash point is tried, and in one that is sampled.
const SHORT_REQUESTS: usize = 3;
const LONG_REQUESTS: usize = 12;
const SAMPLES_OF_FIRST_RUN: usize = 150;
const SAMPLES_OF_LATER_RUN: usize = 20;
/// One case in this many carries on.
const CARRY_ON_ODDS: u32 = 40;
/// A killed process is only interesting for the cut that follows.
const CARRY_ON_ODDS_AFTER_KILL: u32 = 5;
/// The most crashes in a row.
const MOST_CUTS: usize = 4;

/// Runs the scenario of `seed` to its end, or to its first violation.
pub(super) fn scenario(config: &Config, seed: u64) -> Report {
    let mut explorer = Explorer {
        rng: ChaCha8Rng::seed_from_u64(seed),
        report: Report { scenarios: 1, ..Report::default() },
        history: Vec::new(),
        cuts: Vec::new(),
    };
    let outcome =
        catch_unwind(AssertUnwindSafe(|| explorer.explore(config))).unwrap_or_else(|panic| {
            let text = panic
                .downcast_ref::<String>()
                .map(String::as_str)
                .or(panic.downcast_ref().copied());
            Err(Violation::Panic(text.unwrap_or("no message").to_owned()))
        });
    let failure = outcome.err().map(|violation| Failure {
        seed,
        history: explorer.story(),
        violation: violation.to_string(),
    });
    Report { failure, ..explorer.report }
}

/// What a failure's history says of a case. It is kept unformatted, as most cases pass.
struct Cut {
    time: std::time::Duration,
    phase: Phase,
    mishap: Mishap,
}

struct Explorer {
    rng: ChaCha8Rng,
    report: Report,
    /// The array, then the workloads that lead to the present case.
    history: Vec<String>,
    /// The cut that ended each of those workloads.
    cuts: Vec<Cut>,
}

impl Explorer {
    fn explore(&mut self, config: &Config) -> Result<(), Violation> {
        let scenario = &Scenario::new(config, &mut self.rng)?;
        self.history.push(scenario.to_string());
        let point = &scenario.start(&mut self.rng)?;
        let start = Case { scenario, point, mishap: Mishap::default(), seed: self.rng.random() };
        if !self.rng.random_ratio(1, 10) {
            let points = self.carry_on(&start, LONG_REQUESTS)?;
            return self.sample(scenario, &points, SAMPLES_OF_FIRST_RUN);
        }
        for point in &self.carry_on(&start, SHORT_REQUESTS)? {
            for lost in point.sound.tolerated_losses(scenario.geometry()) {
                self.try_case(scenario, point, Mishap { lost, ..Mishap::default() })?;
            }
        }
        self.report.exhaustive_scenarios += 1;
        Ok(())
    }

    fn carry_on(
        &mut self,
        case: &Case<'_>,
        most_requests: usize,
    ) -> Result<Vec<CrashPoint>, Violation> {
        let workload = Workload::random(case.scenario, most_requests, &mut self.rng);
        self.history.push(format!("{workload:?}"));
        case.carry_on(&workload)
    }

    fn sample(
        &mut self,
        scenario: &Scenario,
        points: &[CrashPoint],
        count: usize,
    ) -> Result<(), Violation> {
        let geometry = scenario.geometry();
        for _ in 0..count.min(4 * points.len()) {
            let point = points.choose(&mut self.rng).expect("a run has a first crash point");
            let lost = point.sound.tolerated_losses(geometry).choose(&mut self.rng);
            let mut lost = lost.expect("the sound roles suffice");
            // Damage takes the place of a loss. Only checksums promise anything about it.
            let mut damaged = None;
            if scenario.has_checksums() && self.rng.random_ratio(1, 3) {
                damaged = lost.iter().choose(&mut self.rng);
                lost = lost.without(damaged.map(Roles::from).unwrap_or_default());
            }
            let keeps_power = damaged.is_none() && self.rng.random_ratio(1, 10);
            self.try_case(scenario, point, Mishap { keeps_power, lost, damaged })?;
        }
        Ok(())
    }

    fn try_case(
        &mut self,
        scenario: &Scenario,
        point: &CrashPoint,
        mishap: Mishap,
    ) -> Result<(), Violation> {
        let case = Case { scenario, point, mishap, seed: self.rng.random() };
        self.cuts.push(Cut { time: point.time, phase: point.phase, mishap });
        self.count(&case);
        let outcome = case.check()?;
        self.report.forced += u64::from(outcome != Outcome::Intact);
        self.report.write_holes += u64::from(outcome == Outcome::WriteHole);
        let may_carry_on = outcome == Outcome::Intact && self.cuts.len() < MOST_CUTS;
        let odds = if mishap.keeps_power { CARRY_ON_ODDS_AFTER_KILL } else { CARRY_ON_ODDS };
        if self.rng.random_ratio(1, odds) && may_carry_on {
            let points = self.carry_on(&case, SHORT_REQUESTS)?;
            self.sample(scenario, &points, SAMPLES_OF_LATER_RUN)?;
            self.history.pop();
        }
        self.cuts.pop();
        Ok(())
    }

    fn count(&mut self, Case { point, mishap, .. }: &Case<'_>) {
        let report = &mut self.report;
        report.cases += 1;
        report.with_unflushed_writes +=
            u64::from(point.disks.iter().any(|disk| !disk.cache.is_empty()));
        report.killed += u64::from(mishap.keeps_power);
        report.with_lost_members += u64::from(mishap.lost != Roles::default());
        report.with_damage += u64::from(mishap.damaged.is_some());
        report.during_recovery += u64::from(point.phase == Phase::Recovery && self.cuts.len() > 1);
        report.during_rebuild += u64::from(point.phase == Phase::Rebuild);
    }

    fn story(&self) -> Vec<String> {
        let mut cuts = self.cuts.iter().map(|Cut { time, phase, mishap }| {
            let Mishap { keeps_power, lost, damaged } = mishap;
            let crash = if *keeps_power { "killed" } else { "power cut" };
            let damage = damaged.map(|role| format!(", role {role} damaged")).unwrap_or_default();
            format!("{crash} at {time:?} ({phase:?}), roles {lost:?} lost{damage}")
        });
        let mut story: Vec<_> = self.history.iter().take(1).cloned().collect();
        for workload in self.history.iter().skip(1) {
            story.push(workload.clone());
            story.extend(cuts.next());
        }
        story
    }
}

//! Which cases a scenario tries.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};

use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::case::{Case, Mishap, Outcome};
use super::harm::Harm;
use super::machine::{CrashPoint, Phase};
use super::member::Superblock;
use super::report::{Failure, Report, Violation};
use super::reshape::Stage;
use super::scenario::{Scenario, pick};
use super::workload::Workload;
use super::{Config, Hazard, long_zeroing};

/// Requests per client in a workload whose every crash point is tried, and in one that is sampled.
const SHORT_REQUESTS: usize = 3;
const LONG_REQUESTS: usize = 12;
const SAMPLES_OF_FIRST_RUN: usize = 100;
const SAMPLES_OF_LATER_RUN: usize = 20;
/// One scenario in this many tries every crash point.
const EXHAUSTIVE_ODDS: u32 = 40;
/// One case in this many carries on.
const CARRY_ON_ODDS: u32 = 40;
/// After a kill the caches are still there for the next cut to lose.
const CARRY_ON_ODDS_AFTER_KILL: u32 = 20;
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
    let outcome = catch_unwind(AssertUnwindSafe(|| explorer.explore(config, seed)))
        .unwrap_or_else(|panic| Err(violation_of(panic)));
    let failure = outcome.err().map(|violation| Failure {
        seed,
        history: explorer.story(),
        violation: violation.to_string(),
    });
    Report { failure, ..explorer.report }
}

fn violation_of(panic: Box<dyn Any + Send>) -> Violation {
    panic.downcast().map(|violation| *violation).unwrap_or_else(|panic: Box<dyn Any + Send>| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        Violation::Panic(text.or(panic.downcast_ref().copied()).unwrap_or("no message").to_owned())
    })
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
    fn explore(&mut self, config: &Config, seed: u64) -> Result<(), Violation> {
        let scenario = &Scenario::new(config, seed, &mut self.rng)?;
        self.history.push(scenario.to_string());
        if scenario.quirks.zeroes_slowly {
            long_zeroing::check(scenario, &mut self.rng)?;
        }
        let point = &scenario.start(&mut self.rng)?;
        let start = Case { scenario, point, mishap: Mishap::default(), seed: self.rng.random() };
        if !self.rng.random_ratio(1, EXHAUSTIVE_ODDS) {
            let points = self.carry_on(&start, LONG_REQUESTS)?;
            return self.sample(scenario, &points, SAMPLES_OF_FIRST_RUN);
        }
        for point in &self.carry_on(&start, SHORT_REQUESTS)? {
            for lost in point.tolerated_losses(scenario) {
                let mishap = Mishap { keeps_power: point.is_for_kill, lost, harmed: None };
                self.try_case(scenario, point, mishap)?;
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
        let (points, heals) = case.carry_on(&workload)?;
        self.report.healed += heals;
        Ok(points)
    }

    fn sample(
        &mut self,
        scenario: &Scenario,
        points: &[CrashPoint],
        count: usize,
    ) -> Result<(), Violation> {
        for _ in 0..count.min(4 * points.len()) {
            // The last point is the only one of a clean stop, and stands for all time after.
            let point = if self.rng.random_ratio(1, 25) {
                points.last()
            } else {
                points.choose(&mut self.rng)
            };
            let point = point.expect("a run has a first crash point");
            let mishap = self.choose_mishap(scenario, point);
            self.try_case(scenario, point, mishap)?;
        }
        Ok(())
    }

    fn choose_mishap(&mut self, scenario: &Scenario, point: &CrashPoint) -> Mishap {
        let mut losses = point.tolerated_losses(scenario);
        let mut harm = self.choose_harm(scenario, point);
        let older_role = point.older_self.as_ref().and_then(|older| older.tag.role);
        if harm == Some(Harm::RolledBack) {
            match older_role.filter(|&role| losses.contains(&role.into())) {
                Some(role) => losses.retain(|lost| lost.contains(role)),
                None => harm = None,
            }
        }
        let mut lost = pick(&mut self.rng, &losses);
        let role = match harm {
            Some(Harm::RolledBack) => older_role,
            Some(harm) if harm.counts_as_loss() => lost.iter().choose(&mut self.rng),
            Some(_) => point.facts.sound.without(lost).iter().choose(&mut self.rng),
            None => None,
        };
        lost = lost.without(role.into_iter().collect());
        let harmed = role.zip(harm);
        let kills_in_ten = if scenario.hazard == Hazard::Kill { 7 } else { 1 };
        let keeps_power = !harmed.is_some_and(|(_, harm)| harm.is_rot())
            && (point.is_for_kill || self.rng.random_ratio(kills_in_ten, 10));
        Mishap { keeps_power, lost, harmed }
    }

    /// A harm that the array makes a promise about.
    fn choose_harm(&mut self, scenario: &Scenario, point: &CrashPoint) -> Option<Harm> {
        use Harm::*;
        let facts = point.facts;
        let choices: &[Harm] = match scenario.hazard {
            _ if point.is_for_kill && scenario.hazard != Hazard::Rollback => &[],
            Hazard::Rot => &[RottenMetadata, RestoredSuperblock, GarbledChecksums, ZeroedChecksums],
            Hazard::Rollback => &[RolledBack, RolledBack, BadSectors],
            Hazard::ReadErrors => &[Hiccup, BadSectors],
            _ => &[BadSectors],
        };
        let is_tried = self.rng.random_ratio(choices.len() as u32, choices.len() as u32 + 2);
        let is_format_2 = scenario.create.format_version >= 2;
        choices.choose(&mut self.rng).copied().filter(|harm| {
            is_tried
                && match harm {
                    BadSectors => scenario.has_checksums(),
                    RottenMetadata | RestoredSuperblock => true,
                    RolledBack => is_format_2 && !facts.has_unstamped_writes,
                    GarbledChecksums | ZeroedChecksums => {
                        is_format_2 && scenario.has_checksums() && !facts.has_rot
                    }
                    Hiccup => !facts.has_rot,
                }
        })
    }

    fn try_case(
        &mut self,
        scenario: &Scenario,
        point: &CrashPoint,
        mishap: Mishap,
    ) -> Result<(), Violation> {
        let case = Case { scenario, point, mishap, seed: self.rng.random() };
        self.cuts.push(Cut { time: point.time, phase: point.facts.phase, mishap });
        self.count(&case);
        let outcome = case.check()?;
        let is_forced = matches!(outcome, Outcome::Forced | Outcome::WriteHole);
        self.report.forced += u64::from(is_forced);
        self.report.write_holes += u64::from(outcome == Outcome::WriteHole);
        self.report.healed += u64::from(outcome == Outcome::Healed);
        // A member that is counted on, yet has no checksums, would void the later promises.
        let lacks_checksums =
            matches!(mishap.harm(), Some(Harm::GarbledChecksums | Harm::ZeroedChecksums));
        let may_carry_on = !is_forced && !lacks_checksums && self.cuts.len() < MOST_CUTS;
        let odds = if mishap.keeps_power { CARRY_ON_ODDS_AFTER_KILL } else { CARRY_ON_ODDS };
        if self.rng.random_ratio(1, odds) && may_carry_on {
            let points = self.carry_on(&case, SHORT_REQUESTS)?;
            self.sample(scenario, &points, SAMPLES_OF_LATER_RUN)?;
            self.history.pop();
        }
        self.cuts.pop();
        Ok(())
    }

    fn count(&mut self, case: &Case<'_>) {
        let Case { scenario, point, mishap, .. } = case;
        let (report, harm, phase) = (&mut self.report, mishap.harm(), point.facts.phase);
        let struck = |hazard| scenario.hazard == hazard && point.facts.is_struck;
        let is_rot = harm.is_some_and(Harm::is_rot);
        let has_unflushed_writes = point.disks.iter().any(|disk| !disk.cache.is_empty());
        for (count, applies) in [
            (&mut report.cases, true),
            (&mut report.with_unflushed_writes, has_unflushed_writes),
            (&mut report.killed, mishap.keeps_power),
            (&mut report.killed_keeping_writes, case.keeps_writes()),
            (&mut report.with_lost_members, !mishap.lost.is_empty()),
            (&mut report.with_damage, is_rot),
            (&mut report.with_rotten_metadata, is_rot && harm != Some(Harm::BadSectors)),
            (&mut report.during_recovery, phase == Phase::Recovery && self.cuts.len() > 1),
            (&mut report.during_rebuild, phase == Phase::Rebuild),
            (
                &mut report.with_commit_log,
                point.disks.iter().any(|disk| Superblock::of(&disk.medium).has_commit_log()),
            ),
            (&mut report.in_format_1, scenario.create.format_version == 1),
            (&mut report.with_full_members, struck(Hazard::Full)),
            (
                &mut report.with_read_errors,
                struck(Hazard::ReadErrors) || harm == Some(Harm::Hiccup),
            ),
            (&mut report.with_rollback, struck(Hazard::Rollback) || harm == Some(Harm::RolledBack)),
            (&mut report.with_false_hints, scenario.hazard == Hazard::FalseHints),
            (&mut report.with_grow, struck(Hazard::Grow)),
            (&mut report.with_reshape, point.facts.stage != Stage::Before),
            (&mut report.with_outage, struck(Hazard::Outage)),
        ] {
            *count += u64::from(applies);
        }
    }

    fn story(&self) -> Vec<String> {
        let mut cuts = self.cuts.iter().map(|Cut { time, phase, mishap }| {
            let Mishap { keeps_power, lost, harmed } = mishap;
            let crash = if *keeps_power { "killed" } else { "power cut" };
            let harm = harmed.map(|(role, harm)| format!(", role {role}: {harm:?}"));
            let harm = harm.unwrap_or_default();
            format!("{crash} at {time:?} ({phase:?}), roles {lost:?} lost{harm}")
        });
        let mut story: Vec<_> = self.history.iter().take(1).cloned().collect();
        for workload in self.history.iter().skip(1) {
            story.push(workload.clone());
            story.extend(cuts.next());
        }
        story
    }
}

//! Cuts the power under the real array, again and again, and checks its promises.
//!
//! A seed picks a *scenario*: a tiny array and a concurrent workload on disks with volatile caches.
//! Running it records a *crash point* after every change to a disk. A *case* takes one crash point,
//! tears the caches, loses or damages members, starts the array and checks every sector. Some cases
//! go on to a workload of their own, which puts crash points inside recovery and rebuild too.
//! Each scenario dwells on one [`Hazard`], and when its faults end the array must heal.

mod case;
mod client;
mod drive;
mod explore;
mod harm;
mod hazard;
mod long_zeroing;
mod machine;
mod member;
mod operator;
mod oracle;
mod report;
mod reshape;
mod restart;
mod roles;
mod scenario;
mod trouble;
mod workload;
mod write_log;

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc;

pub use hazard::Hazard;
use raidcore::array::{Commit, Consistency, OpenOptions};
use raidcore::layout::Level;
pub use report::{Failure, Report};

/// What to simulate.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// The seed of the first scenario. The next has the next number.
    pub seed: u64,
    /// Scenarios are run, each to its end, until there have been this many cases.
    pub cases: u64,
    /// [`Consistency::Journal`] or [`Consistency::Bitmap`]. It decides the promise that is checked.
    pub consistency: Consistency,
    /// One redundant level, or all of them.
    pub level: Option<Level>,
    /// One hazard for every scenario, or each in its share of them.
    pub hazard: Option<Hazard>,
    /// One way of committing for every scenario, or each in half of them.
    pub commit: Option<Commit>,
    /// How the arrays are run. Each scenario picks its own scheduler, caches and write log.
    pub options: OpenOptions,
    /// Threads to use. The report does not depend on it.
    pub threads: NonZeroUsize,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            seed: 1,
            cases: 100_000,
            consistency: Consistency::Journal,
            level: None,
            hazard: None,
            commit: None,
            options: OpenOptions::default(),
            threads: NonZeroUsize::MIN,
        }
    }
}

/// The configuration names nothing that could be tested.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "only redundant arrays make promises about a crash; use level 1, 4, 5, 6 or 10, with journal or bitmap"
)]
#[non_exhaustive]
pub struct NoPromise;

/// Runs scenarios until there have been enough cases, or one has failed. `on_progress` sees the
/// totals after each.
pub fn run(config: &Config, mut on_progress: impl FnMut(&Report)) -> Result<Report, NoPromise> {
    let keeps_promises = matches!(config.consistency, Consistency::Journal | Consistency::Bitmap);
    if !keeps_promises || config.level == Some(Level::Raid0) {
        return Err(NoPromise);
    }
    let (mut total, started) = (Report::default(), &AtomicU64::new(0));
    std::thread::scope(|scope| {
        let (sender, reports) = mpsc::sync_channel(0);
        for _ in 0..config.threads.get() {
            let sender = sender.clone();
            scope.spawn(move || {
                loop {
                    let index = started.fetch_add(1, Relaxed);
                    let report = explore::scenario(config, config.seed.wrapping_add(index));
                    let (wants_more, answer) = mpsc::channel();
                    if sender.send((index, report, wants_more)).is_err() || answer.recv().is_err() {
                        break;
                    }
                }
            });
        }
        // Reports are added in the order of their seeds, whichever thread is first.
        let mut early = BTreeMap::new();
        let is_done = |total: &Report| total.cases >= config.cases || total.failure.is_some();
        while !is_done(&total) {
            let (index, report, wants_more) = reports.recv().expect("a sender is held here");
            early.insert(index, report);
            while !is_done(&total)
                && let Some(report) = early.remove(&total.scenarios)
            {
                total.add(report);
                on_progress(&total);
            }
            if !is_done(&total) {
                wants_more.send(()).expect("the thread waits for the answer");
            }
        }
    });
    Ok(total)
}

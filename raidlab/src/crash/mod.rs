//! Cuts the power under the real array, again and again, and checks its promises.
//!
//! A seed picks a *scenario*: a tiny array and a concurrent workload on disks with volatile caches.
//! Running it records a *crash point* after every change to a disk. A *case* takes one crash point,
//! tears the caches, loses or damages members, starts the array and checks every sector. Some cases
//! go on to a workload of their own, which puts crash points inside recovery and rebuild too.

mod case;
mod explore;
mod machine;
mod oracle;
mod report;
mod scenario;
mod workload;

use std::collections::VecDeque;
use std::num::NonZeroUsize;

use raidcore::array::{Consistency, OpenOptions};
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
    /// How the arrays are run. Each scenario picks its own scheduler and cache sizes.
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
    let mut total = Report::default();
    std::thread::scope(|scope| {
        let mut seeds = (0..).map(|index| config.seed.wrapping_add(index));
        let mut running = VecDeque::new();
        while total.cases < config.cases && total.failure.is_none() {
            let room = config.threads.get() - running.len();
            let start = |seed| scope.spawn(move || explore::scenario(config, seed));
            running.extend(seeds.by_ref().take(room).map(start));
            // Reports are added in the order of their seeds, whichever thread is first.
            let oldest = running.pop_front().expect("there is at least one thread");
            total.add(oldest.join().expect("a scenario reports its own panics"));
            on_progress(&total);
        }
    });
    Ok(total)
}

//! Keeps an array's twin in the array's state and within its budget, and reads predictions off it.

use std::time::{Duration, Instant};

use emudisk::rig::Rig;
use raidcore::array::{Status, Task};
use raidcore::model::Setup;
use raidlab::latency::{ByOp, Latencies};
use raidlab::twin::{Caches, Report, Stretch, Twin};

use super::pace::Work;
use super::reading::Window;
use super::{Figures, Tails, ratio};

/// The share of one processor that a twin may take.
pub const BUDGET_SHARE: f64 = 0.04;

pub struct Follower {
    rig: Rig,
    budget_share: f64,
    /// What the twin was made for, and the twin if it could be made.
    twin: Option<(Setup, Option<Task>, Option<Twin>)>,
    /// The time that it has taken beyond its budget.
    debt: Duration,
}

impl Follower {
    pub fn new(rig: Rig, budget_share: f64) -> Self {
        Self { rig, budget_share, twin: None, debt: Duration::ZERO }
    }

    /// Gives the twin the requests of the last `interval`.
    pub fn follow(
        &mut self,
        setup: Setup,
        status: &Status,
        reports: Vec<Report>,
        interval: Duration,
    ) -> Option<Stretch> {
        let task = status.progress.map(|progress| progress.task);
        let is_current = |(made_of, made_for, twin): &(_, _, Option<Twin>)| {
            (made_of, *made_for) == (&setup, task)
                && twin.as_ref().is_none_or(|twin| task.is_none() || twin.has_task())
        };
        // With no client there is nothing to predict, and no reason to pay for a new twin.
        let has_requests = !reports.iter().all(Report::is_empty);
        if !self.twin.as_ref().is_some_and(is_current) && (has_requests || self.twin.is_none()) {
            let caches = if self.twin.take().is_some() { Caches::Warm } else { Caches::Cold };
            let twin = Twin::new(&self.rig, &setup, task, caches).inspect_err(
                |error| tracing::warn!(%error, "there is no twin, and so no prediction"),
            );
            self.twin = Some((setup, task, twin.ok()));
        }
        let twin = self.twin.as_mut()?.2.as_mut()?;
        let (began, budget) = (Instant::now(), interval.mul_f64(self.budget_share));
        let (allowed, mut steps) = (budget.saturating_sub(self.debt), 0u32);
        let stretch = twin.follow(reports, interval, || {
            // The clock costs as much as a step.
            steps += 1;
            steps % 32 != 1 || began.elapsed() < allowed
        });
        self.debt = (self.debt + began.elapsed()).saturating_sub(budget).min(5 * budget);
        Some(stretch)
    }
}

/// What the twin did over a window.
pub struct Outlook {
    pub figures: Figures,
    pub tails: Tails,
    /// The share of the requests that it was given time for.
    pub sampled_share: f64,
}

fn stretches(window: Window<'_>) -> impl Iterator<Item = &Stretch> {
    window.later.iter().filter_map(|reading| reading.twin.as_ref())
}

/// `None` until it has completed a request.
pub fn outlook(window: Window) -> Option<Outlook> {
    let total = |part: fn(&Stretch) -> f64| stretches(window).map(part).sum::<f64>();
    let spread = |part: fn(&ByOp) -> &Latencies| {
        let mut all = Latencies::default();
        stretches(window).for_each(|stretch| all.merge(part(&stretch.latencies)));
        all.spread()
    };
    let spreads = [spread(|all| &all.reads), spread(|all| &all.writes), spread(|all| &all.flushes)];
    spreads.iter().flatten().next()?;
    let [read, write, flush] = spreads.map(|spread| Some(spread?.mean_ms / 1e3));
    let tails =
        spreads.map(|one| Some([one?.median_ms, one?.p90_ms, one?.p99_ms].map(|ms| ms / 1e3)));
    let seconds = total(|stretch| stretch.elapsed.as_secs_f64());
    let members: Vec<_> =
        (0..window.last.status.raid_disks).filter_map(|role| work(window, role)).collect();
    let busy_shares = members.iter().map(Work::utilization).sum();
    let figures = Figures {
        read_latency_seconds: read,
        write_latency_seconds: write,
        flush_latency_seconds: flush,
        bytes_per_second: ratio(total(|stretch| stretch.bytes as f64), seconds),
        disk_utilization: ratio(busy_shares, members.len() as f64),
        bus_utilization: ratio(total(|stretch| stretch.bus_busy.as_secs_f64()), seconds),
    };
    let share =
        ratio(total(|stretch| stretch.issued as f64), total(|stretch| stretch.arrived as f64));
    Some(Outlook { figures, tails: tails.into(), sampled_share: share.unwrap_or(1.0).min(1.0) })
}

/// What the twin's member in `role` did.
pub fn work(window: Window, role: usize) -> Option<Work> {
    let of_stretch = |stretch: &Stretch| {
        let [before, after] = stretch.members.get(role)?.as_ref()?;
        Work::between(before, after, stretch.elapsed.as_secs_f64())
    };
    stretches(window).filter_map(of_stretch).reduce(Work::plus)
}

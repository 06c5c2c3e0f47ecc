//! Keeps an array's twin in the array's state and within its budget, and reads predictions off it.

use std::num::NonZero;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use emudisk::rig::Rig;
use raidcore::array::{Progress, Status, Task};
use raidcore::model::Setup;
use raidlab::latency::{ByOp, Latencies};
use raidlab::twin::{Circumstances, Listener, Stretch, Twin};
use rustix::time::{ClockId, clock_gettime};

use super::pace::Work;
use super::reading::Window;
use super::{Figures, Tails, forecast, ratio};
use crate::export::Op;
use crate::monitor::Watched;

/// The share of one processor that a twin may take.
pub(crate) const BUDGET_SHARE: f64 = 0.035;
/// A twin whose rebuild is this much of a member away from the array's is made anew.
const REBUILD_DRIFT_SHARE: f64 = 0.1;
/// A request to an emulated disk wakes its connection's thread, the scheduler's and the emulator's,
/// and then the scheduler's, the connection's and the client's.
const WAKE_UPS: u32 = 6;
/// A host that takes longer to wake a thread is overloaded, which is to show as a gap.
const WAKE_UP_TIME_MAX: Duration = Duration::from_micros(150);

pub(crate) struct Follower {
    rig: Rig,
    budget_share: f64,
    listener: Listener,
    /// What the twin was made for, and the twin if it could be made.
    twin: Option<(Setup, Option<Task>, Option<Twin>)>,
    /// The processor time that it has taken beyond its budget.
    debt: Duration,
}

impl Follower {
    /// `None` without a rig.
    pub(crate) fn new(watched: &Watched, budget_share: f64) -> Option<Self> {
        let (rig, listener) = (watched.rig.clone()?, Listener::new(watched.array.caches_writes()));
        Some(Self { rig, budget_share, listener, twin: None, debt: Duration::ZERO })
    }

    /// Gives the twin the requests of the last `interval`.
    pub(crate) fn follow(
        &mut self,
        watched: &Watched,
        status: &Status,
        interval: Duration,
    ) -> Option<Stretch> {
        let (log, now) = watched.requests.take_log()?;
        let report = self.listener.report(&log, now);
        let setup = forecast::setup(&watched.array, status);
        // With no client there is nothing to predict, and no reason to pay for a new twin.
        if self.twin.is_none() || !report.is_empty() && !self.is_current(&setup, status.progress) {
            // Two at once would take twice the memory.
            self.twin = None;
            let mut circumstances = Circumstances::default();
            circumstances.task = status.progress.map(|progress| progress.task);
            circumstances.done_bytes = status.progress.map_or(0, |progress| progress.done_bytes);
            circumstances.options = watched.array.options();
            circumstances.options.sync_bytes_per_second =
                status.sync_bytes_per_second.and_then(NonZero::new);
            circumstances.devices = devices(watched, status);
            let twin = Twin::new(&self.rig, &setup, &circumstances).inspect_err(
                |error| tracing::warn!(%error, "there is no twin, and so no prediction"),
            );
            self.twin = Some((setup, circumstances.task, twin.ok()));
        }
        let twin = self.twin.as_mut()?.2.as_mut()?;
        let (began, budget) = (processor_time(), interval.mul_f64(self.budget_share));
        twin.take_after(&watched.array);
        if self.rig.host.serving.is_none() {
            twin.delay_answers(WAKE_UPS * wake_up_time(watched));
        }
        let (allowed, mut steps) = (budget.saturating_sub(self.debt), 0u32);
        let stretch = twin.follow(report, || {
            // The clock costs as much as a step.
            steps += 1;
            steps % 16 != 1 || processor_time() - began < allowed
        });
        self.debt = (self.debt + processor_time() - began).saturating_sub(budget).min(5 * budget);
        Some(stretch)
    }

    fn is_current(&self, setup: &Setup, progress: Option<Progress>) -> bool {
        let Some((made_of, made_for, twin)) = &self.twin else { return false };
        let keeps_up = |(twin, real): (&Twin, Progress)| {
            twin.progress().is_some_and(|own| {
                let drift = own.done_bytes.abs_diff(real.done_bytes) as f64;
                setup.missing.is_empty()
                    || real.task != Task::Rebuild
                    || drift <= REBUILD_DRIFT_SHARE * real.total_bytes as f64
            })
        };
        (made_of, *made_for) == (setup, progress.map(|progress| progress.task))
            && twin.as_ref().zip(progress).is_none_or(keeps_up)
    }
}

/// How long this host takes to wake a thread, as the emulator's timer finds. No disk can change that.
/// The times of real disks were calibrated with their wake-ups.
fn wake_up_time(watched: &Watched) -> Duration {
    let Some(emulator) = &watched.emulator else { return Duration::ZERO };
    let lateness = emulator.stats().lateness;
    lateness.sum.div_f64(lateness.count.max(1) as f64).min(WAKE_UP_TIME_MAX)
}

/// For each member, its bay if it is emulated, or else the file system that it is a file on.
fn devices(watched: &Watched, status: &Status) -> Vec<Option<u64>> {
    let bays = watched.emulator.as_ref().map(|emulator| emulator.stats().disks);
    let device = |path: &String| match &bays {
        Some(bays) => Some(bays.iter().position(|disk| disk.name == *path)? as u64),
        None => std::fs::metadata(path).ok().filter(|it| it.is_file()).map(|file| file.dev()),
    };
    status.members.iter().map(|member| member.path.as_ref().and_then(device)).collect()
}

/// What this thread has used. On a busy host, that is much less than the time that passes.
fn processor_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

/// What the twin did over a window.
pub(crate) struct Outlook {
    pub figures: Figures,
    pub tails: Tails,
    /// The share of the requests that it was given time for.
    pub sampled_share: f64,
}

fn stretches(window: Window<'_>) -> impl Iterator<Item = &Stretch> {
    window.later.iter().filter_map(|reading| reading.twin.as_ref())
}

/// `None` until it has completed a request.
pub(crate) fn outlook(window: Window) -> Option<Outlook> {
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
    let followed = |Stretch { latencies, .. }: &Stretch| {
        (latencies.transfer_count() + latencies.flushes.count()) as f64
    };
    let answered = [Op::Read, Op::Write, Op::Flush].map(|op| window.requests(op));
    let share = ratio(total(followed), answered.iter().sum());
    Some(Outlook { figures, tails: tails.into(), sampled_share: share.unwrap_or(1.0).min(1.0) })
}

/// What the twin's member in `role` did.
pub(crate) fn work(window: Window, role: usize) -> Option<Work> {
    let of_stretch = |stretch: &Stretch| {
        let [before, after] = stretch.members.get(role)?.as_ref()?;
        Work::between(before, after, stretch.elapsed.as_secs_f64())
    };
    stretches(window).filter_map(of_stretch).reduce(Work::plus)
}

//! Choosing a bus's tactic by trying them.
//!
//! Whether a pipeline pays depends on the bus's rate, the drives' caches and the host's cost per
//! prefetch, and no disk reports those. So where it might pay, it is timed. This is a bandit
//! problem, solved by optimism: run whichever tactic could be the fastest, given its record.

use std::time::Duration;

use super::tactic::Tactic;

/// The requests in one measurement.
const EPOCH_REQUESTS: u32 = 32;
/// Smaller reads spend too little time on the bus to repay a second command.
const READ_BYTES_MIN: f64 = (12 << 10) as f64;
/// Epochs of a new workload before anything is tried on it.
const SETTLING_EPOCHS: f64 = 3.0;
/// The weight that a record keeps from one epoch to the next, so that old verdicts are retried.
const MEMORY: f64 = 0.998;
/// The standard errors by which a record gets the benefit of the doubt.
const OPTIMISM: f64 = 1.5;
/// A tactic that costs no more than this times another's is close to it.
const CLOSE_FACTOR: f64 = 1.03;
/// A workload has changed once its request size or its backlog has, by this factor.
const CHANGE_FACTOR: f64 = 1.75;
/// The share of the bus's busy time that trials may lose against [`Tactic::Queued`].
const TRIAL_SHARE: f64 = 0.005;
/// How much of that can be saved up.
const CREDIT_MAX_SECONDS: f64 = 0.25;

pub(super) struct Tuner {
    tactic: Tactic,
    /// Requests that have arrived and have not been answered.
    backlog: usize,
    /// Up to when the epoch has been charged for time.
    charged_to: Duration,
    /// Answers still to come that the previous tactic had a hand in.
    unsettled: usize,
    epoch: Epoch,
    /// What the records are about.
    workload: Option<Workload>,
    records: [Record; Tactic::ALL.len()],
    /// What other tactics may still lose. Unlike the records it outlives a workload, so one that
    /// keeps changing does not pay for trials again and again.
    credit_seconds: f64,
}

#[derive(Default)]
struct Epoch {
    requests: u32,
    bytes: u64,
    read_bytes: u64,
    backlog_sum: usize,
    /// Time with a backlog. Leaving out the rest makes a pause in the load no fault of the tactic.
    busy: Duration,
    /// How often the backlog ran out.
    pauses: u32,
}

#[derive(Clone, Copy)]
struct Workload {
    request_bytes: f64,
    backlog: f64,
}

/// The weighted moments of a tactic's seconds per byte.
#[derive(Clone, Copy, Default)]
struct Record {
    epochs: f64,
    sum: f64,
    squares: f64,
}

impl Tuner {
    pub(crate) fn new() -> Self {
        Self {
            tactic: Tactic::Queued,
            backlog: 0,
            charged_to: Duration::ZERO,
            unsettled: 0,
            epoch: Epoch::default(),
            workload: None,
            records: Default::default(),
            credit_seconds: CREDIT_MAX_SECONDS,
        }
    }

    pub(crate) fn tactic(&self) -> Tactic {
        self.tactic
    }

    pub(crate) fn arrived(&mut self, now: Duration) {
        self.charge(now);
        self.backlog += 1;
    }

    /// Notes the answer to one request, which moved `bytes`, of which it read `read_bytes`.
    /// The drives hold `at_drives` commands.
    pub(crate) fn answered(
        &mut self,
        bytes: u64,
        read_bytes: u64,
        at_drives: usize,
        now: Duration,
    ) {
        self.charge(now);
        if let Some(cost) = self.cost_to_beat() {
            self.credit_seconds += cost * bytes as f64;
        }
        self.epoch.backlog_sum += self.backlog;
        self.backlog -= 1;
        self.epoch.requests += 1;
        self.epoch.bytes += bytes;
        self.epoch.read_bytes += read_bytes;
        self.epoch.pauses += u32::from(self.backlog == 0);
        if self.unsettled > 0 {
            self.unsettled -= 1;
            self.epoch = Epoch::default();
        } else if self.epoch.requests == EPOCH_REQUESTS {
            let epoch = std::mem::take(&mut self.epoch);
            let tactic = self.choose_after(&epoch);
            if std::mem::replace(&mut self.tactic, tactic) != tactic {
                self.unsettled = self.backlog.min(at_drives.max(2 * EPOCH_REQUESTS as usize));
            }
        }
    }

    fn charge(&mut self, now: Duration) {
        if self.backlog > 0 {
            let busy = now.saturating_sub(self.charged_to);
            self.epoch.busy += busy;
            let spent_share = if self.cost_to_beat().is_some() { 1.0 } else { 0.0 };
            self.credit_seconds += (TRIAL_SHARE - spent_share) * busy.as_secs_f64();
        }
        self.charged_to = self.charged_to.max(now);
    }

    /// While another tactic has a hand in the answers, what [`Tactic::Queued`] takes for a byte.
    fn cost_to_beat(&self) -> Option<f64> {
        let queued = &self.records[Tactic::Queued as usize];
        let is_on_trial = self.tactic != Tactic::Queued || self.unsettled > 0;
        (is_on_trial && queued.epochs > 0.0).then(|| queued.mean())
    }

    fn choose_after(&mut self, epoch: &Epoch) -> Tactic {
        self.credit_seconds = self.credit_seconds.min(CREDIT_MAX_SECONDS);
        if !epoch.suits_pipeline() {
            return Tactic::Queued;
        }
        let workload = epoch.workload();
        if !self.workload.is_some_and(|known| known.resembles(workload)) {
            (self.workload, self.records) = (Some(workload), Default::default());
        }
        self.records.iter_mut().for_each(Record::fade);
        self.records[self.tactic as usize].add(epoch.busy.as_secs_f64() / epoch.bytes as f64);
        if self.credit_seconds > 0.0 { self.most_promising() } else { Tactic::Queued }
    }

    fn most_promising(&self) -> Tactic {
        let [queued, pairs, ..] = &self.records;
        if pairs.epochs == 0.0 && queued.epochs < SETTLING_EPOCHS || queued.epochs == 0.0 {
            return Tactic::Queued;
        }
        // Each further tactic wins only where the one before it does well, so it is tried only there.
        let doubt = OPTIMISM * self.deviation();
        let is_close = pairs.epochs > 0.0 && pairs.at_best(doubt) < CLOSE_FACTOR * queued.mean();
        let beats_queued = |it: &Record| it.epochs > SETTLING_EPOCHS && it.mean() < queued.mean();
        let is_beaten = self.records[1..].iter().any(beats_queued);
        let candidates = &Tactic::ALL[..if is_beaten { 4 } else { 2 + usize::from(is_close) }];
        let hope = |tactic: &Tactic| self.records[*tactic as usize].at_best(doubt);
        *candidates.iter().min_by(|a, b| hope(a).total_cmp(&hope(b))).expect("there are two")
    }

    /// How much one epoch differs from the next under the same tactic.
    fn deviation(&self) -> f64 {
        let tried = self.records.iter().filter(|record| record.epochs > 1.0);
        let (scatter, freedom) = tried.fold((0.0, 0.0), |(scatter, freedom), record| {
            (scatter + record.squares - record.sum * record.mean(), freedom + record.epochs - 1.0)
        });
        (scatter.max(0.0) / f64::max(freedom, 1.0)).sqrt()
    }
}

impl Epoch {
    /// A pipeline needs large reads, and the next of them known before the last has ended.
    fn suits_pipeline(&self) -> bool {
        let read_bytes = self.read_bytes as f64 / f64::from(self.requests);
        read_bytes >= READ_BYTES_MIN && 2 * self.read_bytes > self.bytes && self.pauses <= 1
    }

    fn workload(&self) -> Workload {
        let mean = |sum: f64| sum / f64::from(self.requests);
        Workload { request_bytes: mean(self.bytes as f64), backlog: mean(self.backlog_sum as f64) }
    }
}

impl Workload {
    fn resembles(self, other: Self) -> bool {
        let is_near = |a: f64, b: f64| a.max(b) < CHANGE_FACTOR * a.min(b);
        is_near(self.request_bytes, other.request_bytes) && is_near(self.backlog, other.backlog)
    }
}

impl Record {
    fn add(&mut self, cost: f64) {
        self.epochs += 1.0;
        self.sum += cost;
        self.squares += cost * cost;
    }

    fn fade(&mut self) {
        self.epochs *= MEMORY;
        self.sum *= MEMORY;
        self.squares *= MEMORY;
    }

    fn mean(&self) -> f64 {
        self.sum / self.epochs
    }

    /// The lowest cost that it might really have, if one epoch can be off by `doubt`.
    fn at_best(&self, doubt: f64) -> f64 {
        if self.epochs == 0.0 { f64::MIN } else { self.mean() - doubt / self.epochs.sqrt() }
    }
}

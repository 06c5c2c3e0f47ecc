//! The closed fork-join network of the requests that wait for the disks.
//!
//! Lee's equation 4.3 amounts to `R = R1 + (L - 1) D`: a request takes its time alone, and each
//! other client adds the work `D` that a request gives to one disk. That is exact for one client
//! and for many. In between, it is corrected as mean value analysis would: the access in service
//! is partly done, but a request waits for the longest of several queues.

use super::phase::Phase;
use super::service::Disks;
use super::step::{Crowd, Step, Timed};
use super::{Cost, fitted};

const ITERATIONS_MAX: usize = 30;

pub(super) struct Network<'a> {
    pub disks: &'a Disks<'a>,
    /// With frequencies by the mean request, reads and writes together.
    pub steps: Vec<Step>,
    /// The busiest disk's share of all accesses.
    pub busiest_share: f64,
    /// How many disks a read may choose between.
    pub copies: f64,
}

/// The steady state of a network.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Solution {
    /// Of the mean request.
    pub cost: Cost,
    /// The share of the clients' time that goes to writes.
    pub writing: f64,
}

/// A disk's queue, as an arriving access finds it.
struct Queue {
    /// The work in it, by Lee's reckoning.
    work_s: f64,
    /// The mean service time, and what is left of the access in service.
    service_s: f64,
    residual_s: f64,
}

/// Each step with its service times, and its time from first issue to last completion.
struct Times<'a>(Vec<(&'a Step, Timed, f64)>);

impl Times<'_> {
    fn per_request(&self, value: impl Fn(&Step, &Timed, f64) -> f64) -> f64 {
        self.0.iter().map(|(step, timed, s)| step.phase.frequency * value(step, timed, *s)).sum()
    }

    fn per_access(&self, value: impl Fn(&Timed) -> f64) -> f64 {
        self.per_request(|step, timed, _| step.phase.disks * value(timed))
    }
}

impl Network<'_> {
    /// The crowd sets the service times and they set the crowd, so this goes round until they agree.
    pub(crate) fn solve(&self, clients: f64) -> Solution {
        let (mut crowd, mut solution) =
            (Crowd::new(self.disks, &self.steps, clients), Solution::default());
        for _ in 0..ITERATIONS_MAX {
            let (times, before_s) = (self.times(&crowd), solution.cost.elapsed_s);
            solution = self.summarize(&times, clients, &crowd);
            let next = self.next_crowd(&times, clients, &crowd, 1.0 / solution.cost.elapsed_s);
            let is_steady = (solution.cost.elapsed_s / before_s - 1.0).abs() < 3e-4;
            if is_steady && (next.utilization - crowd.utilization).abs() < 3e-3 {
                break;
            }
            crowd = crowd.halfway_to(&next);
        }
        solution
    }

    fn times(&self, crowd: &Crowd) -> Times<'_> {
        let timed = self.steps.iter().map(|step| (step, step.time(self.disks, crowd), 0.0));
        let mut times = Times(timed.collect());
        let (steps, accesses) = (times.per_request(|_, _, _| 1.0), times.per_access(|_| 1.0));
        let work_s = times.per_access(|timed| timed.service_s);
        let variance = self.disks.arm.deviation_s().powi(2);
        let queue = Queue {
            work_s: (crowd.requests - 1.0) * work_s / steps
                * self.seen_share(accesses / steps, crowd),
            service_s: work_s / accesses,
            residual_s: times.per_access(|timed| timed.service_s.powi(2) + variance) / work_s / 2.0,
        };
        for (step, timed, step_s) in &mut times.0 {
            let wait_s = self.wait_s(&step.phase, &queue, crowd);
            let wait_s = if step.is_write() {
                wait_s
            } else {
                self.mirrored_s(wait_s, &step.phase, timed, &queue)
            };
            *step_s = timed.service_s + wait_s + self.join_s(&step.phase, timed, &queue);
        }
        times
    }

    fn summarize(&self, times: &Times, clients: f64, crowd: &Crowd) -> Solution {
        let cycle_s = times.per_request(|_, _, step_s| step_s);
        let reading_s =
            times.per_request(|step, _, step_s| if step.is_write() { 0.0 } else { step_s });
        let saturated_s = times.per_access(|timed| timed.service_s) * self.busiest_share;
        let cost = Cost {
            elapsed_s: (cycle_s / crowd.requests).max(saturated_s),
            accesses: times.per_access(|_| 1.0),
            busy_s: times.per_access(|timed| timed.busy_s),
            media_s: times.per_access(|timed| timed.media_s),
            bus_s: times.per_access(|timed| timed.bus_s),
            held_s: times.per_access(|timed| timed.held_s),
        };
        Solution { cost, writing: (1.0 - reading_s / cycle_s * crowd.requests / clients).max(0.0) }
    }

    /// Little's law, for each count in the crowd.
    fn next_crowd(&self, times: &Times, clients: f64, crowd: &Crowd, rate: f64) -> Crowd {
        let (disks, cycle_s) = (self.disks, crowd.requests / rate);
        let (accesses, work_s) =
            (times.per_access(|_| 1.0), times.per_access(|timed| timed.service_s));
        // A write stays in the array after its client has moved on, if the cache has room for it.
        let hidden_s = times.per_request(|_, timed, step_s| {
            if timed.cacheable_s > 0.0 { (step_s - timed.acknowledged_s).max(0.0) } else { 0.0 }
        });
        let cacheable = rate * times.per_request(|_, timed, _| timed.cacheable_s);
        let requests =
            (clients + cacheable).min(clients * cycle_s / (cycle_s - hidden_s).max(1e-9));
        let waited_s = times.per_request(|step, timed, step_s| {
            let longest_s = (step_s - timed.service_s - timed.join_s).max(0.0);
            step.phase.disks * longest_s
                / self.queues(&step.phase).powf(fitted::LONGEST_WAIT_POWER.get())
        });
        let utilization =
            (rate * work_s * self.busiest_share).min(1.0) * (1.0 - 1.0 / crowd.requests);
        let unasked = fitted::NOT_YET_ASKED.get()
            * utilization
            * self.reach(accesses / times.per_request(|_, _, _| 1.0));
        let idle_s = (disks.count / rate - work_s).max(0.0) / accesses;
        Crowd {
            requests,
            utilization,
            issuing: ((clients - 1.0) / (requests - 1.0).max(1e-9)).min(1.0),
            waiting: (rate * waited_s * self.busiest_share - unasked).max(0.0),
            busy_on_bus: rate * work_s * disks.bus_share,
            hits: disks.hit_share(idle_s / (1.0 - crowd.hits)),
            ..*crowd
        }
    }

    /// Lee's `p`: the chance that a phase of this width reaches the busiest disk.
    fn reach(&self, width: f64) -> f64 {
        (width * self.busiest_share).min(1.0)
    }

    /// The share of all work that is at the disk which holds a request up. Queues gather at a
    /// disk that is busier than the rest, such as RAID 4's parity.
    fn seen_share(&self, width: f64, crowd: &Crowd) -> f64 {
        let even = 1.0 / self.disks.count;
        even + (self.busiest_share - even) * self.reach(width).max(crowd.utilization).sqrt()
    }

    /// How many independent queues a phase waits for.
    fn queues(&self, phase: &Phase) -> f64 {
        let drift = if self.disks.order.sorts() { fitted::DRIFT.get() } else { 0.0 };
        phase.arms + drift * (phase.disks - phase.arms).max(0.0)
    }

    /// The longest wait of a phase's accesses.
    fn wait_s(&self, phase: &Phase, queue: &Queue, crowd: &Crowd) -> f64 {
        let misses = 1.0 - self.reach(phase.disks);
        let busy = if self.disks.order.sorts() {
            fitted::FORK_BUSY_SORTED.get()
        } else {
            fitted::FORK_BUSY.get()
        };
        let fork = self.queues(phase).ln()
            * misses.sqrt()
            * (fitted::FORK_IDLE.get() + busy * crowd.utilization);
        let done_s = queue.service_s - queue.residual_s * (1.0 + fork);
        (queue.work_s - crowd.utilization * misses * done_s).max(0.0)
    }

    /// A read takes the idler copy, so it waits little before all of them are busy.
    fn mirrored_s(&self, wait_s: f64, phase: &Phase, timed: &Timed, queue: &Queue) -> f64 {
        if self.copies <= 1.0 {
            return wait_s;
        }
        let reach = self.reach(phase.disks);
        let forced_s = (queue.work_s - timed.service_s * (1.0 - reach)).max(0.0);
        let elsewhere = (1.0 - self.copies * reach).max(0.0) / (1.0 - reach).max(f64::MIN_POSITIVE);
        let chance = (fitted::MIRROR_WAIT.get() * elsewhere * phase.arms.cbrt()).min(1.0);
        forced_s + (wait_s - forced_s).max(0.0) * chance
    }

    /// Slack between disks is lost once, however many requests are queued behind it. Sorting adds
    /// slack of its own, by passing some accesses over.
    fn join_s(&self, phase: &Phase, timed: &Timed, queue: &Queue) -> f64 {
        let queued = queue.work_s / queue.service_s;
        if !self.disks.order.sorts() {
            return timed.join_s / (1.0 + fitted::SLACK_ABSORBED.get() * queued);
        }
        let apart = self.queues(phase).ln() * (1.0 - 0.8 * self.reach(phase.disks));
        timed.join_s / (1.0 + fitted::SLACK_ABSORBED_SORTED.get() * queued)
            + fitted::UNFAIRNESS.get() * queue.work_s * apart
    }
}

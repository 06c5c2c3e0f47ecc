//! The combined predictor.
//!
//! `footprint` and `phase` work out what requests ask of the members. `positioning`, `service`,
//! `sharing` and `step` say how long that takes. Three regimes then share the array's time: the
//! `network` of random requests that wait for the disks, a sequential `stream`, and the rounds of
//! the `journal`.

pub(super) mod fitted;
mod footprint;
mod journal;
mod metadata;
mod network;
mod phase;
mod positioning;
mod round;
mod service;
mod sharing;
mod step;
mod stream;
#[cfg(test)]
mod tests;

use self::footprint::Op;
use self::metadata::Metadata;
use self::network::{Network, Solution};
use self::phase::{Access, Demand, Kind, Phase};
use self::positioning::Arm;
use self::service::{Disks, Order};
use self::step::{Purpose, Step};
use self::stream::Stream;
use super::{Bottleneck, Hardware, Prediction, Setup, Workload};
use crate::array::Consistency;
use crate::format::BLOCK_BYTES;
use crate::layout::Level;
use crate::sched::Policy;

/// What some work costs. All but the elapsed time are summed over the disks.
#[derive(Clone, Copy, Debug, Default)]
struct Cost {
    /// The array's time: for a request, the inverse of the throughput.
    elapsed_s: f64,
    accesses: f64,
    busy_s: f64,
    media_s: f64,
    /// The bus time that it needs, and that it takes when a disk sends at the head's rate.
    bus_s: f64,
    held_s: f64,
}

impl Cost {
    fn plus(&self, other: &Self, times: f64) -> Self {
        Self {
            elapsed_s: self.elapsed_s + times * other.elapsed_s,
            accesses: self.accesses + times * other.accesses,
            busy_s: self.busy_s + times * other.busy_s,
            media_s: self.media_s + times * other.media_s,
            bus_s: self.bus_s + times * other.bus_s,
            held_s: self.held_s + times * other.held_s,
        }
    }

    fn times(&self, factor: f64) -> Self {
        Self::default().plus(self, factor)
    }
}

/// The geometry must be valid, and survive its missing members.
pub(super) fn predict(hardware: &Hardware, setup: &Setup, workload: &Workload) -> Prediction {
    let demand = |op, sizes, share: f64| {
        (share > 0.0).then(|| Demand::of(setup, op, sizes, workload.alignment, hardware.bus.disks))
    };
    let reads = demand(Op::Read, &workload.read_sizes, workload.read_share);
    let writes = demand(Op::Write, &workload.write_sizes, 1.0 - workload.read_share);
    let order = match setup.scheduler {
        Policy::Fifo => Order::Arrival,
        Policy::Pipeline => Order::Pipelined,
        // Where `auto` finds a pipeline faster than sorting, it is so by a few percent.
        Policy::Sorted | Policy::Auto if hardware.controller.queue_depth > 1 => Order::Nearest,
        Policy::Sorted | Policy::Auto => Order::Elevator,
    };
    let arm = Arm::new(&hardware.drive);
    let case = Case {
        disks: Disks::new(hardware, &arm, setup, order),
        setup,
        workload,
        metadata: Metadata::new(setup, workload),
        clients: workload.concurrency.max(1.0),
        reads: reads.as_ref(),
        writes: writes.as_ref(),
    };
    let solution = match case.writes {
        Some(writes) if setup.consistency == Consistency::Journal => {
            case.with_journal(&Case { writes: None, ..case }.foreground().cost, writes)
        }
        _ => case.foreground(),
    };
    case.report(&solution)
}

/// One workload on one array.
#[derive(Clone, Copy)]
struct Case<'a> {
    disks: Disks<'a>,
    setup: &'a Setup,
    workload: &'a Workload,
    metadata: Metadata,
    clients: f64,
    reads: Option<&'a Demand>,
    writes: Option<&'a Demand>,
}

impl Case<'_> {
    fn report(&self, Solution { cost, writing }: &Solution) -> Prediction {
        let (disks, workload) = (&self.disks, self.workload);
        let (requests_per_s, latency_s) = (1.0 / cost.elapsed_s, self.clients * cost.elapsed_s);
        let latency_of = |time: f64, share: f64| (share > 0.0).then(|| latency_s * time / share);
        let writing = if self.reads.is_some() { writing.clamp(0.0, 1.0) } else { 1.0 };
        let busiest = requests_per_s * self.busiest_share();
        // The rest of a disk's busy time is spent waiting for the bus.
        let positioning_s = (cost.busy_s - cost.media_s).min(cost.accesses * disks.arm.random_s());
        Prediction {
            requests_per_s,
            bytes_per_s: requests_per_s * workload.mean_bytes(),
            latency_s,
            read_latency_s: latency_of(1.0 - writing, workload.read_share),
            write_latency_s: latency_of(writing, 1.0 - workload.read_share),
            disk_utilization: (requests_per_s * cost.busy_s / disks.count).min(1.0),
            bus_utilization: (requests_per_s * cost.held_s / disks.buses).min(1.0),
            disk_service_s: cost.busy_s / cost.accesses,
            bottleneck: Bottleneck::among(
                busiest * positioning_s.max(0.0),
                busiest * cost.media_s,
                requests_per_s * cost.bus_s * disks.bus_share,
            ),
        }
    }

    /// The reads and the writes, each with its share of the requests and its purpose.
    fn demands(&self) -> impl Iterator<Item = (&Demand, f64, Purpose)> {
        let Workload { read_share, flushes_per_write, .. } = *self.workload;
        let read = Purpose::Read { page_miss: self.metadata.page_miss };
        let write = Purpose::Write { unflushed: (1.0 - flushes_per_write).max(0.0) };
        let reads = self.reads.map(|reads| (reads, read_share, read));
        reads.into_iter().chain(self.writes.map(|writes| (writes, 1.0 - read_share, write)))
    }

    fn busiest_share(&self) -> f64 {
        let visits = |role: usize| {
            let each =
                |demand: &Demand| demand.visits.iter().map(|visits| visits[role]).sum::<f64>();
            self.demands().map(|(demand, share, _)| share * each(demand)).sum()
        };
        Demand::busiest_share(&(0..self.setup.geometry.members).map(visits).collect::<Vec<_>>())
    }

    /// The work that clients wait for.
    fn foreground(&self) -> Solution {
        let total: f64 = self.demands().map(|(_, share, _)| share).sum();
        if total == 0.0 {
            return Solution::default();
        }
        let mut random = self.network(0.0).solve(self.clients);
        if self.setup.consistency == Consistency::Bitmap && self.writes.is_some() {
            for _ in 0..3 {
                let writes_per_s = (1.0 - self.workload.read_share) / random.cost.elapsed_s;
                random = self.network(self.metadata.unmarked(writes_per_s)).solve(self.clients);
            }
        }
        let mut cost = random.cost;
        for (demand, share, _) in self.demands().filter(|_| self.workload.sequential_share > 0.0) {
            let stream = Stream::new(&self.disks, &self.setup.geometry, demand, self.workload);
            let spared = share * stream.spared_share();
            cost = cost.plus(&random.cost, -spared / total).plus(&stream.cost(), spared);
        }
        Solution { cost, ..random }
    }

    /// `unmarked` is the chance that a write must mark the bitmap first.
    fn network(&self, unmarked: f64) -> Network<'_> {
        let mut steps = Vec::new();
        for (demand, share, purpose) in self.demands() {
            let scaled = |phase: &Phase| Phase { frequency: share * phase.frequency, ..*phase };
            steps.extend(demand.phases.iter().map(|phase| Step { phase: scaled(phase), purpose }));
        }
        let (marking, disks) = (unmarked * (1.0 - self.workload.read_share), self.disks.count);
        if marking > 0.0 {
            // One write of the bitmap serves all who wait for it.
            let frequency =
                marking / (1.0 + fitted::MARK_SHARED.get() * marking * (self.clients - 1.0));
            let access = Access::plain(Kind::Write, BLOCK_BYTES as f64);
            let on_one_bus = disks * self.disks.bus_share;
            let phase =
                Phase { frequency, access, disks, on_one_bus, arms: disks, excess_bytes: [0.0; 2] };
            steps.push(Step { phase, purpose: Purpose::Mark });
        }
        let copies = match self.setup.geometry.level {
            Level::Raid1 => disks,
            Level::Raid10 if self.setup.missing.is_empty() => 2.0,
            _ => 1.0,
        };
        Network { disks: &self.disks, steps, busiest_share: self.busiest_share(), copies }
    }
}

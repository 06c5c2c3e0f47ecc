//! A twin of a running array: the same array on a rig's disks in virtual time, fed the same requests.
//!
//! It learns how many of its requests a client left outstanding before it sent the next, and how
//! long it paused then. It never learns how long a request took, so a slow disk cannot move it.

mod client;
mod stream;

use std::collections::BTreeMap;
use std::pin::pin;
use std::time::Duration;

use emudisk::rig::Rig;
use futures_util::StreamExt;
use futures_util::future::{Either, LocalBoxFuture, select};
use futures_util::stream::FuturesUnordered;
use raidcore::array::{MemberCounters, MemberState, Task};
use raidcore::model::Setup;

pub use self::client::{Action, Listener, Report};
use self::client::{Arrival, Outstanding, PAUSE_MAX};
use self::stream::Stream;
use crate::latency::ByOp;
pub use crate::simulated::Caches;
use crate::simulated::{ExperimentError, SimulatedArray};
use crate::trace::Op;

/// The twin of one array in one state.
pub struct Twin {
    simulated: SimulatedArray,
    streams: BTreeMap<u64, Stream>,
    running: FuturesUnordered<LocalBoxFuture<'static, Issued>>,
    /// How long it has had nothing to do.
    idle: Duration,
}

struct Issued {
    connection: u64,
    arrival: Arrival,
    at: Duration,
}

/// What the twin did in one call of [`Twin::follow`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Stretch {
    /// The virtual time that it took.
    pub elapsed: Duration,
    /// The requests that it was told of.
    pub arrived: u64,
    /// Those that it issued.
    pub issued: u64,
    /// Of the requests that completed.
    pub latencies: ByOp,
    /// The bytes that they read and wrote.
    pub bytes: u64,
    /// By role, the counters of each active member before and after.
    pub members: Vec<Option<[MemberCounters; 2]>>,
    /// How long a bus was held, on average.
    pub bus_busy: Duration,
}

impl Twin {
    /// The twin of an array whose members hold `setup.member_bytes` of data each, and which is
    /// busy with `task`.
    pub fn new(
        rig: &Rig,
        setup: &Setup,
        task: Option<Task>,
        caches: Caches,
    ) -> Result<Self, ExperimentError> {
        let simulated = SimulatedArray::holding(rig, setup, caches)?;
        task.into_iter().try_for_each(|task| simulated.start(task, setup))?;
        let (streams, running, idle) = Default::default();
        Ok(Self { simulated, streams, running, idle })
    }

    /// Whether its background work is still going on.
    pub fn has_task(&self) -> bool {
        self.simulated.array.status().progress.is_some()
    }

    /// Goes through the requests of the last `interval`, for as long as `may_go_on`. What it does
    /// not reach in this call or the next, it leaves out.
    pub fn follow(
        &mut self,
        reports: Vec<Report>,
        interval: Duration,
        may_go_on: impl FnMut() -> bool,
    ) -> Stretch {
        let runtime = self.simulated.simulation.runtime();
        let (began, members, bus_busy) = (runtime.now(), self.members(), self.bus_busy());
        let mut stretch = Stretch::default();
        let is_awaited = reports.iter().any(|report| report.is_waiting);
        self.streams.values_mut().for_each(Stream::age);
        for report in reports.into_iter().filter(|report| !report.is_empty()) {
            stretch.arrived += report.count;
            let stream = self.streams.entry(report.connection);
            stream.or_insert_with(|| Stream::new(began)).extend(report);
        }
        self.run(&mut stretch, may_go_on);
        if stretch.issued > 0 || is_awaited {
            self.idle = Duration::ZERO;
        } else if self.streams.values().all(Stream::is_finished) && self.idle < PAUSE_MAX {
            self.idle += interval;
            self.simulated.simulation.block_on(runtime.sleep(interval));
        }
        let now = runtime.now();
        self.streams.retain(|_, stream| !stream.is_forgotten(now));
        let pairs = members.into_iter().zip(self.members());
        stretch.members = pairs.map(|(before, after)| Some([before?, after?])).collect();
        Stretch { elapsed: now - began, bus_busy: self.bus_busy() - bus_busy, ..stretch }
    }

    fn run(&mut self, stretch: &mut Stretch, mut may_go_on: impl FnMut() -> bool) {
        let Self { simulated, streams, running, .. } = self;
        let runtime = simulated.simulation.runtime();
        simulated.simulation.block_on(async {
            while !streams.values().any(Stream::is_starved) && may_go_on() {
                let dues =
                    streams.iter().filter_map(|(&number, stream)| Some((stream.due()?, number)));
                let completed = match dues.min() {
                    Some((due, connection)) if due <= runtime.now() || running.is_empty() => {
                        runtime.sleep_until(due).await;
                        let stream = streams.get_mut(&connection).expect("it is due");
                        let (at, arrival) = (runtime.now(), stream.issue(runtime.now()));
                        running.push(perform(simulated, Issued { connection, arrival, at }));
                        stretch.issued += 1;
                        continue;
                    }
                    Some((due, _)) => {
                        match select(running.next(), pin!(runtime.sleep_until(due))).await {
                            Either::Left((completed, _)) => completed,
                            Either::Right(_) => continue,
                        }
                    }
                    None => running.next().await,
                };
                let Some(Issued { connection, arrival, at }) = completed else { return };
                let stream = streams.get_mut(&connection).expect("it has a request outstanding");
                stream.complete(&arrival, runtime.now());
                if let Action::Traced(op) = arrival.action {
                    stretch.latencies.record(op, runtime.now() - at);
                    stretch.bytes += if op == Op::Trim { 0 } else { u64::from(arrival.len) };
                }
            }
        });
    }

    fn members(&self) -> Vec<Option<MemberCounters>> {
        let status = self.simulated.array.status();
        let roles = status.members.iter().take(status.raid_disks);
        roles
            .map(|member| (member.state == MemberState::Active).then_some(member.counters))
            .collect()
    }

    fn bus_busy(&self) -> Duration {
        let buses = self.simulated.emulator.stats().buses;
        buses.iter().map(|bus| bus.busy).sum::<Duration>() / buses.len().max(1) as u32
    }
}

fn perform(simulated: &SimulatedArray, issued: Issued) -> LocalBoxFuture<'static, Issued> {
    let client = simulated.client();
    Box::pin(async move {
        let len = u64::from(issued.arrival.len).min(client.size_bytes());
        let offset = issued.arrival.offset.min(client.size_bytes() - len);
        // Its disks never fail, and the range is inside it.
        let _ = match issued.arrival.action {
            Action::Traced(op) => client.perform(op, offset, len).await,
            Action::Zero => client.zero(offset, len).await,
        };
        issued
    })
}

//! A twin of a running array: the same array on a rig's disks in virtual time, fed the same requests.
//!
//! The array's requests go into a [`Log`]. A [`Listener`] finds which answer each client waited
//! for, and how long it paused then. The [`Twin`] acts that out. It never learns how long a request
//! took, so a slow disk cannot move it.

mod listener;
mod log;
mod processors;
mod script;
#[cfg(test)]
mod tests;

use std::pin::pin;
use std::time::Duration;

use emudisk::rig::Rig;
use futures_util::StreamExt;
use futures_util::future::{Either, LocalBoxFuture, select};
use futures_util::stream::FuturesUnordered;
use raidcore::Array;
use raidcore::array::{MemberCounters, MemberState, Progress};
use raidcore::model::Setup;

pub use self::listener::{Listener, Report};
use self::log::Request;
pub use self::log::{Action, Log};
use self::processors::Processors;
use self::script::Script;
use crate::latency::ByOp;
pub use crate::simulated::{Caches, Circumstances};
use crate::simulated::{ExperimentError, SimulatedArray};
use crate::trace::Op;

/// On a rig that is too slow for clients that do not wait, further requests wait their turn.
const RUNNING_MAX: usize = 1024;
/// A rebuild keeps the twin busy while its clients pause, so a pause passes in steps.
const PAUSE_STEP: Duration = Duration::from_millis(20);

/// The twin of one array in one state.
pub struct Twin {
    simulated: SimulatedArray,
    script: Script,
    processors: Option<Processors>,
    answer_delay: Duration,
    running: FuturesUnordered<LocalBoxFuture<'static, Sent>>,
}

struct Sent {
    request: Request,
    at: Duration,
}

/// What the twin did in one call of [`Twin::follow`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Stretch {
    /// The virtual time that it took.
    pub elapsed: Duration,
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
    /// The twin of an array whose members hold `setup.member_bytes` of data each.
    pub fn new(
        rig: &Rig,
        setup: &Setup,
        circumstances: &Circumstances,
    ) -> Result<Self, ExperimentError> {
        let simulated = SimulatedArray::holding(rig, setup, circumstances)?;
        let script = Script::new(simulated.array.caches_writes());
        let processors = rig.host.serving.map(Processors::new);
        let (answer_delay, running) = Default::default();
        Ok(Self { simulated, script, processors, answer_delay, running })
    }

    /// Makes each request that had to wait take this much longer, for the threads that it wakes.
    pub fn delay_answers(&mut self, delay: Duration) {
        self.answer_delay = delay;
    }

    /// Learns which checksums `original` has in memory, and with them where it holds data.
    pub fn take_after(&self, original: &Array) {
        self.simulated.array.take_after(original);
    }

    /// How far its background work has come, while that lasts.
    pub fn progress(&self) -> Option<Progress> {
        self.simulated.array.status().progress
    }

    /// Goes through the requests as far as they are known, or until `may_go_on` denies it. Then
    /// it leaves out the rest, so as to stay in the present.
    pub fn follow(&mut self, report: Report, may_go_on: impl FnMut() -> bool) -> Stretch {
        let runtime = self.simulated.simulation.runtime();
        let (began, members, bus_busy) = (runtime.now(), self.members(), self.bus_busy());
        self.script.extend(report, began);
        let mut stretch = self.run(may_go_on);
        let pairs = members.into_iter().zip(self.members());
        stretch.members = pairs.map(|(before, after)| Some([before?, after?])).collect();
        Stretch { elapsed: runtime.now() - began, bus_busy: self.bus_busy() - bus_busy, ..stretch }
    }

    fn run(&mut self, mut may_go_on: impl FnMut() -> bool) -> Stretch {
        let Self { simulated, script, processors, answer_delay, running } = self;
        let (runtime, mut stretch) = (simulated.simulation.runtime(), Stretch::default());
        simulated.simulation.block_on(async {
            while may_go_on() {
                let now = runtime.now();
                let due = script.next_due(now).filter(|_| running.len() < RUNNING_MAX);
                if due.is_some_and(|due| due <= now) {
                    let request = script.send(now);
                    let served_at = processors.as_mut().map_or(now, |it| it.serve(request, now));
                    let sent = Sent { request, at: now };
                    running.push(perform(simulated, sent, served_at, *answer_delay));
                    continue;
                }
                let answered = match due.into_iter().chain(script.end(now)).min() {
                    Some(end) if end <= now => return,
                    Some(next) => {
                        let pause = runtime.sleep_until(next.min(now + PAUSE_STEP));
                        if running.is_empty() {
                            pause.await;
                            continue;
                        }
                        match select(running.next(), pin!(pause)).await {
                            Either::Left((answered, _)) => answered,
                            Either::Right(_) => continue,
                        }
                    }
                    None => running.next().await,
                };
                let Some(Sent { request, at }) = answered else { return };
                script.answer(request, runtime.now());
                if let Action::Traced(op) = request.action {
                    stretch.latencies.record(op, runtime.now() - at);
                    stretch.bytes += if op == Op::Trim { 0 } else { u64::from(request.len) };
                }
            }
            script.skip_the_rest();
        });
        stretch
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

fn perform(
    simulated: &SimulatedArray,
    sent: Sent,
    served_at: Duration,
    answer_delay: Duration,
) -> LocalBoxFuture<'static, Sent> {
    let (client, runtime) = (simulated.client(), simulated.simulation.runtime());
    Box::pin(async move {
        if served_at > sent.at {
            runtime.sleep_until(served_at).await;
        }
        let len = u64::from(sent.request.len).min(client.size_bytes());
        let offset = sent.request.offset.min(client.size_bytes() - len);
        // Its disks never fail, and the range is inside it.
        let _ = match sent.request.action {
            Action::Traced(op) => client.perform(op, offset, len).await,
            Action::Zero => client.zero(offset, len).await,
        };
        if !answer_delay.is_zero() && runtime.now() > served_at {
            runtime.sleep(answer_delay).await;
        }
        sent
    })
}

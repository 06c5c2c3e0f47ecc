//! The readers, and the log of their completions.

use std::sync::Arc;
use std::time::Duration;

use emudisk::rig::Rig;
use emudisk::store::NullDisk;
use emudisk::timing::{Emulator, Span};
use emudisk::virtual_time::Simulation;
use futures_channel::mpsc;
use futures_util::StreamExt;
use raidcore::Runtime;
use raidcore::disk::DiskError;
use raidcore::sched::{Policy, Scheduler};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::rounds::Read;
use super::{Experiment, Method, Pattern};

const WARM_UP_ROUNDS: usize = 20;

pub(super) struct Log {
    pub reads: Vec<Read>,
    pub bus_busy: Duration,
    pub timeline: Vec<Span>,
}

struct Completion {
    disk: usize,
    began: Duration,
    ended: Duration,
}

type Reports = mpsc::UnboundedSender<Result<Completion, DiskError>>;

/// The readers never stop of themselves, so the load is full until the last measured read.
pub(super) fn run(rig: &Rig, experiment: &Experiment) -> Result<Log, DiskError> {
    let simulation = Simulation::new();
    let emulator = Emulator::new(rig, simulation.runtime());
    let (reports, mut completions) = mpsc::unbounded();
    start_readers(&emulator, experiment, &simulation.runtime(), &reports);
    let mut next = || simulation.block_on(completions.next()).expect("we hold a sender");
    let disks = experiment.disks as usize;
    let mut previous = Duration::ZERO;
    for _ in 0..WARM_UP_ROUNDS * disks {
        previous = next()?.ended;
    }
    let busy_before = emulator.stats().buses[0].busy;
    let plotted = (experiment.timeline_rounds * disks).min(experiment.requests);
    if plotted > 0 {
        emulator.start_timeline();
    }
    let (mut reads, mut timeline) = (Vec::new(), Vec::new());
    while reads.len() < experiment.requests {
        let Completion { disk, began, ended } = next()?;
        let ms_since = |start: Duration| (ended - start).as_secs_f64() * 1e3;
        reads.push(Read { disk, delta_ms: ms_since(previous), duration_ms: ms_since(began) });
        previous = ended;
        if reads.len() == plotted {
            timeline = emulator.take_timeline();
        }
    }
    Ok(Log { reads, bus_busy: emulator.stats().buses[0].busy - busy_before, timeline })
}

fn start_readers(
    emulator: &Emulator,
    experiment: &Experiment,
    runtime: &Runtime,
    reports: &Reports,
) {
    let policy = match experiment.method {
        Method::Naive => Policy::Fifo,
        Method::Pipeline => Policy::Pipeline,
    };
    let scheduler = Scheduler::new(runtime.clone(), policy);
    let capacity = emulator.rig().drive.capacity_bytes();
    for disk in 0..experiment.disks as usize {
        let backing = Arc::new(NullDisk::new(format!("disk{disk}"), capacity));
        let drive = scheduler.attach(emulator.attach(backing));
        let mut blocks = blocks(experiment, disk, capacity).peekable();
        let (clock, reports) = (runtime.clone(), reports.clone());
        let (method, len) = (experiment.method, experiment.size_bytes as usize);
        runtime.spawn(async move {
            while let Some(offset) = blocks.next() {
                let began = clock.now();
                let read = drive.read(offset, len);
                if method == Method::Pipeline
                    && let Some(&next) = blocks.peek()
                {
                    drop(drive.prefetch(next, len));
                }
                let done = read.await.map(|_| Completion { disk, began, ended: clock.now() });
                if reports.unbounded_send(done).is_err() {
                    break;
                }
            }
        });
    }
}

/// The endless offsets of one reader.
fn blocks(
    experiment: &Experiment,
    disk: usize,
    capacity: u64,
) -> impl Iterator<Item = u64> + use<> {
    let Experiment { size_bytes, pattern, seed, .. } = *experiment;
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    random.set_stream(disk as u64);
    let count = capacity / size_bytes;
    let first = random.random_range(0..count);
    let blocks = std::iter::successors(Some(first), move |block| match pattern {
        Pattern::Random => Some(random.random_range(0..count)),
        Pattern::Sequential => Some((block + 1) % count),
    });
    blocks.map(move |block| block * size_bytes)
}

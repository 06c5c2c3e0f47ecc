//! Emulated disks behind a scheduler.

use std::sync::Arc;
use std::time::Duration;

use emudisk::faults::FaultyDisk;
use emudisk::rig::Rig;
use emudisk::store::MemoryDisk;
use emudisk::timing::Emulator;
use emudisk::virtual_time::Simulation;
use futures_util::future::join_all;
use raidcore::sched::{Policy, Scheduler};
use raidcore::{Disk, Runtime};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

pub(crate) const DISK_BYTES: u64 = 900 << 20;

pub(crate) struct Bench {
    pub simulation: Simulation,
    pub runtime: Runtime,
    pub emulator: Emulator,
    pub scheduler: Scheduler,
    pub disks: Vec<Arc<dyn Disk>>,
    pub faults: Vec<Arc<FaultyDisk>>,
}

pub(crate) fn rig(name: &str) -> Rig {
    Rig::load(name).unwrap()
}

/// Endless random offsets of blocks of `len` bytes.
pub(crate) fn offsets(seed: u64, len: usize) -> impl Iterator<Item = u64> {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    std::iter::repeat_with(move || random.random_range(0..DISK_BYTES / len as u64) * len as u64)
}

impl Bench {
    pub(crate) fn new(rig: &Rig, disks: usize, policy: Policy) -> Self {
        let simulation = Simulation::new();
        let runtime = simulation.runtime();
        let emulator = Emulator::new(rig, runtime.clone());
        let scheduler = Scheduler::new(runtime.clone(), policy);
        let faulty = |number| {
            let memory = Arc::new(MemoryDisk::new(format!("disk{number}"), DISK_BYTES));
            Arc::new(FaultyDisk::new(memory, runtime.clone(), 1))
        };
        let faults: Vec<_> = (0..disks).map(faulty).collect();
        let attach = |disk: &Arc<FaultyDisk>| scheduler.attach(emulator.attach(disk.clone()));
        let disks = faults.iter().map(attach).collect();
        Self { simulation, runtime, emulator, scheduler, disks, faults }
    }

    /// The commands that the first drive has served.
    pub(crate) fn commands(&self) -> u64 {
        self.emulator.stats().disks[0].commands
    }

    pub(crate) async fn time(&self, work: impl Future) -> Duration {
        let began = self.runtime.now();
        work.await;
        self.runtime.now() - began
    }

    /// Keeps `depth` random reads going on each of `disks` for `seconds`. Returns their latencies.
    pub(crate) fn load(
        &self,
        disks: &[usize],
        depth: u64,
        len: usize,
        seconds: u64,
    ) -> Vec<Duration> {
        let until = self.runtime.now() + Duration::from_secs(seconds);
        let client = async |disk: usize, number: u64| {
            let mut latencies = Vec::new();
            for offset in offsets(number << 8 | disk as u64, len) {
                if self.runtime.now() >= until {
                    break;
                }
                let read = async { self.disks[disk].read(offset, len).await.unwrap() };
                latencies.push(self.time(read).await);
            }
            latencies
        };
        let clients = disks.iter().flat_map(|&disk| (0..depth).map(move |number| (disk, number)));
        self.simulation.block_on(join_all(clients.map(|(disk, n)| client(disk, n)))).concat()
    }
}

//! A real [`Array`] on a rig's disks in virtual time, as every experiment on timing needs one.
//!
//! Its data is [`hollow`](raidcore::buffer::hollow): it issues the commands of an array that holds
//! data, but copies nothing and computes neither parity nor checksums. It counts as full of old data.

mod client;
mod disk;
mod error;
mod partition;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use emudisk::rig::Rig;
use emudisk::store::MemoryDisk;
use emudisk::timing::Emulator;
use emudisk::virtual_time::Simulation;
use futures_util::future::try_join_all;
use raidcore::array::{Consistency, CreateOptions, IoError, OpenOptions, ScrubMode, Task};
use raidcore::layout::Layout;
use raidcore::model::Setup;
use raidcore::{Array, ArrayOffset, Disk, MemberOffset, Role, Runtime};
use uuid::Uuid;

pub(crate) use self::client::Client;
use self::disk::HollowDisk;
pub use self::error::ExperimentError;
use self::partition::Devices;

/// The state in which an array's checksum cache starts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Caches {
    /// As when it has just been opened.
    #[default]
    Cold,
    /// As when it has run for a while.
    Warm,
}

/// What a [`Setup`] does not say of a running array.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Circumstances {
    /// The state of its checksum cache.
    pub caches: Caches,
    /// Its background work. A scrub stands in for a resync, and for the copy to a replacement.
    pub task: Option<Task>,
    /// How much of each member that work has behind it.
    pub done_bytes: u64,
    /// By role, a number for the device that the member lies on, if that is known. Files on one file
    /// system share theirs. On a bus, a higher number has priority.
    pub devices: Vec<Option<u64>>,
    /// What it was opened with. Where the setup says otherwise, that counts.
    pub options: OpenOptions,
}

impl Circumstances {
    /// The missing member that is being filled, and how far that has come.
    fn rebuilt(&self, setup: &Setup) -> Option<(Role, MemberOffset)> {
        let role = setup.missing.first().filter(|_| self.task == Some(Task::Rebuild))?;
        has_metadata(setup).then_some((*role, MemberOffset(self.done_bytes)))
    }
}

pub(crate) struct SimulatedArray {
    pub simulation: Simulation,
    pub emulator: Emulator,
    pub array: Array,
    /// The missing disks keep their places on the bus for as long as they live.
    _disks: Vec<Arc<dyn Disk>>,
}

impl SimulatedArray {
    /// The array on disks of `setup.member_bytes`, with warm caches. Its clock has moved on.
    pub(crate) fn new(rig: &Rig, setup: &Setup, seed: u64) -> Result<Self, ExperimentError> {
        Self::on(rig, setup, &Circumstances::default(), seed, hollow)?.with(Caches::Warm, setup)
    }

    /// The array on disks that hold `setup.member_bytes` beside their metadata.
    pub(crate) fn holding(
        rig: &Rig,
        setup: &Setup,
        circumstances: &Circumstances,
    ) -> Result<Self, ExperimentError> {
        /// Lets the first try succeed, however small the members are.
        const ROOM_BYTES: u64 = 64 << 20;
        let mut disks = setup.clone();
        disks.member_bytes += if has_metadata(setup) { ROOM_BYTES } else { 0 };
        let mut simulated = Self::on(rig, &disks, circumstances, 1, hollow)?;
        // The metadata grows with the disks, so each try comes closer.
        for _ in 0..3 {
            let held_bytes = simulated.array.layout().member_bytes();
            if held_bytes == setup.member_bytes {
                break;
            }
            disks.member_bytes = disks.member_bytes - held_bytes + setup.member_bytes;
            simulated = Self::on(rig, &disks, circumstances, 1, hollow).unwrap_or(simulated);
        }
        let simulated = simulated.with(circumstances.caches, setup)?;
        if circumstances.task.is_some() && circumstances.rebuilt(setup).is_none() {
            let (array, runtime) = (simulated.array.clone(), simulated.simulation.runtime());
            runtime.spawn(async move { drop(array.scrub(ScrubMode::Check).await) });
        }
        Ok(simulated)
    }

    /// `store` turns each new device into the disk that the array runs on.
    fn on(
        rig: &Rig,
        setup: &Setup,
        circumstances: &Circumstances,
        seed: u64,
        store: impl Fn(MemoryDisk) -> Arc<dyn Disk>,
    ) -> Result<Self, ExperimentError> {
        Layout::new(setup.geometry, setup.member_bytes)?;
        if !setup.geometry.survives(|role| !setup.missing.contains(&role)) {
            return Err(ExperimentError::Failed(setup.geometry.level));
        }
        let simulation = Simulation::new();
        let runtime = simulation.runtime();
        let emulator = Emulator::new(rig, runtime.clone());
        let devices = Devices::new(setup, &circumstances.devices);
        let created =
            simulation.block_on(create(setup, circumstances, &devices, seed, &runtime))?;
        let attach = |(role, device)| emulator.attach_as(role, store(device));
        let disks = devices.members(devices.first_roles().zip(created).map(attach));
        let array = simulation.block_on(open(setup, circumstances, &disks, runtime))?;
        Ok(Self { simulation, emulator, array, _disks: disks })
    }

    fn with(self, caches: Caches, setup: &Setup) -> Result<Self, ExperimentError> {
        if caches == Caches::Warm && setup.consistency == Consistency::Journal {
            self.simulation.block_on(load_checksums(&self.array, setup.checksum_cache_bytes))?;
        }
        Ok(self)
    }

    pub(crate) fn client(&self) -> Client {
        Client { array: self.array.clone() }
    }
}

fn hollow(created: MemoryDisk) -> Arc<dyn Disk> {
    Arc::new(HollowDisk::new(created))
}

fn has_metadata(setup: &Setup) -> bool {
    matches!(setup.consistency, Consistency::Bitmap | Consistency::Journal)
}

/// Untimed, the disks show that they are blank, so that no resync is due.
async fn create(
    setup: &Setup,
    circumstances: &Circumstances,
    devices: &Devices,
    seed: u64,
    runtime: &Runtime,
) -> Result<Vec<MemoryDisk>, ExperimentError> {
    let blank = |(number, bytes)| Arc::new(MemoryDisk::new(format!("disk{number}"), bytes));
    let disks: Vec<_> = devices.sizes_bytes().enumerate().map(blank).collect();
    if has_metadata(setup) {
        let mut options = CreateOptions::new(setup.geometry, Uuid::from_u64_pair(1, seed));
        options.consistency = setup.consistency;
        options.partly_rebuilt = circumstances.rebuilt(setup);
        let members = devices.members(disks.iter().map(|disk| disk.clone() as Arc<dyn Disk>));
        Array::create(&members, &options, runtime).await?;
    }
    Ok(disks.iter().map(|disk| disk.snapshot()).collect())
}

async fn open(
    setup: &Setup,
    circumstances: &Circumstances,
    disks: &[Arc<dyn Disk>],
    runtime: Runtime,
) -> Result<Array, ExperimentError> {
    let rebuilt = circumstances.rebuilt(setup).map(|(role, _)| role);
    let is_present = |role| !setup.missing.contains(&Role(role)) || rebuilt == Some(Role(role));
    let present =
        disks.iter().enumerate().map(|(role, disk)| is_present(role).then(|| disk.clone()));
    let mut options = circumstances.options.clone();
    // The real array's log is its own.
    options.write_log = None;
    options.scheduler = setup.scheduler;
    options.write_cache_bytes = setup.write_cache_bytes;
    options.checksum_cache_bytes = setup.checksum_cache_bytes;
    // Under a deliberate overload, a slow answer is no sign of a sick disk.
    options.read_deadline = Duration::from_secs(365 * 24 * 3600);
    options.write_deadline = options.read_deadline;
    Ok(match has_metadata(setup) {
        true => Array::open(present.flatten().collect(), options, runtime).await?,
        false => Array::bare(setup.geometry, present.collect(), options, runtime)?,
    })
}

/// A server that has run for a while has all the checksums cached, if there is room for them.
async fn load_checksums(array: &Array, cache_bytes: usize) -> Result<(), IoError> {
    const PAGE_BYTES: u64 = 4096;
    const PAGE_DATA_BYTES: u64 = 4 << 20;
    let layout = array.layout();
    let (members, chunk_bytes) = (layout.geometry().members as u64, layout.geometry().chunk_bytes);
    let cached_bytes = cache_bytes as u64 / PAGE_BYTES * PAGE_DATA_BYTES / members;
    if 50 * cached_bytes < layout.member_bytes() {
        return Ok(());
    }
    let row_bytes = layout.size_bytes() / (layout.member_bytes() / chunk_bytes);
    let pages_read = || {
        let bytes: u64 =
            array.status().members.iter().map(|member| member.counters.read_bytes).sum();
        bytes / PAGE_BYTES / members
    };
    let mut at = 0;
    while at < cached_bytes.min(layout.member_bytes()) {
        // Two rows of chunks reach every member, whichever hold their parity.
        let starts =
            (0..2 * members).map(|chunk| at / chunk_bytes * row_bytes + chunk * chunk_bytes);
        let (starts, before) = (starts.filter(|&start| start < layout.size_bytes()), pages_read());
        try_join_all(starts.map(|start| array.read(ArrayOffset(start), 512))).await?;
        // Most of what the members have loaded ahead can be skipped.
        at += PAGE_DATA_BYTES * ((pages_read() - before) * 7 / 8).max(1);
    }
    Ok(())
}

//! A real [`Array`] on a rig's disks in virtual time, as every experiment on timing needs one.

mod noise;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use emudisk::rig::Rig;
use emudisk::store::{MemoryDisk, NullDisk};
use emudisk::timing::Emulator;
use emudisk::virtual_time::Simulation;
use futures_util::future::try_join_all;
use raidcore::array::{Consistency, CreateError, CreateOptions, IoError, OpenError, OpenOptions};
use raidcore::disk::Durability;
use raidcore::layout::{Layout, LayoutError};
use raidcore::model::Setup;
use raidcore::{Array, ArrayOffset, Disk, Role, Runtime};
use uuid::Uuid;

pub(crate) use self::noise::noise;
use crate::trace::Op;

/// As much as one NBD request may carry.
const PIECE_BYTES: u64 = 32 << 20;

/// Why an experiment could not be run.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ExperimentError {
    /// The geometry cannot be laid out.
    #[error(transparent)]
    Layout(#[from] LayoutError),
    /// The array could not be created.
    #[error(transparent)]
    Create(#[from] CreateError),
    /// The array could not be opened.
    #[error(transparent)]
    Open(#[from] OpenError),
    /// A request failed.
    #[error(transparent)]
    Io(#[from] IoError),
    /// Too many members are missing.
    #[error("{0} cannot run with those members missing; lose fewer, or choose another level")]
    Failed(raidcore::layout::Level),
    /// The clock never moved.
    #[error("every request was served from memory, in no time; touch more of the array")]
    Instant,
}

pub(crate) struct SimulatedArray {
    pub simulation: Simulation,
    pub emulator: Emulator,
    array: Array,
    data: Bytes,
    /// The missing disks keep their places on the bus for as long as they live.
    _disks: Vec<Arc<dyn Disk>>,
}

/// Issues requests that have a place and a length, and no data of their own.
#[derive(Clone)]
pub(crate) struct Client {
    array: Array,
    data: Bytes,
}

impl SimulatedArray {
    /// The array of `setup`, as it is once it has run for a while. Its clock has moved on.
    pub fn new(rig: &Rig, setup: &Setup, seed: u64) -> Result<Self, ExperimentError> {
        let Setup { geometry, member_bytes, consistency, .. } = *setup;
        Layout::new(geometry, member_bytes)?;
        if !geometry.survives(|role| !setup.missing.contains(&role)) {
            return Err(ExperimentError::Failed(geometry.level));
        }
        let simulation = Simulation::new();
        let runtime = simulation.runtime();
        let emulator = Emulator::new(rig, runtime.clone());
        let backing = |role| -> Arc<dyn Disk> {
            if has_metadata(setup) {
                Arc::new(MemoryDisk::new(format!("disk{role}"), member_bytes))
            } else {
                Arc::new(NullDisk::new(format!("disk{role}"), member_bytes))
            }
        };
        let blank: Vec<_> = (0..geometry.members).map(backing).collect();
        let disks: Vec<_> = blank.iter().map(|disk| emulator.attach(disk.clone())).collect();
        let array = simulation.block_on(assemble(setup, seed, &blank, &disks, runtime))?;
        // Zeros are cheapest to simulate, but leave checksums as they were, and so unwritten.
        let data = match consistency {
            Consistency::Journal => noise(PIECE_BYTES, seed),
            _ => vec![0; PIECE_BYTES as usize].into(),
        };
        Ok(Self { simulation, emulator, array, data, _disks: disks })
    }

    pub fn client(&self) -> Client {
        Client { array: self.array.clone(), data: self.data.clone() }
    }
}

impl Client {
    pub fn size_bytes(&self) -> u64 {
        self.array.size_bytes()
    }

    /// Whether a discard can reach the disks.
    pub fn discards(&self) -> bool {
        self.array.zeroes_fast()
    }

    pub async fn perform(&self, op: Op, offset: u64, len: u64) -> Result<(), IoError> {
        let durability = match op {
            Op::Flush => return self.array.flush().await,
            Op::Trim => return self.array.trim(ArrayOffset(offset), len).await,
            Op::WriteStable => Durability::Stable,
            Op::Read | Op::Write => Durability::Cached,
        };
        let end = offset + len;
        for start in (offset..end).step_by(PIECE_BYTES as usize) {
            let (offset, len) = (ArrayOffset(start), (end - start).min(PIECE_BYTES) as usize);
            match op {
                Op::Read => drop(self.array.read(offset, len).await?),
                _ => self.array.write(offset, self.data.slice(..len), durability).await?,
            }
        }
        Ok(())
    }
}

fn has_metadata(setup: &Setup) -> bool {
    matches!(setup.consistency, Consistency::Bitmap | Consistency::Journal)
}

async fn assemble(
    setup: &Setup,
    seed: u64,
    untimed: &[Arc<dyn Disk>],
    disks: &[Arc<dyn Disk>],
    runtime: Runtime,
) -> Result<Array, ExperimentError> {
    let present = disks
        .iter()
        .enumerate()
        .map(|(role, disk)| (!setup.missing.contains(&Role(role))).then(|| disk.clone()));
    let mut options = OpenOptions::default();
    options.scheduler = setup.scheduler;
    options.write_cache_bytes = setup.write_cache_bytes;
    options.checksum_cache_bytes = setup.checksum_cache_bytes;
    // Under a deliberate overload, a slow answer is no sign of a sick disk.
    options.read_deadline = Duration::from_secs(365 * 24 * 3600);
    options.write_deadline = options.read_deadline;
    if !has_metadata(setup) {
        return Ok(Array::bare(setup.geometry, present.collect(), options, runtime)?);
    }
    let mut new = CreateOptions::new(setup.geometry, Uuid::from_u64_pair(1, seed));
    new.consistency = setup.consistency;
    // Untimed, the disks show that they are blank, so that no resync is due.
    Array::create(untimed, &new, &runtime).await?;
    let array = Array::open(present.flatten().collect(), options, runtime).await?;
    if setup.consistency == Consistency::Journal {
        load_checksums(&array, setup.checksum_cache_bytes).await?;
    }
    Ok(array)
}

/// A server that has run for a while has all the checksums cached, if there is room for them.
async fn load_checksums(array: &Array, cache_bytes: usize) -> Result<(), IoError> {
    const PAGE_DATA_BYTES: u64 = 4 << 20;
    let layout = array.layout();
    let (members, chunk_bytes) = (layout.geometry().members as u64, layout.geometry().chunk_bytes);
    let cached_bytes = cache_bytes as u64 / 4096 * PAGE_DATA_BYTES;
    let covered = (cached_bytes as f64 / (members * layout.member_bytes()) as f64).min(1.0);
    let rows = (PAGE_DATA_BYTES / chunk_bytes).max(1);
    let pages = if covered < 0.02 {
        0
    } else {
        (covered * layout.member_bytes() as f64) as u64 / PAGE_DATA_BYTES
    };
    let row_bytes = layout.size_bytes() / (layout.member_bytes() / chunk_bytes);
    for page in 0..pages {
        // Two rows of chunks reach every member, whichever hold their parity.
        let starts = (0..2 * members).map(|chunk| page * rows * row_bytes + chunk * chunk_bytes);
        let starts = starts.filter(|&start| start < layout.size_bytes());
        try_join_all(starts.map(|start| array.read(ArrayOffset(start), 512))).await?;
    }
    Ok(())
}

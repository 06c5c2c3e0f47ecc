//! One transfer of one file, with its bytes checked.

use std::sync::Arc;
use std::time::Duration;

use emudisk::rig::Rig;
use emudisk::store::MemoryDisk;
use emudisk::timing::Emulator;
use emudisk::virtual_time::Simulation;
use raidcore::Array;
use raidcore::array::OpenOptions;
use raidcore::collective::{CollectiveError, Order};
use raidcore::layout::{Geometry, Level};
use rand::{RngCore, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::file::{BLOCK_BYTES, File};
use super::pattern::{Direction, Matrix};
use super::{Experiment, ExperimentError, Machine, Method, caching, directed};

pub(super) struct Trial {
    pub elapsed: Duration,
    pub disk_accesses: u64,
}

pub(super) fn run(
    rig: &Rig,
    experiment: &Experiment,
    number: u32,
) -> Result<Trial, ExperimentError> {
    let mut random = ChaCha8Rng::seed_from_u64(experiment.seed);
    random.set_stream(number.into());
    let (matrix, disk_bytes) = (experiment.matrix(), rig.drive.capacity_bytes());
    let room = (experiment.disks, disk_bytes / BLOCK_BYTES);
    let file = File::place(matrix.file_bytes(), room, experiment.placement, &mut random);
    let mut content = vec![0; file.size_bytes as usize];
    random.fill_bytes(&mut content);

    let simulation = Simulation::new();
    let runtime = simulation.runtime();
    let emulator = Emulator::new(rig, runtime.clone());
    let platters: Vec<_> = (0..file.disks)
        .map(|disk| Arc::new(MemoryDisk::new(format!("disk{disk}"), disk_bytes)))
        .collect();
    let disks = platters.iter().map(|disk| Some(emulator.attach(disk.clone()))).collect();
    let geometry = Geometry::new(Level::Raid0, file.disks, BLOCK_BYTES);
    let array = Array::bare(geometry, disks, patient(), runtime.clone())?;
    let direction = experiment.pattern.direction;
    let machine = Machine { array, runtime, file, matrix, direction };

    let shares = || (0..matrix.processors).map(|processor| share(matrix, processor, &content));
    let blocks = || content.chunks(BLOCK_BYTES as usize).enumerate();
    let home = |block| (&platters[machine.file.disk_of(block)], machine.file.disk_offset(block));
    let mut memories: Vec<_> = shares().collect();
    if direction == Direction::Read {
        memories.iter_mut().for_each(|memory| *memory = vec![0; memory.len()]);
        for (block, bytes) in blocks() {
            let (disk, offset) = home(block);
            disk.poke(offset, bytes);
        }
    }
    simulation.block_on(transfer(&machine, experiment.method, &mut memories))?;
    let is_on_disk = |(block, bytes): (usize, &[u8])| {
        let (disk, offset) = home(block);
        disk.peek(offset, bytes.len())[..] == *bytes
    };
    if !shares().eq(memories) || !blocks().all(is_on_disk) {
        return Err(ExperimentError::WrongBytes);
    }
    let members = machine.array.status().members;
    let disk_accesses = members.iter().map(|disk| disk.counters.reads + disk.counters.writes).sum();
    Ok(Trial { elapsed: machine.runtime.now(), disk_accesses })
}

/// The time includes emptying the drives' write caches.
async fn transfer(
    machine: &Machine,
    method: Method,
    memories: &mut [Vec<u8>],
) -> Result<(), CollectiveError> {
    match method {
        Method::Caching => caching::transfer(machine, memories).await?,
        Method::Directed => directed::transfer(machine, memories, Order::Listed).await?,
        Method::Presorted => directed::transfer(machine, memories, Order::Sorted).await?,
    }
    if machine.direction == Direction::Write {
        machine.array.flush().await?;
    }
    Ok(())
}

/// What `processor` has in its memory of a file that holds `content`.
fn share(matrix: Matrix, processor: usize, content: &[u8]) -> Vec<u8> {
    let mut memory = Vec::new();
    for run in matrix.runs(processor) {
        memory.extend_from_slice(&content[run.start as usize..run.end as usize]);
    }
    memory
}

/// A rig may be as slow as its author likes, without its disks counting as sick.
fn patient() -> OpenOptions {
    let mut options = OpenOptions::default();
    options.read_deadline = Duration::from_secs(24 * 3600);
    options.write_deadline = options.read_deadline;
    options
}

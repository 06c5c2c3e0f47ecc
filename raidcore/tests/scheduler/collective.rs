//! Collective reads and writes against a plain vector of bytes.

use std::sync::Arc;

use emudisk::faults::{Fault, FaultyDisk};
use emudisk::store::MemoryDisk;
use emudisk::virtual_time::Simulation;
use raidcore::array::{CreateOptions, IoError, OpenOptions};
use raidcore::collective::{CollectiveError, Extent, Order, Place};
use raidcore::layout::{Geometry, Level};
use raidcore::{Array, ArrayOffset, Disk};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

const CHUNK: usize = 4096;
const USED_BYTES: usize = 200_000;
const START: Place = Place::new(0, 0);

fn memory_disks() -> Vec<Arc<dyn Disk>> {
    (0..4).map(|n| Arc::new(MemoryDisk::new(format!("disk{n}"), 16 << 20)) as _).collect()
}

fn bare(simulation: &Simulation, level: Level, disks: Vec<Arc<dyn Disk>>) -> Array {
    let (geometry, disks) = (Geometry::new(level, 4, CHUNK as u64), disks.into_iter().map(Some));
    Array::bare(geometry, disks.collect(), OpenOptions::default(), simulation.runtime()).unwrap()
}

fn journaled(simulation: &Simulation, level: Level) -> Array {
    let (disks, runtime) = (memory_disks(), simulation.runtime());
    let options = CreateOptions::new(Geometry::new(level, 4, CHUNK as u64), uuid::Uuid::max());
    simulation.block_on(Array::create(&disks, &options, &runtime)).unwrap();
    simulation.block_on(Array::open(disks, OpenOptions::default(), runtime)).unwrap()
}

/// The reads and the writes that the members have served.
fn accesses(array: &Array) -> (u64, u64) {
    let counters = array.status().members.into_iter().map(|member| member.counters);
    counters.fold((0, 0), |(reads, writes), one| (reads + one.reads, writes + one.writes))
}

/// An extent for buffer number `buffer`, and the array's offset of each of its bytes.
fn any_extent(random: &mut impl Rng, buffer: usize) -> (Extent, Vec<usize>) {
    let scale = [8, 700, 20_000][random.random_range(0..3)];
    let len = random.random_range(0..scale);
    let stride = len + random.random_range(0..2) * random.random_range(0..scale);
    let start = random.random_range(0..USED_BYTES / 2);
    let records = random.random_range(0..=(USED_BYTES / 2 / stride.max(1)).min(2000));
    let place = Place::new(buffer, 0);
    let extent = Extent::strided(ArrayOffset(start as u64), len, stride as u64, records, place);
    (extent, (0..records).flat_map(|n| start + n * stride..start + n * stride + len).collect())
}

async fn agrees_with_a_vector(array: &Array, seed: u64) {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    let mut model = vec![0u8; USED_BYTES];
    for order in [Order::Sorted, Order::Listed].repeat(3) {
        let (extents, offsets): (Vec<_>, Vec<_>) =
            (0..4).map(|n| any_extent(&mut random, n)).unzip();
        let mut buffers: Vec<_> = offsets.iter().map(|offsets| vec![0; offsets.len()]).collect();
        array.read_collective(&extents, &mut buffers, order).await.unwrap();
        let expected = offsets.iter().flatten().map(|&offset| model[offset]);
        assert!(expected.eq(buffers.concat()), "seed {seed}");

        buffers.iter_mut().for_each(|buffer| random.fill(&mut buffer[..]));
        array.write_collective(&extents, &buffers, order).await.unwrap();
        offsets.iter().flatten().zip(buffers.concat()).for_each(|(&at, byte)| model[at] = byte);
        let all = array.read(ArrayOffset(0), USED_BYTES).await.unwrap().into_bytes();
        assert!(all == model, "seed {seed}");
    }
}

#[test]
fn any_extents_move_their_bytes_and_no_others() {
    let levels = [Level::Raid0, Level::Raid1, Level::Raid5, Level::Raid6, Level::Raid10];
    for (seed, level) in (0..).zip(levels) {
        let simulation = Simulation::new();
        simulation.block_on(agrees_with_a_vector(&bare(&simulation, level, memory_disks()), seed));
        simulation.block_on(agrees_with_a_vector(&journaled(&simulation, level), 100 + seed));
    }
}

/// The first `wanted` of 16 columns of 8-byte records, over 12 chunks.
fn columns(wanted: usize) -> (Vec<Extent>, Vec<Vec<u8>>) {
    let rows = 12 * CHUNK / 128;
    let column = |n| Extent::strided(ArrayOffset(8 * n as u64), 8, 128, rows, Place::new(n, 0));
    (0..wanted).map(|n| (column(n), vec![n as u8 + 1; 8 * rows])).unzip()
}

#[test]
fn records_that_fill_stripes_are_written_with_no_read() {
    let simulation = Simulation::new();
    let array = bare(&simulation, Level::Raid5, memory_disks());
    let (extents, buffers) = columns(16);
    simulation.block_on(array.write_collective(&extents, &buffers, Order::Sorted)).unwrap();
    assert_eq!((accesses(&array), array.status().counters.full_stripe_writes), ((0, 16), 4));
}

#[test]
fn records_with_gaps_take_one_access_a_block() {
    let simulation = Simulation::new();
    let array = bare(&simulation, Level::Raid0, memory_disks());
    let (extents, mut buffers) = columns(5);
    simulation.block_on(array.read_collective(&extents, &mut buffers, Order::Sorted)).unwrap();
    assert_eq!(accesses(&array), (12, 0));
    simulation.block_on(array.write_collective(&extents, &buffers, Order::Sorted)).unwrap();
    assert_eq!(accesses(&array), (24, 12));
}

#[test]
fn a_bad_extent_is_named_before_anything_is_written() {
    let simulation = Simulation::new();
    let array = bare(&simulation, Level::Raid0, memory_disks());
    let (zero, last) = (ArrayOffset(0), ArrayOffset(array.size_bytes() - 1));
    let cases = [
        (Extent::plain(last, 2, START), CollectiveError::OutsideArray(1)),
        (Extent::strided(last, 1, u64::MAX, usize::MAX, START), CollectiveError::OutsideArray(1)),
        (Extent::plain(zero, 9, START), CollectiveError::OutsideBuffer(1)),
        (Extent::plain(zero, 1, Place::new(1, 0)), CollectiveError::OutsideBuffer(1)),
        (Extent::plain(zero, 1, Place::new(0, usize::MAX)), CollectiveError::OutsideBuffer(1)),
        (Extent::strided(zero, 4, 3, 2, START), CollectiveError::ShortStride(1)),
    ];
    for (bad, error) in cases {
        let extents = [Extent::plain(zero, 8, START), bad];
        let write = array.write_collective(&extents, &[[1; 8]], Order::Sorted);
        assert_eq!(simulation.block_on(write), Err(error));
    }
    assert_eq!(accesses(&array), (0, 0));
}

#[test]
fn a_lost_block_fails_a_call_that_runs_as_a_task() {
    let simulation = Simulation::new();
    let mut disks = memory_disks();
    let faulty = Arc::new(FaultyDisk::new(disks[1].clone(), simulation.runtime(), 1));
    faulty.inject(Fault::Unreadable { offset: 0, len: 512 });
    disks[1] = faulty;
    let array = bare(&simulation, Level::Raid0, disks);
    let (done, outcome) = futures_channel::oneshot::channel();
    simulation.runtime().spawn(async move {
        let (extents, mut buffers) = columns(5);
        let read = array.read_collective(&extents, &mut buffers, Order::Sorted).await;
        let write = array.write_collective(&extents, &buffers, Order::Sorted).await;
        done.send([read, write]).unwrap();
    });
    assert_eq!(simulation.block_on(outcome), Ok([Err(IoError::Unrecoverable.into()); 2]));
}

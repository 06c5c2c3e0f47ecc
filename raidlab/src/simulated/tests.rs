//! A hollow array against one that holds real data.

use bytes::Bytes;
use futures_util::future::join_all;
use parking_lot::Mutex;
use raidcore::Payload;
use raidcore::disk::{Completion, DiskInfo, Durability, Provision};
use raidcore::layout::{Geometry, Level};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::trace::Op;

/// The disk, the kind, the offset and the length of each command, in order.
type Log = Arc<Mutex<Vec<(String, &'static str, u64, u64)>>>;

struct Logged(Arc<dyn Disk>, Log);

impl Logged {
    fn log(&self, kind: &'static str, offset: u64, len: u64) -> &dyn Disk {
        self.1.lock().push((self.info().name.clone(), kind, offset, len));
        &*self.0
    }
}

impl Disk for Logged {
    fn info(&self) -> &DiskInfo {
        self.0.info()
    }

    fn read(&self, offset: u64, len: usize) -> Completion<Bytes> {
        self.log("read", offset, len as u64).read(offset, len)
    }

    fn write(&self, offset: u64, data: Payload, durability: Durability) -> Completion<()> {
        let kind = if durability == Durability::Stable { "fua" } else { "write" };
        self.log(kind, offset, data.len() as u64).write(offset, data, durability)
    }

    fn zero(&self, offset: u64, len: u64, provision: Provision) -> Completion<()> {
        self.log("zero", offset, len).zero(offset, len, provision)
    }

    fn flush(&self) -> Completion<()> {
        self.log("flush", 0, 0).flush()
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Data {
    Real,
    Hollow,
}

/// Runs four clients whose writes all bring new data. Returns the commands, and when the last ended.
fn run(setup: &Setup, seed: u64, longest_bytes: u64, data: Data) -> (Log, Duration) {
    let (log, rig) = (Log::default(), Rig::load("sata-7200").unwrap());
    let members = SimulatedArray::new(&rig, setup, seed).unwrap().array.status().members;
    let data_offset_bytes = members.iter().find_map(|member| member.data_offset_bytes).unwrap_or(0);
    let store = |created: MemoryDisk| -> Arc<dyn Disk> {
        let disk: Arc<dyn Disk> = match data {
            Data::Real => Arc::new(created),
            Data::Hollow => Arc::new(HollowDisk::new(created).with_blank_table(data_offset_bytes)),
        };
        Arc::new(Logged(disk, log.clone()))
    };
    let simulated =
        SimulatedArray::on(&rig, setup, &Circumstances::default(), seed, store).unwrap();
    let (array, client) = (&simulated.array, simulated.client());
    let requests = async |number: u64| {
        let mut random = ChaCha8Rng::seed_from_u64(seed << 8 | number);
        for _ in 0..60 {
            let len = [700, 4096, 4096, 40 << 10, 300 << 10][random.random_range(0..5)];
            let len = longest_bytes.min(len);
            let span = if random.random() { 1 << 20 } else { array.size_bytes() - len };
            let offset = random.random_range(0..span) / 512 * 512 / len * len;
            let ops =
                [Op::Read, Op::Read, Op::Write, Op::Write, Op::Write, Op::WriteStable, Op::Flush];
            let (op, fill) = (ops[random.random_range(0..ops.len())], random.random());
            let done = match op {
                Op::Write | Op::WriteStable if data == Data::Real => {
                    let mut bytes = vec![0; len as usize];
                    ChaCha8Rng::seed_from_u64(fill).fill(&mut bytes[..]);
                    let durability =
                        if op == Op::Write { Durability::Cached } else { Durability::Stable };
                    array.write(ArrayOffset(offset), bytes.into(), durability).await
                }
                _ => client.perform(op, offset, len).await,
            };
            done.unwrap();
        }
    };
    simulated.simulation.block_on(async {
        join_all((0..4).map(requests)).await;
        array.close().await.unwrap();
    });
    (log.clone(), simulated.simulation.runtime().now())
}

#[test]
fn a_hollow_array_issues_the_commands_of_a_real_one() {
    use Consistency::{Bitmap, Journal};
    let arrays = [
        (Level::Raid5, Journal, 0),
        (Level::Raid5, Journal, 1),
        (Level::Raid6, Journal, 0),
        (Level::Raid6, Journal, 2),
        (Level::Raid10, Journal, 0),
        (Level::Raid1, Journal, 1),
        (Level::Raid5, Bitmap, 0),
        (Level::Raid6, Bitmap, 1),
        (Level::Raid4, Consistency::None, 0),
        (Level::Raid0, Consistency::None, 0),
    ];
    // A hollow member forgets the checksums that leave the cache, so its stripes are then blank
    // again. Whole stripes are therefore written only where the cache holds all.
    let limits = [(256 << 10, 12 << 10), (64 << 20, u64::MAX)];
    let cases = arrays.into_iter().flat_map(|array| limits.map(|limits| (array, limits)));
    for (seed, ((level, consistency, missing), (checksum_cache_bytes, longest_bytes))) in
        (0..).zip(cases)
    {
        let mut setup = Setup::new(Geometry::new(level, 6, 16 << 10), 256 << 20);
        (setup.consistency, setup.missing) = (consistency, (0..missing).map(Role).collect());
        // Small, so that it overflows.
        (setup.write_cache_bytes, setup.checksum_cache_bytes) = (1 << 20, checksum_cache_bytes);
        let [(real, real_end), (hollow, hollow_end)] =
            [Data::Real, Data::Hollow].map(|data| run(&setup, seed, longest_bytes, data));
        let (real, hollow) = (real.lock(), hollow.lock());
        let difference = real.iter().zip(hollow.iter()).find(|(real, hollow)| real != hollow);
        assert_eq!(difference, None, "seed {seed}: {setup:?}");
        assert_eq!((real.len(), real_end), (hollow.len(), hollow_end), "seed {seed}");
        assert!(real.len() > 300);
    }
}

#[test]
fn an_array_can_be_made_to_hold_what_another_does() {
    let rig = Rig::load("sata-7200").unwrap();
    for member_bytes in [48 << 20, 1000 << 20, 4 << 40] {
        let mut setup = Setup::new(Geometry::new(Level::Raid5, 4, 64 << 10), member_bytes);
        setup.consistency = Consistency::Journal;
        let array = SimulatedArray::holding(&rig, &setup, &Circumstances::default()).unwrap().array;
        let held_bytes = array.layout().member_bytes();
        assert!(held_bytes.abs_diff(member_bytes) <= member_bytes / 20, "{held_bytes}");
    }
}

//! What safety costs on four emulated 8 TB `sata-7200` drives, in virtual time.
//!
//! The bounds keep what has been reached. The aims, which some miss, are in `bench/run`.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use emudisk::rig::Rig;
use emudisk::store::MemoryDisk;
use emudisk::timing::Emulator;
use emudisk::virtual_time::Simulation;
use futures_util::{StreamExt, stream};
use raidcore::array::{Commit, Consistency, CreateOptions, OpenOptions};
use raidcore::buffer::hollow;
use raidcore::disk::{Completion, DiskInfo, Durability, Provision};
use raidcore::layout::{Geometry, Level};
use raidcore::{Array, ArrayOffset, Disk, Payload};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

const KIB: u64 = 1 << 10;
const GIB: u64 = 1 << 30;
const BITMAP: (Consistency, Commit) = (Consistency::Bitmap, Commit::InPlace);
const JOURNAL: (Consistency, Commit) = (Consistency::Journal, Commit::InPlace);
const LOG: (Consistency, Commit) = (Consistency::Journal, Commit::Log);

/// A disk that keeps its metadata, and whose data is hollow.
struct Hollow(Arc<MemoryDisk>);

/// In the room that is left between the checksums and the data.
const METADATA_END: u64 = 8_100_000_000;

impl Disk for Hollow {
    fn info(&self) -> &DiskInfo {
        self.0.info()
    }
    fn read(&self, offset: u64, len: usize) -> Completion<Bytes> {
        if offset < METADATA_END {
            self.0.read(offset, len)
        } else {
            Completion::ready(Ok(hollow(len)))
        }
    }
    fn write(&self, offset: u64, data: Payload, durability: Durability) -> Completion<()> {
        if offset < METADATA_END { self.0.write(offset, data, durability) } else { self.flush() }
    }
    fn zero(&self, offset: u64, len: u64, provision: Provision) -> Completion<()> {
        self.0.zero(offset, len, provision)
    }
    fn flush(&self) -> Completion<()> {
        self.0.flush()
    }
}

struct Host {
    simulation: Simulation,
    array: Array,
    rng: RefCell<ChaCha8Rng>,
}

impl Host {
    fn new((consistency, commit): (Consistency, Commit)) -> Self {
        let simulation = Simulation::new();
        let runtime = simulation.runtime();
        let disk = |n| Arc::new(MemoryDisk::new(format!("disk{n}"), 8_001_563_222_016));
        let media: Vec<_> = (0..4).map(disk).collect();
        let disks: Vec<_> = media.iter().map(|medium| medium.clone() as _).collect();
        let mut create =
            CreateOptions::new(Geometry::new(Level::Raid5, 4, 64 * KIB), uuid::Uuid::max());
        create.consistency = consistency;
        simulation.block_on(Array::create(&disks, &create, &runtime)).unwrap();
        let emulator = Emulator::new(&Rig::load("sata-7200").unwrap(), runtime.clone());
        let mut options = OpenOptions::default();
        // As the daemon runs rotating members.
        (options.commit, options.write_cache_bytes) = (commit, 128 << 20);
        let disks =
            media.into_iter().map(|medium| emulator.attach(Arc::new(Hollow(medium)))).collect();
        let array = simulation.block_on(Array::open(disks, options, runtime)).unwrap();
        Self { simulation, array, rng: ChaCha8Rng::seed_from_u64(1).into() }
    }

    /// The time that `work` takes, with all that it leaves to be done.
    fn time(&self, work: impl Future<Output = ()>) -> Duration {
        let start = self.simulation.runtime().now();
        self.simulation.block_on(work);
        self.simulation.block_on(self.array.close()).unwrap();
        self.simulation.runtime().now() - start
    }

    async fn write(&self, offset: u64, len: u64) {
        self.array
            .write(ArrayOffset(offset), hollow(len as usize), Durability::Cached)
            .await
            .unwrap();
    }

    fn copy(&self, request_bytes: u64) -> Duration {
        let write = |n| self.write(n * request_bytes, request_bytes);
        self.time(stream::iter(0..3 * GIB / request_bytes).for_each_concurrent(8, write))
    }

    fn flush_each(&self, block: impl Fn(&Self, u64) -> u64) -> Duration {
        self.time(async {
            for n in 0..2000 {
                self.write(block(self, n) * 4 * KIB, 4 * KIB).await;
                self.array.flush().await.unwrap();
            }
        })
    }

    fn any_block(&self, bytes: u64) -> u64 {
        self.rng.borrow_mut().random_range(0..bytes / (4 * KIB))
    }
}

#[track_caller]
fn assert_rates<const N: usize>(
    baseline: Duration,
    load: impl Fn(&Host) -> Duration,
    least: [((Consistency, Commit), f64); N],
) {
    let rates = least.map(|(kind, _)| baseline.div_duration_f64(load(&Host::new(kind))));
    println!("{rates:.2?} of the baseline's rate, which took {baseline:.1?}");
    assert!(rates.iter().zip(least).all(|(&rate, (_, least))| rate >= least), "{rates:?}");
}

#[test]
fn a_first_copy_runs_near_the_rate_of_whole_stripes() {
    let whole = Host::new(BITMAP).copy(768 * KIB);
    assert_rates(whole, |host| host.copy(1024 * KIB), [(BITMAP, 0.85), (JOURNAL, 0.8), (LOG, 0.8)]);
}

#[test]
fn flushed_appends() {
    let load = |host: &Host| host.flush_each(|_, n| n);
    assert_rates(load(&Host::new(BITMAP)), load, [(JOURNAL, 0.45), (LOG, 0.85)]);
}

#[test]
fn flushed_writes_within_a_gibibyte() {
    let load = |host: &Host| host.flush_each(|host, _| host.any_block(GIB));
    assert_rates(load(&Host::new(BITMAP)), load, [(JOURNAL, 0.48), (LOG, 1.1)]);
}

#[test]
fn flushed_writes_anywhere() {
    let load = |host: &Host| host.flush_each(|host, _| host.any_block(host.array.size_bytes()));
    assert_rates(load(&Host::new(BITMAP)), load, [(JOURNAL, 0.57), (LOG, 2.0)]);
}

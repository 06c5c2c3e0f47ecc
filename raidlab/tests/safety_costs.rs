//! What safety costs on emulated disks, in virtual time. `bench/safety` prints it.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use emudisk::rig::Rig;
use emudisk::store::MemoryDisk;
use emudisk::timing::Emulator;
use emudisk::virtual_time::Simulation;
use futures_util::{StreamExt, stream};
use raidcore::array::{Consistency, CreateOptions, Existing, Health, OpenOptions, Reshape};
use raidcore::buffer::Buffer;
use raidcore::disk::Durability;
use raidcore::layout::{Geometry, Level};
use raidcore::sched::Policy;
use raidcore::{Array, ArrayOffset, Disk};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

const MIB: u64 = 1 << 20;
const EIGHT_TB: u64 = 8_001_563_222_016;
const DEPTH: usize = 32;

/// A RAID 5 with 64 KiB chunks, created on blank disks.
fn create(
    members: usize,
    disk_bytes: u64,
    change: impl FnOnce(&mut CreateOptions),
) -> Vec<Arc<MemoryDisk>> {
    let media: Vec<_> =
        (0..members).map(|n| Arc::new(MemoryDisk::new(format!("disk{n}"), disk_bytes))).collect();
    let disks: Vec<_> = media.iter().map(|medium| medium.clone() as Arc<dyn Disk>).collect();
    let mut options =
        CreateOptions::new(Geometry::new(Level::Raid5, members, 64 << 10), uuid::Uuid::max());
    change(&mut options);
    let simulation = Simulation::new();
    simulation.block_on(Array::create(&disks, &options, &simulation.runtime())).unwrap();
    media
}

struct Host {
    simulation: Simulation,
    emulator: Emulator,
    rng: RefCell<ChaCha8Rng>,
}

impl Host {
    fn new() -> Self {
        Self::of("sata-7200")
    }

    fn of(rig: &str) -> Self {
        let simulation = Simulation::new();
        let emulator = Emulator::new(&Rig::load(rig).unwrap(), simulation.runtime());
        Self { simulation, emulator, rng: ChaCha8Rng::seed_from_u64(1).into() }
    }

    fn open(&self, media: &[Arc<MemoryDisk>], scheduler: Policy) -> Array {
        let disks = media.iter().map(|medium| self.emulator.attach(medium.clone())).collect();
        let mut options = OpenOptions::default();
        options.scheduler = scheduler;
        self.simulation.block_on(Array::open(disks, options, self.simulation.runtime())).unwrap()
    }

    fn seconds(&self, work: impl Future<Output = ()>) -> f64 {
        let start = self.simulation.runtime().now();
        self.simulation.block_on(work);
        (self.simulation.runtime().now() - start).as_secs_f64()
    }

    fn random_block(&self, array: &Array) -> ArrayOffset {
        ArrayOffset(self.rng.borrow_mut().random_range(0..array.size_bytes() / 4096) * 4096)
    }

    async fn write(&self, array: &Array, offset: ArrayOffset, len: u64) {
        let mut data = Buffer::scratch(len as usize);
        data.fill(self.rng.borrow_mut().random_range(1..=255));
        array.write(offset, data.freeze(), Durability::Cached).await.unwrap();
    }

    /// Writes per second, counting the flush at the end.
    fn random_writes(&self, array: &Array, count: u32) -> f64 {
        let write = |_| self.write(array, self.random_block(array), 4096);
        let work = async {
            stream::iter(0..count).for_each_concurrent(DEPTH, write).await;
            array.flush().await.unwrap();
        };
        f64::from(count) / self.seconds(work)
    }
}

/// The process's peak, less what the emulated disks hold, once every cache has filled.
fn memory_mib() -> Option<f64> {
    let (host, media) = (Host::new(), create(8, EIGHT_TB, |_| ()));
    let array = host.open(&media, Policy::Auto);
    let read = async |_| drop(array.read(host.random_block(&array), 4096).await.unwrap());
    host.simulation.block_on(stream::iter(0..50_000).for_each_concurrent(DEPTH, read));
    host.random_writes(&array, 2000);
    let rewrite = |n: u64| host.write(&array, ArrayOffset(n % 64 * MIB), MIB);
    host.simulation.block_on(stream::iter(0..256).for_each_concurrent(DEPTH, rewrite));
    host.simulation.block_on(array.close()).unwrap();

    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
    let peak_bytes = peak.trim_end_matches("kB").trim().parse::<u64>().ok()? << 10;
    let stored_bytes: u64 = media.iter().map(|medium| medium.allocated_bytes()).sum();
    Some((peak_bytes - stored_bytes) as f64 / MIB as f64)
}

/// In bytes per second, on the outer tracks that the rebuild uses too.
fn sequential_rate(host: Host, disk_bytes: u64) -> f64 {
    let disk = host.emulator.attach(Arc::new(MemoryDisk::new("disk", disk_bytes)));
    let read = async |n: u64| drop(disk.read(n * MIB, MIB as usize).await.unwrap());
    disk_bytes as f64 / host.seconds(stream::iter(0..disk_bytes / MIB).for_each_concurrent(2, read))
}

/// In bytes per second, from `add` to a healthy array. The emulator reports no holes to skip.
fn rebuild_rate(consistency: Consistency, disk_bytes: u64) -> f64 {
    let (host, media) =
        (Host::new(), create(4, disk_bytes, |options| options.consistency = consistency));
    let array = host.open(&media[1..], Policy::Auto);
    let spare = host.emulator.attach(Arc::new(MemoryDisk::new("spare", disk_bytes)));
    let seconds = host.seconds(async {
        array.add(spare, Existing::Refuse).await.unwrap();
        array.settled().await;
    });
    assert_eq!(array.status().health, Health::Healthy);
    array.layout().member_bytes() as f64 / seconds
}

/// How much of each member's data moves in a second, once a reshape on 8 TB drives is in its stride.
fn reshape_rate(added: usize, level: Level, chunk_bytes: u64) -> f64 {
    const OLD_DATA_MEMBERS: f64 = 3.0;
    let (host, media) = (Host::of("nearline-8t"), create(4, EIGHT_TB / MIB * MIB, |_| ()));
    let array = host.open(&media, Policy::Auto);
    let mut request = Reshape::default();
    let new_disk = |n| host.emulator.attach(Arc::new(MemoryDisk::new(format!("new{n}"), EIGHT_TB)));
    request.disks = (0..added).map(new_disk).collect();
    (request.level, request.chunk_bytes) = (Some(level), Some(chunk_bytes));
    host.simulation.block_on(array.reshape(request)).unwrap();
    let moved_bytes = || array.status().reshape.unwrap().moved_bytes;
    let move_past = async |bytes| {
        while moved_bytes() <= bytes {
            host.simulation.runtime().sleep(Duration::from_millis(1)).await;
        }
    };
    host.simulation.block_on(move_past(1024 * MIB));
    let before = moved_bytes();
    let seconds = host.seconds(move_past(before + 512 * MIB));
    (moved_bytes() - before) as f64 / OLD_DATA_MEMBERS / seconds
}

fn random_write_rate(consistency: Consistency, scheduler: Policy, disk_bytes: u64) -> f64 {
    let (host, media) =
        (Host::new(), create(4, disk_bytes, |options| options.consistency = consistency));
    host.random_writes(&host.open(&media, scheduler), 6000)
}

/// The slowest start, until no resync is left, after three crashes under streaming writes.
fn recovery_seconds(disk_bytes: u64, journal_bytes: u64) -> f64 {
    let media = create(4, disk_bytes, |options| options.journal_bytes = Some(journal_bytes));
    let crash_and_recover = |crash_ms| {
        let host = Host::new();
        let array = host.open(&media, Policy::Auto);
        let write = |n: u64| host.write(&array, ArrayOffset(n % 128 * MIB), MIB);
        let writes = stream::iter(0..).for_each_concurrent(8, write);
        host.simulation
            .block_on(host.simulation.runtime().timeout(Duration::from_millis(crash_ms), writes));
        let survivors: Vec<_> = media.iter().map(|medium| Arc::new(medium.snapshot())).collect();

        let host = Host::new();
        host.simulation.block_on(host.open(&survivors, Policy::Auto).settled());
        host.simulation.runtime().now().as_secs_f64()
    };
    [1000, 1070, 1140].map(crash_and_recover).into_iter().fold(0.0, f64::max)
}

/// One test, so that nothing else uses memory while it is measured.
#[test]
fn safety_costs_no_more_than_its_targets() {
    let mut misses = Vec::new();
    let mut report = |line: String, is_met: bool| {
        println!("{line}: {}", if is_met { "meets" } else { "MISSES" });
        misses.extend((!is_met).then_some(line));
    };

    match memory_mib() {
        Some(mib) => {
            report(format!("memory for eight 8 TB members {mib:.0} MiB; under 512"), mib < 512.0)
        }
        None => println!("skipped memory: there is no /proc/self/status"),
    }

    let sequential = sequential_rate(Host::new(), 2048 * MIB);
    for consistency in [Consistency::Journal, Consistency::Bitmap] {
        let rate = rebuild_rate(consistency, 2048 * MIB);
        let (mb_per_s, ratio) = (rate / 1e6, rate / sequential);
        let line = format!(
            "rebuild under {consistency} {mb_per_s:.0} MB/s, x{ratio:.2} sequential; 0.9 or more"
        );
        report(line, ratio >= 0.9);
    }

    for (size, disk_bytes) in [("1 GiB", 1024 * MIB), ("8 TB", EIGHT_TB)] {
        let journal = random_write_rate(Consistency::Journal, Policy::Auto, disk_bytes);
        let bitmap = random_write_rate(Consistency::Bitmap, Policy::Fifo, disk_bytes);
        let ratio = journal / bitmap;
        let line = format!(
            "random writes on {size} members {journal:.0}/s, x{ratio:.2} bitmap with fifo; 1 or more"
        );
        report(line, ratio >= 1.0);
    }

    for journal_mib in [1, 16] {
        let [small, large] =
            [1024 * MIB, EIGHT_TB].map(|size| recovery_seconds(size, journal_mib * MIB));
        let line = format!(
            "recovery of a {journal_mib} MiB journal {small:.2} s on 1 GiB members, {large:.2} s on 8 TB; \
             at most twice"
        );
        report(line, large <= 2.0 * small);
    }
    let sequential = sequential_rate(Host::of("nearline-8t"), 1024 * MIB);
    for (what, added, level, chunk_kib) in [
        ("one more member", 1, Level::Raid5, 64),
        ("to RAID 6", 1, Level::Raid6, 64),
        ("another chunk", 0, Level::Raid5, 512),
    ] {
        let rate = reshape_rate(added, level, chunk_kib << 10);
        let (mb_per_s, ratio) = (rate / 1e6, rate / sequential);
        report(
            format!("reshape, {what}, {mb_per_s:.0} MB/s, x{ratio:.2} sequential; 0.4 or more"),
            ratio >= 0.4,
        );
    }
    assert!(misses.is_empty(), "{misses:#?}");
}

//! The real array on emulated disks, watched in virtual time.

mod twin;

use bytes::Bytes;
use emudisk::rig::Rig;
use emudisk::store::{MemoryDisk, NullDisk};
use emudisk::timing::Emulator;
use emudisk::virtual_time::Simulation;
use futures_util::future::{join, join_all};
use raidcore::Disk;
use raidcore::array::{Consistency, CreateOptions, OpenOptions};
use raidcore::disk::Durability;
use raidcore::layout::{Geometry, Level};
use raidcore::{Array, ArrayOffset};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::export::{ConnectionObserver, Op, Outcome, RequestObserver, RequestRecord};
use crate::monitor::{Monitor, metrics};

/// Clients that share some connections.
#[derive(Clone, Copy, Debug)]
struct Job {
    clients: u64,
    connections: usize,
    len: u64,
    read_share: f64,
    is_sequential: bool,
    think: Duration,
    /// Whether `think` is the mean time from one request to the next, whenever they end.
    is_paced: bool,
    /// Whether each write is followed by a flush.
    syncs: bool,
    /// It keeps to this much at the start of the array.
    span_bytes: u64,
}

const READS: Job = Job {
    clients: 4,
    connections: 2,
    len: 16 << 10,
    read_share: 1.0,
    is_sequential: false,
    think: Duration::ZERO,
    is_paced: false,
    syncs: false,
    span_bytes: u64::MAX,
};
const IDLE: Job = Job { clients: 0, ..READS };

struct Scene {
    simulation: Simulation,
    monitor: Monitor,
    watched: Arc<Watched>,
    sampler: Sampler,
}

impl Scene {
    /// RAID 5 on disks called `0` to `3`, of which the last `missing` are absent.
    fn new(rig: &str, is_modelled: bool, missing: usize) -> Self {
        let (simulation, rig) = (Simulation::new(), Rig::load(rig).unwrap());
        let emulator = Arc::new(Emulator::new(&rig, simulation.runtime()));
        let disk =
            |role: usize| emulator.attach(Arc::new(NullDisk::new(role.to_string(), 2 << 30)));
        let disks = (0..4).map(|role| (role < 4 - missing).then(|| disk(role))).collect();
        let geometry = Geometry::new(Level::Raid5, 4, 64 << 10);
        let array = Array::bare(geometry, disks, OpenOptions::default(), simulation.runtime());
        Self::of(simulation, array.unwrap(), is_modelled.then_some(rig), emulator)
    }

    /// The same with metadata, and so with real data.
    fn created(rig: &str, consistency: Consistency) -> Self {
        Self::opened(rig, consistency, OpenOptions::default(), 0)
    }

    /// The array's first `old_bytes` were written before it was opened with `open_options`.
    fn opened(
        rig: &str,
        consistency: Consistency,
        open_options: OpenOptions,
        old_bytes: usize,
    ) -> Self {
        let (simulation, rig) = (Simulation::new(), Rig::load(rig).unwrap());
        let (runtime, geometry) = (simulation.runtime(), Geometry::new(Level::Raid5, 4, 64 << 10));
        let emulator = Arc::new(Emulator::new(&rig, runtime.clone()));
        let blank = [0, 1, 2, 3]
            .map(|role| Arc::new(MemoryDisk::new(role.to_string(), 1 << 30)) as Arc<dyn Disk>);
        let mut options = CreateOptions::new(geometry, uuid::Uuid::from_u128(1));
        options.consistency = consistency;
        simulation.block_on(async {
            Array::create(&blank, &options, &runtime).await.unwrap();
            let array = Array::open(blank.to_vec(), OpenOptions::default(), runtime.clone()).await;
            let (array, old) = (array.unwrap(), Bytes::from(vec![2; old_bytes]));
            array.write(ArrayOffset(0), old, Durability::Cached).await.unwrap();
            array.close().await.unwrap();
        });
        let disks = blank.map(|disk| emulator.attach(disk)).into();
        let array = simulation.block_on(Array::open(disks, open_options, runtime));
        Self::of(simulation, array.unwrap(), Some(rig), emulator)
    }

    fn of(simulation: Simulation, array: Array, rig: Option<Rig>, emulator: Arc<Emulator>) -> Self {
        let (monitor, runtime) = (Monitor::default(), simulation.runtime());
        monitor.register_timed("", array, rig, Some(emulator), Arc::new(move || runtime.now()));
        let watched = monitor.arrays().remove(0);
        // However busy the machine is, the twin takes every request.
        let sampler = Sampler::new(watched.clone(), simulation.runtime().now(), 1000.0);
        Self { simulation, monitor, watched, sampler }
    }

    fn cheetahs() -> Self {
        Self::new("cheetah-ultra1", true, 0)
    }

    fn slow_down(&self, disk: &str) {
        self.watched.emulator.as_ref().unwrap().set_slowdown(disk, 3.0).unwrap();
    }

    fn run(&mut self, job: Job, seconds: u64) -> Arc<View> {
        self.views(job, seconds).pop().unwrap()
    }

    /// Each view that is published while `job` runs.
    fn views(&mut self, job: Job, seconds: u64) -> Vec<Arc<View>> {
        let mut views = vec![self.watched.view()];
        let runtime = &self.simulation.runtime();
        let end = runtime.now() + Duration::from_secs(seconds);
        let (array, requests) = (&self.watched.array, &self.watched.requests);
        let connections = Vec::from_iter((0..job.connections).map(|_| requests.connect()));
        let client = async |number: u64| {
            let mut random = ChaCha8Rng::seed_from_u64(end.as_secs() << 8 | number);
            let blocks = array.size_bytes().min(job.span_bytes) / job.len;
            let mut block = random.random_range(0..blocks);
            let mut due = runtime.now();
            while runtime.now() < end {
                let step = if job.is_sequential { 1 } else { random.random_range(0..blocks) };
                block = (block + step) % blocks;
                let op = if random.random_bool(job.read_share) { Op::Read } else { Op::Write };
                let connection = &*connections[number as usize % job.connections];
                request(array, runtime, connection, op, block * job.len, job.len).await;
                if job.syncs && op == Op::Write {
                    request(array, runtime, connection, Op::Flush, 0, 0).await;
                }
                due = match job.is_paced {
                    true => due + job.think.mul_f64(-random.random_range(1e-9..1.0_f64).ln()),
                    false => runtime.now() + job.think,
                };
                runtime.sleep_until(due).await;
            }
        };
        let sampling = async {
            while runtime.now() < end {
                let pause = self.sampler.tick(runtime.now());
                views.push(self.watched.view());
                runtime.sleep(pause).await;
            }
        };
        self.simulation.block_on(join(join_all((0..job.clients).map(client)), sampling));
        views.dedup_by(|a, b| Arc::ptr_eq(a, b));
        views
    }

    fn publishes(&self, name: &str) -> bool {
        metrics::render(&self.monitor).unwrap().contains(name)
    }
}

async fn request(
    array: &Array,
    runtime: &raidcore::Runtime,
    connection: &dyn ConnectionObserver,
    op: Op,
    offset: u64,
    len: u64,
) {
    let began = runtime.now();
    let ticket = connection.began(op, offset, len as u32, Durability::Cached);
    if op == Op::Read {
        array.read(ArrayOffset(offset), len as usize).await.unwrap();
    } else if op == Op::Flush {
        array.flush().await.unwrap();
    } else {
        let data = Bytes::from(vec![began.subsec_micros() as u8 | 1; len as usize]);
        array.write(ArrayOffset(offset), data, Durability::Cached).await.unwrap();
    }
    let elapsed = runtime.now() - began;
    let record = RequestRecord { op, len: len as u32, elapsed, outcome: Outcome::Done };
    connection.ended(Some(ticket), &record);
}

fn load(view: &View) -> &Load {
    view.load.as_ref().unwrap()
}

fn combined(view: &View) -> &Forecast {
    load(view).predictions.iter().find(|forecast| forecast.is_combined()).unwrap()
}

fn slow_members(view: &View) -> Vec<&str> {
    view.paces.iter().filter(|pace| pace.is_slow).map(|pace| pace.path.as_str()).collect()
}

#[track_caller]
fn assert_near(found: f64, expected: f64, tolerance: f64) {
    assert!((found - expected).abs() <= tolerance, "{found} is not {expected} ± {tolerance}");
}

#[test]
fn the_workload_is_measured_over_all_connections() {
    let mut scene = Scene::cheetahs();
    let view = scene.run(Job { clients: 6, read_share: 0.7, ..READS }, 12);
    let mixed = &load(&view).workload;
    assert_near(mixed.read_share, 0.7, 0.05);
    assert_near(mixed.concurrency, 6.0, 0.05);
    assert_eq!((mixed.read_bytes, mixed.write_bytes), (Some(16384.0), Some(16384.0)));
    assert_eq!((mixed.sequential_share, mixed.busy_share), (0.0, 1.0));
    assert!(mixed.span.start < 0.01 && mixed.span.end > 0.99);

    let view = scene.run(Job { clients: 1, len: 256 << 10, is_sequential: true, ..READS }, 13);
    let stream = &load(&view).workload;
    assert_eq!((stream.read_bytes, stream.write_bytes), (Some(262_144.0), None));
    assert!(stream.sequential_share > 0.99 && stream.span.end - stream.span.start < 0.1);
}

#[test]
fn predicted_latency_is_within_15_percent() {
    let mixed = Job { read_share: 0.5, ..READS };
    let deep = Job { clients: 16, len: 64 << 10, ..READS };
    for (job, missing) in [(READS, 0), (READS, 1), (mixed, 0), (deep, 0)] {
        let view = Scene::new("cheetah-ultra1", true, missing).run(job, 12);
        let errors = combined(&view).errors;
        let of_writes = errors.write_latency_seconds.unwrap_or(0.0);
        let all =
            [errors.read_latency_seconds.unwrap(), of_writes, errors.bytes_per_second.unwrap()];
        assert!(all.iter().all(|error| error.abs() <= 0.15), "{job:?}, {missing} missing: {all:?}");
    }
}

#[test]
fn a_slow_disk_moves_the_observation_and_not_the_prediction() {
    let mut scene = Scene::cheetahs();
    let before = scene.run(READS, 12);
    scene.slow_down("2");
    let after = scene.run(READS, 12);
    let change = |figures: fn(&View) -> Figures| {
        figures(&after).read_latency_seconds.unwrap()
            / figures(&before).read_latency_seconds.unwrap()
    };
    assert!(change(|view| load(view).observed) > 1.5);
    assert_near(change(|view| combined(view).figures), 1.0, 0.01);
    assert!(combined(&after).errors.read_latency_seconds.unwrap() < -0.25);
    assert!(scene.publishes("raidd_member_slow{member=\"2\"} 1"));
}

#[test]
fn only_the_slow_member_is_singled_out() {
    let cases = [(1, 4, 1.0), (32, 4, 1.0), (8, 64, 0.5), (32, 64, 1.0), (32, 4, 0.0)];
    for (rig, is_modelled) in [
        ("cheetah-ultra1", false),
        ("sata-7200", false),
        ("cheetah-ultra1", true),
        ("sata-7200", true),
    ] {
        for (clients, kib, read_share) in cases {
            let job = Job { clients, len: kib << 10, read_share, ..READS };
            let mut scene = Scene::new(rig, is_modelled, 0);
            let view = scene.run(job, 11);
            assert!(slow_members(&view).is_empty(), "{rig} {clients} {kib}: {:?}", view.paces);
            scene.slow_down("1");
            let view = scene.run(job, 14);
            assert_eq!(slow_members(&view), ["1"], "{rig} {clients} {kib}: {:?}", view.paces);
        }
    }
}

#[test]
fn nothing_is_predicted_without_load() {
    let mut scene = Scene::cheetahs();
    for (job, is_loaded) in [(IDLE, false), (READS, true), (IDLE, false)] {
        scene.run(job, 12);
        assert_eq!(scene.publishes("raidd_predicted_latency_seconds{op=\"read\"}"), is_loaded);
        assert_eq!(scene.publishes("raidd_recommended_chunk_bytes"), is_loaded);
        assert!(!scene.publishes("raidd_predicted_latency_seconds{op=\"write\"}"));
    }
}

#[test]
fn nothing_is_predicted_without_a_rig() {
    let mut scene = Scene::new("cheetah-ultra1", false, 0);
    scene.run(READS, 4);
    assert!(scene.publishes("raidd_observed_latency_seconds"));
    for name in ["raidd_predict", "raidd_model_", "raidd_recommended"] {
        assert!(!scene.publishes(name), "{name}");
    }
}

#[test]
fn idle_time_before_a_load_does_not_dilute_it() {
    let mut scene = Scene::cheetahs();
    scene.run(IDLE, 20);
    let rate = |view: Arc<View>| load(&view).observed.bytes_per_second.unwrap();
    assert_near(rate(scene.run(READS, 4)) / rate(scene.run(READS, 12)), 1.0, 0.1);
}

#[test]
fn clients_that_pause_are_scored_on_latency_alone() {
    let job = Job { clients: 1, think: Duration::from_millis(50), ..READS };
    let view = Scene::cheetahs().run(job, 12);
    assert!(load(&view).workload.busy_share < 0.3);
    assert_near(combined(&view).errors.read_latency_seconds.unwrap(), 0.0, 0.15);
    assert_eq!(combined(&view).errors.bytes_per_second, None);
}

#[test]
fn history_is_bounded() {
    let view = Scene::cheetahs().run(IDLE, 1000);
    assert_eq!(view.history.len(), 121);
}

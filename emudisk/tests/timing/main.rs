//! The timing model, mechanism by mechanism.

mod any_load;
mod devices;
mod firmware;

use std::sync::Arc;
use std::time::Duration;

use emudisk::rig::{ReadAhead, Rig};
use emudisk::store::{MemoryDisk, NullDisk};
use emudisk::timing::{Channel, Emulator, Op, Request};
use emudisk::virtual_time::Simulation;
use raidcore::disk::{Durability, Medium, Prefetch};
use raidcore::{Disk, Payload};

fn rig(name: &str) -> Rig {
    Rig::load(name).unwrap()
}

/// Drives on one bus, used by one caller who waits for each request.
struct Bench {
    channel: Channel,
    now: Duration,
}

impl Bench {
    fn new(rig: &Rig, drives: usize) -> Self {
        let mut channel = Channel::new(rig, 0);
        (0..drives).for_each(|_| _ = channel.add_drive(0));
        Self { channel, now: Duration::ZERO }
    }

    fn start(&mut self, drive: usize, op: Op, sector: u64, sectors: u64) {
        self.channel.submit(self.now, drive, Request { op, sector, sectors, tag: sector });
    }

    fn finish_all(&mut self) -> Vec<u64> {
        let finished: Vec<_> = std::iter::from_fn(|| self.channel.run_to_finish()).collect();
        self.now = finished.last().expect("a request was outstanding").at;
        finished.iter().map(|finished| finished.tag).collect()
    }

    fn ms(&mut self, op: Op, sector: u64, sectors: u64) -> f64 {
        let began = self.now;
        self.start(0, op, sector, sectors);
        self.finish_all();
        (self.now - began).as_secs_f64() * 1e3
    }

    fn idle(&mut self, ms: u64) {
        self.now += Duration::from_millis(ms);
    }
}

#[track_caller]
fn assert_near(ours: f64, expected: f64, tolerance: f64) {
    assert!((ours - expected).abs() <= tolerance, "{ours} is not {expected} ± {tolerance}");
}

#[test]
fn the_platter_follows_the_clock() {
    let mut bench = Bench::new(&rig("lightning"), 1);
    assert_near(bench.ms(Op::Read, 0, 48), 13.9, 0.001);
    assert_near(bench.ms(Op::Read, 47, 1), 13.9, 0.001);
    bench.idle(4);
    assert_near(bench.ms(Op::Read, 47, 1), 9.9, 0.001);
}

#[test]
fn sequential_transfers_pay_the_skews_and_lose_no_revolution() {
    // Sector 0 has just gone by. Then come ten cylinders, and the nine switches between them.
    let slots = 195.0 + 10.0 * (8.0 * 195.0 + 7.0 * 22.0) + 9.0 * 37.0;
    for op in [Op::Read, Op::WriteStable, Op::Zero] {
        let ms = Bench::new(&rig("cheetah-ultra1"), 1).ms(op, 0, 10 * 8 * 195);
        assert_near(ms, slots / 195.0 * 5.980, 0.2);
    }
    let mut bench = Bench::new(&rig("hp97560"), 1);
    for op in [Op::Read, Op::Write] {
        let ms: f64 = (0..900).map(|block| bench.ms(op, block * 16, 16)).sum();
        assert_near(ms, 200.0 * 80.5 / 72.0 * 14.99, 50.0);
    }
}

#[test]
fn a_slow_bus_sets_the_pace_of_a_read_larger_than_the_buffer() {
    let ms = Bench::new(&rig("cheetah-disksim"), 1).ms(Op::Read, 0, 10_000);
    assert_near(ms, 10_000.0 * 0.1024, 15.0);
}

#[test]
fn read_ahead_fills_a_segment_and_overwrites_what_was_delivered() {
    let mut bench = Bench::new(&rig("cheetah-disksim"), 1);
    bench.ms(Op::Read, 1_000_000, 8);
    bench.idle(50);
    assert!(bench.ms(Op::Read, 1_000_200, 8) < 1.2);
    assert!(bench.ms(Op::Read, 1_000_000, 8) > 1.5);
}

#[test]
fn the_wren_stops_reading_ahead_at_the_end_of_a_cylinder() {
    let next_cylinder_ms = |read_ahead| {
        let mut rig = rig("wren-sparc20");
        rig.cache.read_ahead = read_ahead;
        let mut bench = Bench::new(&rig, 1);
        bench.ms(Op::Read, 15 * 70 - 8, 8);
        bench.idle(100);
        bench.ms(Op::Read, 15 * 70, 8)
    };
    assert!(next_cylinder_ms(ReadAhead::Cylinder) > next_cylinder_ms(ReadAhead::Segment) + 2.5);
}

#[test]
fn a_prefetch_turns_the_read_into_a_hit_either_way() {
    for prefetch_command in [false, true] {
        let mut rig = rig("cheetah-ultra1");
        rig.controller.prefetch_command = prefetch_command;
        let mut bench = Bench::new(&rig, 1);
        let prefetch_ms = bench.ms(Op::Prefetch, 8_000_000, 128);
        assert_eq!(prefetch_ms < 3.0, prefetch_command, "only PRE-FETCH answers before the seek");
        bench.idle(50);
        assert_near(bench.ms(Op::Read, 8_000_000, 128), 65.536 / rig.bus.mb_per_s, 0.6);
    }
}

#[test]
fn a_high_fence_delays_the_transfer_until_the_data_is_cached() {
    let read_ms = |fence| {
        let mut rig = rig("cheetah-ultra1");
        rig.controller.fence = fence;
        Bench::new(&rig, 1).ms(Op::Read, 195, 128)
    };
    assert_near(read_ms(255) - read_ms(0), 65.536 / rig("cheetah-ultra1").bus.mb_per_s, 0.2);
}

#[test]
fn cached_writes_answer_early_and_a_flush_or_fua_waits_for_the_platter() {
    let mut bench = Bench::new(&rig("cheetah-disksim"), 1);
    assert!(bench.ms(Op::Write, 8_000_000, 8) < 1.5);
    assert!(bench.ms(Op::Write, 8_000_008, 8) < 1.5, "it continues the dirty run");
    assert!(bench.ms(Op::Flush, 0, 0) > 10.0);
    assert!(bench.ms(Op::Flush, 0, 0) < 1.0);
    assert!(bench.ms(Op::WriteStable, 0, 8) > 10.0);
    assert!(bench.ms(Op::Write, 8_000_000, 8) < 1.5);
    assert!(bench.ms(Op::Write, 0, 8) > 10.0, "the only write segment is taken");
}

#[test]
fn only_a_queueing_drive_reorders() {
    let order = |name| {
        let mut bench = Bench::new(&rig(name), 1);
        for sector in [8_000_000, 1000, 7_900_000] {
            bench.start(0, Op::Read, sector, 8);
        }
        bench.finish_all()
    };
    assert_eq!(order("cheetah-disksim"), [8_000_000, 1000, 7_900_000]);
    assert_eq!(order("cheetah-ultra1"), [8_000_000, 7_900_000, 1000]);
}

#[test]
fn the_higher_id_wins_the_bus() {
    let mut rig = rig("cheetah-disksim");
    rig.drive.synchronized = true;
    let mut bench = Bench::new(&rig, 4);
    // Drive 0 is ready first. The others all want the bus by the time that it lets go.
    (0..4).for_each(|drive| bench.start(drive, Op::Read, 100 + drive as u64, 64));
    assert_eq!(bench.finish_all(), [100, 103, 102, 101]);
}

#[test]
fn synchronised_spindles_finish_together() {
    let finish_times = |synchronized| {
        let mut rig = rig("fujitsu");
        rig.drive.synchronized = synchronized;
        [0, 1].map(|bus| {
            let mut bench = Bench { channel: Channel::new(&rig, bus), now: Duration::ZERO };
            bench.channel.add_drive(0);
            bench.ms(Op::Read, 500_000, 8)
        })
    };
    assert!(matches!(finish_times(true), [a, b] if a == b));
    assert!(matches!(finish_times(false), [a, b] if a != b));
}

fn mean_random_read_ms(simulation: &Simulation, disk: &Arc<dyn Disk>) -> f64 {
    let (began, blocks) = (simulation.runtime().now(), disk.info().size_bytes / 4096);
    for index in 1..=500u64 {
        let block = index.pow(3).wrapping_mul(0x9e37_79b9_7f4a_7c15) % blocks;
        simulation.block_on(disk.read(block * 4096, 4096)).unwrap();
    }
    (simulation.runtime().now() - began).as_secs_f64() * 1e3 / 500.0
}

#[test]
fn a_small_backing_seeks_less_and_a_huge_one_as_much_as_the_drive() {
    let simulation = Simulation::new();
    let rig = rig("cheetah-ultra1");
    let emulator = Emulator::new(&rig, simulation.runtime());
    let [small, whole, huge] = [64 << 20, rig.drive.capacity_bytes(), 1 << 50].map(|size| {
        let disk = emulator.attach(Arc::new(NullDisk::new("a", size)));
        assert_eq!(disk.info().size_bytes, size);
        mean_random_read_ms(&simulation, &disk)
    });
    assert!(small < 0.6 * whole, "{small} against {whole}");
    assert_near(huge, whole, 0.6);
}

#[test]
fn one_disk_can_be_slowed_and_restored() {
    let simulation = Simulation::new();
    let emulator = Emulator::new(&rig("lightning"), simulation.runtime());
    let [a, b] = ["a", "b"].map(|name| emulator.attach(Arc::new(NullDisk::new(name, 300 << 20))));
    let normal = mean_random_read_ms(&simulation, &a);
    emulator.set_slowdown("a", 3.0).unwrap();
    assert_near(mean_random_read_ms(&simulation, &a) / normal, 3.0, 0.1);
    assert_near(mean_random_read_ms(&simulation, &b) / normal, 1.0, 0.03);
    emulator.set_slowdown("a", 1.0).unwrap();
    assert_near(mean_random_read_ms(&simulation, &a) / normal, 1.0, 0.03);
    assert!(emulator.set_slowdown("c", 2.0).is_err());
    assert!(emulator.set_slowdown("a", f64::NAN).is_err());
}

#[test]
fn disks_fill_one_bus_after_another_and_reuse_vacated_bays() {
    let simulation = Simulation::new();
    let emulator = Emulator::new(&rig("wren-sparc20"), simulation.runtime());
    let attach = || emulator.attach(Arc::new(NullDisk::new("a", 1 << 20)));
    let mut disks: Vec<_> = (0..8).map(|_| attach()).collect();
    let (first, last) = (disks[0].info(), disks[7].info());
    assert_eq!((first.bus, disks[6].info().bus, last.bus), (Some(0), Some(0), Some(1)));
    assert_eq!((first.medium, first.prefetch), (Medium::Rotating, Prefetch::ReadAhead));
    disks.remove(3);
    assert_eq!(emulator.stats().disks.len(), 7);
    assert_eq!(attach().info().bus, Some(0));
}

#[test]
fn an_eight_terabyte_disk_keeps_its_data_in_little_memory() {
    let (simulation, rig) = (Simulation::new(), rig("sata-7200"));
    let store = Arc::new(MemoryDisk::new("a", rig.drive.capacity_bytes()));
    let emulator = Emulator::new(&rig, simulation.runtime());
    let disk = emulator.attach(store.clone());
    let (offset, data) = (disk.info().size_bytes - 4096, bytes::Bytes::from(vec![7; 4096]));
    simulation
        .block_on(disk.write(offset, Payload::from(data.clone()), Durability::Stable))
        .unwrap();
    assert_eq!(simulation.block_on(disk.read(offset, 4096)).unwrap(), data);
    assert!(store.allocated_bytes() <= 1 << 20);
    let stats = emulator.stats();
    assert_eq!(stats.buses[0].data_bytes, 8192);
    assert_near(stats.disks[0].busy.as_secs_f64(), simulation.runtime().now().as_secs_f64(), 1e-4);
    assert_eq!((stats.lateness.count, stats.lateness.max), (2, Duration::ZERO));
}

#[test]
fn in_real_time_nothing_completes_early() {
    let runtime = emudisk::real_time::runtime().unwrap();
    let emulator = Emulator::new(&rig("cheetah-ultra1"), runtime.clone());
    let disk = emulator.attach(Arc::new(NullDisk::new("a", 4 << 30)));
    let (sender, receiver) = std::sync::mpsc::channel();
    let began = std::time::Instant::now();
    runtime.spawn(async move {
        for offset in [4_000_000_000, 0, 4_100_000_256] {
            disk.read(offset, 4096).await.unwrap();
        }
        sender.send(()).unwrap();
    });
    receiver.recv_timeout(Duration::from_secs(60)).unwrap();
    assert!(began.elapsed() > Duration::from_millis(3 * 13));
    assert_eq!(emulator.stats().lateness.count, 3);
}

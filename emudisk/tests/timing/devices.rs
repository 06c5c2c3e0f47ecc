//! The large write cache, flash, the instant drive and mixes, mechanism by mechanism.

use std::sync::Arc;
use std::time::Duration;

use emudisk::rig::{Flash, Rig, Unsuited};
use emudisk::store::NullDisk;
use emudisk::timing::{Emulator, Op, SlowdownError};
use emudisk::virtual_time::Simulation;
use futures_util::FutureExt;
use parking_lot::Mutex;
use raidcore::disk::Medium;

use crate::{Bench, assert_near, rig};

const GIB_SECTORS: u64 = 1 << 21;

fn with_flash(name: &str, change: impl FnOnce(&mut Flash)) -> Rig {
    let mut rig = rig(name);
    change(rig.flash.as_mut().unwrap());
    rig
}

/// The `index`-th of `count` places, a power of two, in an order that has no runs.
fn shuffled(index: u64, count: u64) -> u64 {
    index * 40_503 % count
}

/// The rate of 256 MiB in writes of 4 MiB from `sector` on.
fn write_mb_per_s(bench: &mut Bench, sector: u64) -> f64 {
    let ms: f64 = (0..64).map(|index| bench.ms(Op::Write, sector + index * 8192, 8192)).sum();
    f64::from(256 << 20) / 1e3 / ms
}

#[test]
fn a_flush_logs_each_scattered_write_once_and_a_stream_goes_in_place() {
    let mut bench = Bench::new(&rig("nearline-8t"), 1);
    let mut flush_after = |writes: std::ops::Range<u64>| {
        writes.for_each(|index| _ = bench.ms(Op::Write, index * GIB_SECTORS, 8));
        bench.ms(Op::Flush, 0, 0)
    };
    let (one, many) = (flush_after(0..1), flush_after(1..102));
    assert_near((many - one) / 100.0, 0.09, 0.01);
    assert!(flush_after(0..0) < 0.1);

    let inner = 15_600_000_000;
    let stream_ms = bench.ms(Op::Write, inner, 65_536) + bench.ms(Op::Flush, 0, 0);
    assert_near(stream_ms, 15.0 + 33.55 / 0.128, 10.0);
}

#[test]
fn the_write_cache_serves_reads_and_fua_passes_it() {
    let mut bench = Bench::new(&rig("nearline-8t"), 1);
    assert!(bench.ms(Op::Write, 9 << 30, 64) < 1.0);
    assert!(bench.ms(Op::Read, (9 << 30) + 8, 8) < 0.1);
    assert!(bench.ms(Op::WriteStable, 12 << 30, 8) > 8.0);
}

#[test]
fn sequential_writes_reach_the_rate_of_the_platters() {
    let mut bench = Bench::new(&rig("nearline-8t"), 1);
    write_mb_per_s(&mut bench, 0);
    assert_near(write_mb_per_s(&mut bench, 64 * 8192), 265.0, 10.0);
}

#[test]
fn only_an_unqueued_flush_holds_up_the_reads_behind_it() {
    for (queues_flush, order) in [(false, [0, 64]), (true, [64, 0])] {
        let mut rig = rig("sata-ssd");
        (rig.controller.queues_flush, rig.host.flush_delay_ms) = (queues_flush, 0.0);
        let mut bench = Bench::new(&rig, 1);
        bench.ms(Op::Write, 1 << 20, 8);
        bench.start(0, Op::Flush, 0, 0);
        bench.start(0, Op::Read, 64, 8);
        assert_eq!(bench.finish_all(), order);
    }
}

#[test]
fn without_capacitors_a_flush_or_fua_programs_the_data_and_then_the_map() {
    for (protected, expected_ms) in [(true, 0.0), (false, 2.0 * 2.7)] {
        let rig = with_flash("nvme-ssd", |flash| flash.power_loss_protection = protected);
        let mut bench = Bench::new(&rig, 1);
        assert!(bench.ms(Op::Write, 0, 8) < 0.03);
        assert_near(bench.ms(Op::Flush, 0, 0), expected_ms, 0.25);
        assert!(bench.ms(Op::Flush, 0, 0) < 0.03);
        assert_near(bench.ms(Op::WriteStable, 0, 8), expected_ms, 0.25);
    }
}

#[test]
fn a_read_suspends_a_program_or_else_waits_for_it() {
    let read_ms = |suspend_ms| {
        let mut bench =
            Bench::new(&with_flash("nvme-ssd", |flash| flash.suspend_ms = suspend_ms), 1);
        bench.ms(Op::Write, 1 << 20, 64 * 128);
        bench.ms(Op::Read, 63 * 128, 8)
    };
    assert!(read_ms(Some(0.02)) < 0.3);
    assert!(read_ms(None) > 2.7);
}

#[test]
fn the_rest_of_a_page_is_read_without_sensing_it_again() {
    let mut bench = Bench::new(&rig("nvme-ssd"), 1);
    let [first, second, next_page] = [0, 8, 128].map(|sector| bench.ms(Op::Read, sector, 8));
    assert!(second < 0.06 && first.min(next_page) > 0.075, "{first}, {second}, {next_page}");
}

#[test]
fn random_writes_scatter_a_drive_and_a_trim_restores_it() {
    let small = |scattered| {
        let change =
            |flash: &mut Flash| (flash.sectors, flash.scattered) = (8 * GIB_SECTORS, scattered);
        Bench::new(&with_flash("nvme-ssd", change), 1)
    };
    let (fresh, worn) = (write_mb_per_s(&mut small(false), 0), write_mb_per_s(&mut small(true), 0));
    assert!(fresh > 4.0 * worn, "{fresh}, {worn}");

    let mut bench = small(false);
    (0..30_000).for_each(|index| _ = bench.ms(Op::Write, shuffled(index, 1 << 17) * 128, 128));
    assert_near(write_mb_per_s(&mut bench, 0) / worn, 1.0, 0.15);
    let mapped_ms = bench.ms(Op::Read, GIB_SECTORS, 8);
    bench.ms(Op::Trim, 0, 8 * GIB_SECTORS);
    bench.idle(1000);
    assert!(bench.ms(Op::Read, GIB_SECTORS, 8) < mapped_ms / 3.0);
    assert_near(write_mb_per_s(&mut bench, 0) / fresh, 1.0, 0.05);
}

#[test]
fn random_writes_to_a_small_part_leave_little_to_move() {
    let writes_ms = |places| {
        let rig = with_flash("nvme-ssd", |flash| flash.sectors = 8 * GIB_SECTORS);
        let mut bench = Bench::new(&rig, 1);
        (0..40_000)
            .map(|index| bench.ms(Op::Write, shuffled(index, places) * 128, 128))
            .sum::<f64>()
    };
    assert!(writes_ms(1 << 17) > 3.0 * writes_ms(1 << 10));
}

#[test]
fn an_instant_disk_answers_within_the_call_and_cannot_be_slowed() {
    let simulation = Simulation::new();
    let emulator = Emulator::new(&rig("instant"), simulation.runtime());
    let disk = emulator.attach(Arc::new(NullDisk::new("a", 1 << 50)));
    disk.read(1 << 49, 1 << 20).now_or_never().unwrap().unwrap();
    disk.flush().now_or_never().unwrap().unwrap();
    assert_eq!(emulator.stats().disks[0].commands, 2);
    assert_eq!(emulator.set_slowdown("a", 2.0), Err(SlowdownError::Timeless("a".into())));
    assert_eq!(emulator.set_slowdown("a", 1.0), Ok(()));
}

#[test]
fn a_mix_gives_its_kinds_in_turn_and_equal_kinds_share_a_bus() {
    let mix = rig("cheetah-ultra1, nvme-ssd");
    assert_eq!(mix.drive.capacity_bytes(), rig("cheetah-ultra1").drive.capacity_bytes());
    assert_eq!(mix.require_platters(), Err(Unsuited::Mixed("cheetah-ultra1,nvme-ssd".into())));
    assert_eq!(rig("hp97560,hp97560"), rig("hp97560"));
    let simulation = Simulation::new();
    let (runtime, emulator) = (simulation.runtime(), Emulator::new(&mix, simulation.runtime()));
    let disks = [(); 4].map(|()| emulator.attach(Arc::new(NullDisk::new("a", 4 << 30))));
    let seen = disks.each_ref().map(|disk| {
        let began = runtime.now();
        simulation.block_on(disk.read(3 << 30, 4096)).unwrap();
        (disk.info().medium, disk.info().bus, runtime.now() - began > Duration::from_millis(1))
    });
    let (rotating, flash) =
        ((Medium::Rotating, Some(0), true), |bus| (Medium::Flash, Some(bus), false));
    assert_eq!(seen, [rotating, flash(1), rotating, flash(2)]);
}

#[test]
fn lag_is_reported_only_if_the_backing_is_slower_than_the_rig() {
    let lags = |front: &str, back: &str| {
        let (simulation, lags) = (Simulation::new(), Arc::new(Mutex::new(Vec::new())));
        let noted = lags.clone();
        let backing = Emulator::new(&rig(back), simulation.runtime());
        let emulator = Emulator::new(&rig(front), simulation.runtime())
            .on_lag(move |lag| noted.lock().push(lag));
        let disk = emulator.attach(backing.attach(Arc::new(NullDisk::new("a", 1 << 40))));
        for index in 0..150 {
            simulation.block_on(disk.read(shuffled(index, 1 << 10) << 30, 4096)).unwrap();
        }
        lags.lock().clone()
    };
    assert_eq!(lags("nearline-8t", "nvme-ssd"), []);
    let [lag] = lags("nvme-ssd", "nearline-8t")[..] else { panic!("one window has ended") };
    assert!(lag.actual > 20 * lag.modelled, "{lag:?}");
}

#[test]
fn a_server_queues_for_its_workers_and_throttles_only_after_a_burst() {
    let text = "name = 'a'\nbus = { mb_per_s = 1e6, disks_per_bus = 1 }\n[server]\n\
                sectors = 1_000_000\nlatency_ms = 1\nworkers = 2\nread_ms = 4\nwrite_ms = 2\n\
                flush_mb_per_s = 51.2\nthrottle = { mb_per_s = 5.12, burst_mb = 1.024 }";
    let server = Rig::from_toml(text, "a").unwrap();
    assert_eq!(Rig::from_toml(&server.to_toml(), "copy").unwrap(), server);
    let mut bench = Bench::new(&server, 1);
    for tag in 0..3 {
        let read = emudisk::timing::Request { op: Op::Read, sector: 0, sectors: 1, tag };
        bench.channel.submit(bench.now, 0, read);
    }
    let ends = std::iter::from_fn(|| bench.channel.run_to_finish());
    assert_eq!(Vec::from_iter(ends.map(|end| end.at.as_millis())), [5, 5, 9]);

    let mut bench = Bench::new(&server, 1);
    let times_ms = [0, 1, 2, 3].map(|index| bench.ms(Op::Write, index * 1000, 1000));
    assert_near(times_ms[1], 3.0, 0.01);
    assert_near(times_ms[3], 100.0, 0.01);
    assert_near(bench.ms(Op::Flush, 0, 0), 41.0, 0.01);
}

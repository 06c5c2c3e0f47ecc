//! Today's drives against what the ublk-disksim project measured on real ones with fio.
//!
//! Where it gives a range over several specimens, the reference is the middle.

use std::time::Duration;

use emudisk::timing::Op;

use super::bench::{Bench, Job, Log, Places, mean};
use super::{error_percent, rig};
use crate::validation::{Comparison, Table};

pub(super) fn tables(seed: u64) -> [Table; 4] {
    let table = |title: &str, rows| Table { title: title.into(), rows };
    [
        table("Real 8 TB drives: nearline-8t, reads", nearline_reads(seed)),
        table("Real 8 TB drives: nearline-8t, writes", nearline_writes(seed)),
        table("A Samsung 850 EVO: sata-ssd", sata_ssd(seed)),
        table("A Micron 7300 PRO: nvme-ssd", nvme_ssd(seed)),
    ]
}

fn row(what: impl Into<String>, ours: f64, real: f64) -> Comparison {
    Comparison::new(what, ours, Some(real)).judged("within 15%", error_percent(ours, real) <= 15.0)
}

fn nearline_reads(seed: u64) -> Vec<Comparison> {
    let rig = rig("nearline-8t");
    let (drive, read) = (|| Bench::new(&rig, seed), Job::random(Op::Read));
    let mut rows = vec![row("depth 1: ms", mean(&drive().run(read, 2000).request_ms), 11.75)];
    for (depth, real) in [(2, 88.0), (4, 114.0), (16, 168.0), (32, 203.0)] {
        let ours = drive().run(Job { depth, ..read }, 2000).per_s();
        rows.push(row(format!("depth {depth}: reads a second"), ours, real));
    }
    let [reads, _] = drive().run_together([read, Job::flushing(1)], 2000);
    rows.push(row("beside a writer that flushes: reads a second", reads.per_s(), 44.0));
    let inner_bytes = rig.drive.capacity_bytes() - (1 << 30);
    for (edge, from_bytes, real) in [("outer", 0, 265.0), ("inner", inner_bytes, 128.0)] {
        let ours = drive().run(Job::sequential(Op::Read, from_bytes), 500).mb_per_s();
        rows.push(row(format!("sequential, {edge} tracks: MB/s"), ours, real));
    }
    rows
}

fn nearline_writes(seed: u64) -> Vec<Comparison> {
    let rig = rig("nearline-8t");
    let (drive, write) = (|| Bench::new(&rig, seed), Job::random(Op::Write));
    let sized = |size_bytes| Job { size_bytes, ..write };
    let near = Job { places: Places::Random { within_bytes: 1 << 30 }, ..write };
    let mut used = drive();
    let first = used.run(write, 12_000);
    let sustained = used.run(write, 8000);
    used.rest(Duration::from_secs(15));
    let again = used.run(write, 7000);
    let burst_mb = burst(&drive().run(sized(64 << 10), 2000)).len() as f64 * 65_536.0 / 1e6;
    let batches = drive().sustain(Job::flushing(64), 12_000);
    vec![
        row("from idle: writes in the burst", burst(&first).len() as f64, 5400.0),
        row("from idle: writes a second", 1e3 / mean(burst(&first)), 2000.0),
        row("from idle, 64 KiB: MB in the burst", burst_mb, 85.0),
        row("after 15 idle seconds: writes in the burst", burst(&again).len() as f64, 5400.0),
        row("sustained: writes a second", sustained.per_s(), 460.0),
        row("within 1 GiB: writes a second", drive().sustain(near, 12_000).per_s(), 1104.0),
        row("16 KiB: writes a second", drive().sustain(sized(16 << 10), 12_000).per_s(), 448.0),
        row("1 MiB: writes a second", drive().sustain(sized(1 << 20), 1000).per_s(), 95.0),
        row("a flush after each: ms", mean(&drive().run(Job::flushing(1), 2000).flush_ms), 9.95),
        row("the same, cache full: ms", mean(&used.run(Job::flushing(1), 2000).flush_ms), 9.95),
        row("a flush after every 64: ms", mean(&batches.flush_ms), 16.1),
        row("a flush after every 64: writes a second", batches.per_s(), 403.5),
    ]
}

/// The times of the writes before the first that took twice as long as the very first.
fn burst(log: &Log) -> &[f64] {
    let times = &log.request_ms;
    &times[..times.iter().position(|&ms| ms > 2.0 * times[0]).unwrap_or(times.len())]
}

/// `real_us` has the mean, and then the 10th, 50th, 75th and 99th percentiles.
fn read_rows(reads: &Log, real_us: [f64; 5]) -> Vec<Comparison> {
    let percentiles = [10, 50, 75, 99].into_iter().zip(&real_us[1..]).map(|(percent, &real)| {
        row(format!("read, p{percent}: µs"), reads.percentile_ms(percent) * 1e3, real)
    });
    let mean = row("read, mean: µs", mean(&reads.request_ms) * 1e3, real_us[0]);
    [mean].into_iter().chain(percentiles).collect()
}

fn sata_ssd(seed: u64) -> Vec<Comparison> {
    let rig = rig("sata-ssd");
    let (drive, read) = (|| Bench::new(&rig, seed), Job::random(Op::Read));
    let alone = drive().run(read, 10_000);
    let [beside, _] = drive().run_together([read, Job::flushing(1)], 10_000);
    let sequential = drive().run(Job::sequential(Op::Write, 0), 1000);
    let deep = drive().run(Job { depth: 32, ..read }, 10_000);
    let mut rows = read_rows(&alone, [93.0, 84.0, 92.0, 98.0, 119.0]);
    rows.extend([
        row("reads a second", alone.per_s(), 10_650.0),
        row("depth 32: reads a second", deep.per_s(), 98_000.0),
        row("a write and a flush: ms", 1e3 / drive().run(Job::flushing(1), 4000).per_s(), 3.2),
        row("beside a writer that flushes: reads a second", beside.per_s(), 612.0),
        row("the same, p25: µs", beside.percentile_ms(25) * 1e3, 109.0),
        row("the same, p50: ms", beside.percentile_ms(50), 2.7),
        row("the same, p99: ms", beside.percentile_ms(99), 6.7),
        row("sequential write: MB/s", sequential.mb_per_s(), 530.0),
    ]);
    rows
}

fn nvme_ssd(seed: u64) -> Vec<Comparison> {
    let rig = rig("nvme-ssd");
    let (drive, read) = (|| Bench::new(&rig, seed), Job::random(Op::Read));
    let large = drive().run(Job { size_bytes: 128 << 10, ..read }, 4000);
    let deep = drive().run(Job { depth: 256, ..read }, 30_000);
    let sequential = drive().run(Job::sequential(Op::Write, 0), 2000);
    let mut rows = read_rows(&drive().run(read, 10_000), [117.0, 84.0, 115.0, 159.0, 185.0]);
    rows.extend([
        row("depth 256: reads a second", deep.per_s(), 520_000.0),
        row("read of 128 KiB: µs", mean(&large.request_ms) * 1e3, 245.0),
        row("a write and a flush: µs", 1e6 / drive().run(Job::flushing(1), 4000).per_s(), 34.0),
        row("sequential write: MB/s", sequential.mb_per_s(), 1550.0),
        row("the same after random writes: MB/s", scattered_mb_per_s(seed), 300.0),
    ]);
    rows
}

/// Collection depends on shares and not on sizes, so this scatters a drive of only 16 GiB.
fn scattered_mb_per_s(seed: u64) -> f64 {
    const SECTORS: u64 = 1 << 25;
    let mut rig = rig("nvme-ssd");
    rig.drive.sectors = Some(SECTORS);
    rig.flash.iter_mut().for_each(|flash| flash.sectors = SECTORS);
    let mut drive = Bench::new(&rig, seed);
    drive.run(Job { size_bytes: 64 << 10, depth: 8, ..Job::random(Op::Write) }, 50_000);
    drive.run(Job::sequential(Op::Write, 0), 500).mb_per_s()
}

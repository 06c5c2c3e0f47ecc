//! The policies that DiskSim's drives have, each on a drive whose sector takes 0.1 ms.

use emudisk::rig::Rig;
use emudisk::timing::Op;

use crate::{Bench, assert_near};

/// A revolution takes 10 ms, and the bus 0.01 ms a sector.
fn drive(controller: &str, cache: &str) -> Bench {
    let text = format!(
        "name = 'a'
        bus = {{ mb_per_s = 51.2, disks_per_bus = 2 }}
        [controller]
        {controller}
        [cache]
        segments = 2
        segment_sectors = 200
        {cache}
        [drive]
        rpm = 6000
        heads = 1
        seek.table = [[1, 1]]
        zones = [{{ first_cylinder = 0, last_cylinder = 99, sectors_per_track = 100, cylinder_skew = 20 }}]"
    );
    Bench::new(&Rig::from_toml(&text, "a").unwrap(), 2)
}

/// Whether the last of `reads`, each of 10 sectors and after a pause, comes from the cache.
fn hits(cache: &str, reads: &[u64]) -> bool {
    let mut bench = drive("", cache);
    let times = reads.iter().map(|&sector| {
        bench.idle(53);
        bench.ms(Op::Read, sector, 10)
    });
    times.collect::<Vec<_>>()[reads.len() - 1] < 0.2
}

#[test]
fn out_of_order_a_whole_track_takes_one_revolution() {
    for (op, key) in [(Op::Read, "reads_out_of_order"), (Op::WriteStable, "writes_out_of_order")] {
        let track_ms = |is_on: bool| {
            let mut bench = drive(&format!("{key} = {is_on}"), "");
            bench.idle(3);
            bench.ms(op, 0, 100)
        };
        assert_near(track_ms(false), 17.0, 0.1);
        // The bus carries the sectors that came first afterwards or, in a write, all of them before.
        assert_near(track_ms(true), 10.85, 0.25);
    }
}

#[test]
fn overheads_depend_on_the_last_command() {
    let overheads = "read_hit_ms = 1\nread_end_ms = 0.25\ncached_write_ms = 2
        after_write = { read_hit_ms = 3, read_miss_ms = 0, write_ms = 0, cached_write_ms = 4 }";
    let mut bench = drive(overheads, "write_back = true");
    for (op, ms) in [(Op::Write, 2.0), (Op::Write, 4.0), (Op::Read, 3.25), (Op::Read, 1.25)] {
        assert_near(bench.ms(op, 0, 1), ms + 0.01, 0.001);
        bench.idle(50);
    }
}

#[test]
fn a_write_fence_or_a_late_call_for_data_can_cost_a_revolution() {
    let write_ms = |controller| drive(controller, "").ms(Op::Write, 5, 90);
    assert_near(write_ms(""), 9.5, 0.01);
    assert_near(write_ms("write_fence = 255"), 19.5, 0.01);
    assert_near(write_ms("write_data_ms = 1"), 19.5, 0.01);
}

#[test]
fn read_ahead_has_its_limits() {
    let with = |key: &str, reads| hits(&format!("read_ahead = 'segment'\n{key}"), reads);
    for (key, reads) in [
        ("read_ahead_if_sequential = true", &[0, 10][..]),
        ("read_ahead_sectors = 30", &[0, 50]),
        ("read_ahead_within_track = true", &[0, 100]),
        ("keeps_request = true", &[0, 200]),
    ] {
        assert!(with("", reads) && !with(key, reads), "{key}");
    }
    assert!(with("read_ahead_if_sequential = true", &[0, 10, 20]));
    assert!(with("keeps_request = true", &[0, 0]) && !with("", &[0, 0]));
}

#[test]
fn sectors_that_go_by_first_can_be_kept() {
    assert!(hits("reads_on_arrival = true", &[80, 40]) && !hits("", &[80, 40]));
    assert!(!hits("reads_on_arrival = true", &[80, 10]), "the head came down at sector 30");
}

#[test]
fn writes_can_keep_to_a_segment_of_their_own_and_out_of_reads() {
    let reread_ms = |cache, sector| {
        let mut bench = drive("", cache);
        bench.ms(Op::Read, 0, 10);
        bench.ms(Op::Write, 1000, 10);
        bench.ms(Op::Write, 2000, 10);
        bench.ms(Op::Read, sector, 10)
    };
    assert!(reread_ms("", 0) > 1.0 && reread_ms("separate_write_segment = true", 0) < 0.2);
    assert!(reread_ms("", 2000) < 0.2 && reread_ms("hits_written = false", 2000) > 1.0);
}

#[test]
fn a_drive_that_holds_the_bus_keeps_others_off_it_between_tracks() {
    for (controller, order) in [("", [1, 0]), ("holds_bus = true", [0, 1])] {
        let mut bench = drive(controller, "");
        bench.start(0, Op::Read, 0, 200);
        bench.idle(5);
        bench.start(1, Op::Flush, 1, 0);
        assert_eq!(bench.finish_all(), order);
    }
}

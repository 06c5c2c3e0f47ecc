//! What a write costs in disk accesses.

use std::ops::Range;

use raidcore::array::{Consistency, MemberCounters};
use raidcore::disk::Durability;
use raidcore::layout::{Geometry, Level};
use raidcore::{Array, ArrayOffset};

use crate::lab::*;

#[derive(Debug, PartialEq)]
struct Cost {
    /// Full-stripe writes, read-modify-writes and reconstruct-writes.
    methods: [u64; 3],
    /// Reads and writes.
    commands: [u64; 2],
    written_bytes: usize,
}

/// One write to an array without metadata, whose every access is therefore the write's.
fn cost(level: Level, members: usize, missing: Option<usize>, range: Range<usize>) -> Cost {
    let mut lab = Lab::without_disks(1);
    (0..members).for_each(|_| _ = lab.new_disk(MIB as u64));
    let disks = lab.all_disks().into_iter().enumerate();
    let disks = disks.map(|(role, disk)| (Some(role) != missing).then_some(disk)).collect();
    let geometry = Geometry::new(level, members, CHUNK as u64);
    let array =
        Array::bare(geometry, disks, lab.options.clone(), lab.simulation.runtime()).unwrap();
    let data = vec![1; range.len()].into();
    lab.run(array.write(ArrayOffset(range.start as u64), data, Durability::Cached)).unwrap();
    let status = array.status();
    let total =
        |of: fn(&MemberCounters) -> u64| status.members.iter().map(|m| of(&m.counters)).sum();
    let counters = status.counters;
    Cost {
        methods: [
            counters.full_stripe_writes,
            counters.read_modify_writes,
            counters.reconstruct_writes,
        ],
        commands: [total(|c| c.reads), total(|c| c.writes)],
        written_bytes: total(|c| c.written_bytes) as usize,
    }
}

#[test]
fn each_width_of_write_takes_the_cheaper_method() {
    for (level, checks) in [(Level::Raid4, 1), (Level::Raid5, 1), (Level::Raid6, 2)] {
        for members in checks + 2..=10 {
            let data_units = members - checks;
            for units in 1..=data_units {
                let Cost { methods, commands, .. } = cost(level, members, None, 0..units * CHUNK);
                let (modify_reads, reconstruct_reads) = (units + checks, data_units - units);
                let expected =
                    [modify_reads.min(reconstruct_reads), units + checks].map(|n| n as u64);
                assert_eq!(commands, expected, "{level} on {members}, {units} units");
                let is_expected = match methods {
                    [1, 0, 0] => reconstruct_reads == 0,
                    [0, 1, 0] => modify_reads <= reconstruct_reads,
                    [0, 0, 1] => (1..=modify_reads).contains(&reconstruct_reads),
                    _ => false,
                };
                assert!(is_expected, "{methods:?} for {level} on {members}, {units} units");
            }
        }
    }
}

#[test]
fn a_small_write_touches_only_its_rows() {
    let expected = Cost { methods: [0, 1, 0], commands: [2, 2], written_bytes: 2 * BLOCK };
    assert_eq!(cost(Level::Raid5, 8, None, BLOCK..2 * BLOCK), expected);
    let across_chunks = cost(Level::Raid5, 8, None, CHUNK - BLOCK..CHUNK + BLOCK);
    assert_eq!(across_chunks.written_bytes, 4 * BLOCK);
}

#[test]
fn mirrors_and_stripes_read_nothing() {
    assert_eq!(cost(Level::Raid0, 4, None, 0..BLOCK).commands, [0, 1]);
    assert_eq!(cost(Level::Raid1, 3, None, 0..BLOCK).commands, [0, 3]);
    assert_eq!(cost(Level::Raid10, 4, None, 0..BLOCK).commands, [0, 2]);
}

#[test]
fn a_degraded_write_takes_the_method_that_needs_no_missing_block() {
    let commands = |missing| cost(Level::Raid4, 6, Some(missing), 0..BLOCK).commands;
    assert_eq!(commands(0), [4, 1], "its own member is missing");
    assert_eq!(commands(1), [2, 2], "another data member is missing");
    assert_eq!(commands(5), [0, 1], "the parity is missing");
}

#[test]
fn the_journal_merges_small_neighbours_into_full_stripes() {
    let mut lab = Lab::filled(Level::Raid5, 4, Consistency::Journal, 256 * KIB);
    let before = lab.status().counters;
    (0..6 * CHUNK).step_by(BLOCK).rev().for_each(|at| lab.write(at..at + BLOCK).unwrap());
    lab.flush().unwrap();
    let after = lab.status().counters;
    assert_eq!(after.full_stripe_writes - before.full_stripe_writes, 2);
    assert_eq!(after.journal_commits - before.journal_commits, 1);
    lab.verify();
}

#[test]
fn the_journal_writes_back_soon_without_a_flush() {
    let mut lab = Lab::filled(Level::Raid5, 4, Consistency::Journal, 64 * KIB);
    lab.write(100..5000).unwrap();
    lab.sleep(std::time::Duration::from_secs(5));
    assert_eq!(lab.status().cached_write_bytes, 0);
    let mut copy = lab.copy();
    copy.open_without(&[0]).unwrap();
    copy.verify();
}

#[test]
fn a_batch_zeroes_no_more_than_recovery_can_soon_read() {
    let geometry = Geometry::new(Level::Raid5, 3, CHUNK as u64);
    let mut lab = Lab::without_disks(1);
    (0..3).for_each(|_| _ = lab.new_disk((16 << 30) + (256 << 20)));
    let options = Lab::create_options(geometry, Consistency::Journal);
    lab.run(Array::create(&lab.all_disks(), &options, &lab.simulation.runtime())).unwrap();
    lab.open_without(&[]).unwrap();
    lab.run(lab.array().trim(ArrayOffset(0), 32 << 30)).unwrap();
    assert_eq!(lab.status().counters.journal_commits, 16);
}

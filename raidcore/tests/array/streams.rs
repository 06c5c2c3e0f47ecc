//! Sequential writes, and the checksums of large rotating members.

use std::time::Duration;

use emudisk::store::MemoryDisk;
use futures_util::future::try_join_all;
use futures_util::{StreamExt, stream};
use raidcore::array::{Consistency, CreateOptions, MemberCounters};
use raidcore::disk::{Durability, Medium};
use raidcore::layout::{Geometry, Level};
use raidcore::{Array, ArrayOffset};

use crate::lab::*;

const STRIPE: usize = 3 * CHUNK;

/// A blank RAID 5 on rotating disks, of which the model has the start.
fn rotating(consistency: Consistency, disk_bytes: u64, model_bytes: usize) -> Lab {
    let options = Lab::create_options(Geometry::new(Level::Raid5, 4, CHUNK as u64), consistency);
    rotating_as(&options, disk_bytes, model_bytes)
}

fn rotating_as(options: &CreateOptions, disk_bytes: u64, model_bytes: usize) -> Lab {
    let mut lab = Lab::without_disks(1);
    for disk in 0..options.geometry.members {
        lab.attach(
            MemoryDisk::new(name(disk), disk_bytes)
                .with_info(|info| info.medium = Medium::Rotating),
        );
    }
    lab.run(Array::create(&lab.all_disks(), options, &lab.simulation.runtime())).unwrap();
    lab.open_without(&[]).unwrap();
    lab.model = vec![0; model_bytes];
    lab
}

fn total(lab: &Lab, count: fn(&MemberCounters) -> u64) -> u64 {
    lab.status().members.iter().map(|member| count(&member.counters)).sum()
}

fn stream_all(lab: &mut Lab, request_bytes: usize) {
    (0..4).for_each(|disk| lab.slow_down(disk, Duration::from_millis(1)));
    let data = lab.fresh_bytes(0..lab.model.len());
    let write = async |start: usize| {
        let part = data.slice(start..data.len().min(start + request_bytes));
        lab.array().write(ArrayOffset(start as u64), part, Durability::Cached).await.unwrap();
    };
    lab.run(stream::iter((0..data.len()).step_by(request_bytes)).for_each_concurrent(8, write));
    lab.flush().unwrap();
}

#[test]
fn a_stream_of_ragged_writes_reads_next_to_nothing() {
    for consistency in CONSISTENCIES {
        for request_bytes in [5 * BLOCK, 17 * BLOCK] {
            let mut lab = rotating(consistency, 16 << 20, 400 * STRIPE);
            lab.options.write_cache_bytes = MIB;
            lab.reopen_without(&[]);
            stream_all(&mut lab, request_bytes);
            let counters = lab.status().counters;
            // The first writes cannot know that they begin a stream.
            assert!(counters.read_modify_writes + counters.reconstruct_writes <= 8, "{counters:?}");
            lab.verify_redundancy();
        }
    }
}

#[test]
fn the_bitmap_is_marked_ahead_of_a_stream() {
    let mut lab = rotating(Consistency::Bitmap, 16 << 20, 600 * STRIPE);
    for stripe in 0..600 {
        lab.write(stripe * STRIPE..(stripe + 1) * STRIPE).unwrap();
    }
    // There are 75 regions.
    let other_writes = total(&lab, |it| it.writes) / 4 - 600;
    assert!(other_writes < 20, "{other_writes}");
}

#[test]
fn empty_stripes_are_written_once_and_others_twice() {
    let mut lab = rotating(Consistency::Journal, 16 << 20, 400 * STRIPE);
    let copies = [(); 2].map(|()| {
        let before = total(&lab, |it| it.written_bytes);
        stream_all(&mut lab, STRIPE);
        (total(&lab, |it| it.written_bytes) - before) / (400 * 4 * CHUNK) as u64
    });
    assert_eq!(copies, [1, 2]);
    lab.verify_redundancy();
}

#[test]
fn a_cut_in_any_step_of_a_first_write_leaves_zeros_or_the_data_after_any_loss() {
    let mut lab = rotating(Consistency::Journal, 6 << 20, 2 * STRIPE);
    (0..4).for_each(|disk| lab.slow_down(disk, Duration::from_millis(1 + disk as u64)));
    let (data, mut cuts) = (lab.fresh_bytes(0..2 * STRIPE), Vec::new());
    let write = lab.array().write(ArrayOffset(0), data.clone(), Durability::Stable);
    lab.simulation.watch(write, || cuts.push(lab.copy())).unwrap().unwrap();
    let mut outcomes = std::collections::BTreeSet::new();
    for (cut, lost) in cuts.iter().flat_map(|cut| (0..4).map(move |lost| (cut, lost))) {
        let mut cut = cut.copy();
        cut.open_without(&[lost]).unwrap();
        let found = cut.run(cut.array().read(ArrayOffset(0), data.len())).unwrap().into_bytes();
        for (found, new) in found.chunks(BLOCK).zip(data.chunks(BLOCK)) {
            assert!(found == new || found == [0; BLOCK]);
            outcomes.insert(found == new);
        }
    }
    assert_eq!(outcomes.len(), 2);
}

#[test]
fn after_warming_a_random_read_is_one_command_and_still_checked() {
    const PAGE_STRIPES: usize = 1016 * BLOCK / CHUNK;
    let mut lab = rotating(Consistency::Journal, 4 << 30, 12 * PAGE_STRIPES * STRIPE);
    let block = |page: usize| {
        let start = (page * PAGE_STRIPES + 9) * STRIPE;
        start..start + BLOCK
    };
    [0, 3, 6].into_iter().for_each(|page| lab.write_and_flush(block(page)));
    (lab.options.warms_checksums, lab.options.checksum_cache_bytes) = (true, MIB);
    lab.reopen_without(&[]);
    lab.sleep(Duration::from_secs(10));
    for page in [0, 3, 9] {
        let before = total(&lab, |it| it.reads);
        lab.read(block(page)).unwrap();
        assert_eq!(total(&lab, |it| it.reads) - before, 1, "page {page}");
    }
    lab.rot(lab.place(6 * PAGE_STRIPES as u64 + 9, 0));
    lab.read(block(6)).unwrap();
    assert_eq!(lab.status().counters.healed_blocks, 1);
}

#[test]
fn a_fresh_unit_that_is_cut_between_two_commands_is_checked_to_its_end() {
    let mut options =
        Lab::create_options(Geometry::new(Level::Raid1, 2, 64 << 10), Consistency::Journal);
    options.journal_bytes = Some(8 << 20);
    let mut lab = rotating_as(&options, 20 << 20, 5 * MIB);
    // No command is longer than 4 MiB.
    let data = lab.fresh_bytes(BLOCK..5 * MIB);
    let write = |at: usize| {
        lab.array().write(ArrayOffset(at as u64), data.slice(at - BLOCK..at), Durability::Stable)
    };
    lab.run(try_join_all((BLOCK..5 * MIB).step_by(BLOCK).map(write))).unwrap();
    assert_eq!(lab.status().counters.journal_commits, 1);
    lab.crash();
    lab.media[0].poke(lab.data_offset() + (4 * MIB + 2 * BLOCK) as u64, &[0; BLOCK]);
    lab.open_without(&[]).unwrap();
    lab.verify_redundancy();
}

//! Unknown is not a verdict: reads that fail for a while, lost checksums, restored superblocks.

use std::time::Duration;

use raidcore::array::{Assembly, Cause, Consistency, Health, IoError, MemberState, ScrubMode};
use raidcore::disk::{Durability, Provision};
use raidcore::layout::{Geometry, Level};
use raidcore::{Array, ArrayOffset, Disk};

use crate::lab::*;

const A_WHILE: Duration = Duration::from_secs(60);

/// A degraded RAID 5 in which the missing member's first chunk rests on its neighbour's.
fn resting_on_a_neighbour(consistency: Consistency) -> (Lab, usize, usize) {
    let lab = Lab::filled(Level::Raid5, 3, consistency, 64 * KIB);
    let (neighbour, missing) = (lab.place(0, 0).0, lab.place(0, 1).0);
    lab.fail(missing);
    (lab, neighbour, missing)
}

#[test]
fn a_member_that_reads_nothing_for_a_while_costs_no_parity() {
    for consistency in CONSISTENCIES {
        let (mut lab, neighbour, missing) = resting_on_a_neighbour(consistency);
        lab.quirks[neighbour].lock().failing_reads = 0..u64::MAX;
        assert_eq!(lab.write(0..CHUNK).and_then(|()| lab.flush()), Err(IoError::Stalled));
        lab.sleep(A_WHILE);
        lab.quirks[neighbour].lock().failing_reads = 0..0;
        lab.write_and_flush(0..CHUNK);
        lab.add(missing).unwrap();
        lab.verify_redundancy();
    }
}

#[test]
fn a_range_that_fails_for_a_moment_is_waited_for() {
    for consistency in CONSISTENCIES {
        let (mut lab, neighbour, _) = resting_on_a_neighbour(consistency);
        let (start, quirks) = (lab.data_offset(), lab.quirks[neighbour].clone());
        quirks.lock().failing_reads = start..start + CHUNK as u64;
        let pause = lab.simulation.runtime().sleep(Duration::from_millis(900));
        lab.simulation.runtime().spawn(async move {
            pause.await;
            quirks.lock().failing_reads = 0..0;
        });
        lab.write_and_flush(0..CHUNK);
        lab.verify();
    }
}

#[test]
fn a_rebuild_waits_for_a_member_that_reads_nothing() {
    for consistency in CONSISTENCIES {
        let (mut lab, neighbour, _) = resting_on_a_neighbour(consistency);
        lab.quirks[neighbour].lock().failing_reads = 0..u64::MAX;
        let spare = lab.new_spare();
        lab.add(spare).unwrap();
        lab.sleep(A_WHILE);
        assert_eq!(lab.member(spare).bad_block_bytes, 0);
        lab.quirks[neighbour].lock().failing_reads = 0..0;
        lab.verify_redundancy();
    }
}

#[test]
fn a_member_that_goes_on_reading_nothing_is_dropped_and_never_rewritten() {
    let lab = Lab::filled(Level::Raid5, 3, Consistency::Bitmap, 64 * KIB);
    lab.quirks[0].lock().failing_reads = 0..u64::MAX;
    lab.verify();
    lab.sleep(A_WHILE);
    assert_eq!(lab.member(0).cause, Some(Cause::Unreadable));
    assert_eq!(lab.status().counters.healed_blocks, 0);
}

/// The last copy of a mirror, with `damage` over the first page of its checksums.
fn last_copy(format_version: u32, damage: u8) -> Lab {
    let mut options =
        Lab::create_options(Geometry::new(Level::Raid1, 2, 4096), Consistency::Journal);
    options.format_version = format_version;
    let mut lab = Lab::blank(&options, 64 * KIB, 1);
    lab.write_and_flush(0..lab.model.len());
    lab.close();
    lab.media[0].poke(CHECKSUMS_OFFSET, &[damage; BLOCK]);
    lab.open_without(&[1]).unwrap();
    lab
}

#[test]
fn a_garbled_checksum_page_does_not_take_the_last_copy_with_it() {
    let mut lab = last_copy(2, 0x5a);
    lab.verify();
    let spare = lab.new_spare();
    lab.add(spare).unwrap();
    lab.scrub(ScrubMode::Repair);
    lab.verify_redundancy();
}

#[test]
fn a_page_that_cannot_be_told_from_damaged_data_is_left_to_the_operator() {
    for (format_version, damage) in [(1, 0), (1, 0x5a), (2, 0)] {
        let mut lab = last_copy(format_version, damage);
        assert_eq!(lab.read(0..BLOCK), Err(IoError::Unrecoverable));
        let spare = lab.new_spare();
        lab.add(spare).unwrap();
        assert_eq!(lab.scrub(ScrubMode::TrustData).unrecoverable, 0);
        lab.verify_redundancy();
    }
    let mut lab = last_copy(2, 0);
    lab.options.assembly = Assembly::Forced;
    lab.reopen_without(&[1]);
    lab.verify();
}

#[test]
fn trusting_the_data_does_not_bless_what_is_proven_bad() {
    let mut lab = Lab::filled(Level::Raid1, 2, Consistency::Journal, 64 * KIB);
    lab.rot(lab.place(0, 0));
    lab.reopen_without(&[1]);
    assert_eq!(lab.scrub(ScrubMode::TrustData).unrecoverable, 1);
    assert_eq!(lab.read(0..BLOCK), Err(IoError::Unrecoverable));
}

#[test]
fn copies_that_agree_outweigh_wiped_checksums_on_every_member() {
    for (level, members) in REDUNDANT_SHAPES {
        let mut lab = Lab::filled(level, members, Consistency::Journal, 64 * KIB);
        lab.close();
        lab.media.iter().for_each(|medium| medium.poke(CHECKSUMS_OFFSET, &[0; BLOCK]));
        lab.open_without(&[]).unwrap();
        lab.verify();
        assert_eq!(lab.scrub(ScrubMode::Repair).unrecoverable, 0);
        lab.verify_redundancy();
    }
}

#[test]
fn a_restored_superblock_does_not_bless_the_damage_beside_it() {
    for_each_redundant_array(64 * KIB, |mut lab| {
        let is_journal = lab.status().consistency == Consistency::Journal;
        let damaged = lab.place(0, 0);
        lab.close();
        // With checksums, it holds even if no superblock is left to say that Linux has not run.
        for wiped in [damaged.0..damaged.0 + 1, 0..lab.disks.len()]
            .into_iter()
            .take(1 + usize::from(is_journal))
        {
            let mut lab = lab.copy();
            lab.rot(damaged);
            for disk in wiped {
                drop(lab.media[disk].zero(0, 5 * BLOCK as u64, Provision::Release));
                assert!(lab.run(Array::restore_superblock(&lab.all_disks()[disk])).unwrap());
            }
            (0..lab.disks.len()).for_each(|disk| lab.slow_down(disk, Duration::from_millis(1)));
            lab.open_without(&[]).unwrap();
            lab.verify();
            lab.verify_redundancy();
        }
    });
}

#[test]
fn a_write_mostly_copy_gives_way_after_a_crash() {
    let mut lab = Lab::filled(Level::Raid1, 2, Consistency::Bitmap, 64 * KIB);
    let data = lab.fresh_bytes(0..BLOCK);
    lab.run(lab.array().write(ArrayOffset(0), data, Durability::Stable)).unwrap();
    let lagging = lab.place(0, 0);
    lab.crash();
    lab.rot(lagging);
    lab.edit_superblock(0, |block| block[184] = 1);
    lab.open_without(&[]).unwrap();
    lab.verify();
    lab.verify_redundancy();
    assert_eq!((lab.status().health, lab.member(0).state), (Health::Healthy, MemberState::Active));
}

#[test]
fn a_replacement_takes_over_blocks_that_are_in_doubt_with_their_doubt() {
    let mut lab = last_copy(2, 0);
    let [filler, replacement] = [(); 2].map(|()| lab.new_spare());
    [filler, replacement].into_iter().for_each(|disk| lab.add(disk).unwrap());
    lab.run(lab.array().replace(&name(0), &name(replacement))).unwrap();
    lab.settle();
    assert_eq!(lab.read(0..BLOCK), Err(IoError::Unrecoverable));
    lab.scrub(ScrubMode::TrustData);
    lab.verify_redundancy();
}

/// Wipes and restores every superblock but those of `absent`.
fn restore_all(lab: &mut Lab, absent: &[usize]) {
    for disk in lab.disks_without(absent) {
        lab.run(disk.zero(0, 5 * BLOCK as u64, Provision::Release)).unwrap();
        assert!(lab.run(Array::restore_superblock(&disk)).unwrap());
    }
    lab.open_without(absent).unwrap();
}

#[test]
fn restoring_a_crashed_array_does_not_bless_damage_either() {
    for (level, members) in REDUNDANT_SHAPES {
        let mut lab = Lab::filled(level, members, Consistency::Journal, 64 * KIB);
        let damaged = lab.place(0, 0);
        lab.crash();
        lab.rot(damaged);
        restore_all(&mut lab, &[]);
        lab.verify_redundancy();
    }
}

#[test]
fn a_resync_does_not_bless_zeros_that_no_redundancy_can_mend() {
    let mut lab = Lab::filled(Level::Raid5, 3, Consistency::Journal, 64 * KIB);
    let ((disk, offset), (missing, _)) = (lab.place(0, 0), lab.place(0, 1));
    lab.close();
    lab.media[disk].poke(offset, &[0; BLOCK]);
    restore_all(&mut lab, &[missing]);
    lab.settle();
    assert_eq!(lab.read(0..BLOCK), Err(IoError::Unrecoverable));
    assert_eq!(lab.read(CHUNK..CHUNK + BLOCK), Err(IoError::Unrecoverable));
}

#[test]
fn zeros_and_holes_that_are_in_doubt_stay_so_until_the_operator_decides() {
    for is_hole in [false, true] {
        let mut lab = Lab::filled(Level::Raid1, 1, Consistency::Journal, 256 * KIB);
        let offset = lab.data_offset();
        lab.close();
        let provision = if is_hole { Provision::Release } else { Provision::Keep };
        drop(lab.media[0].zero(offset, 64 << 10, provision));
        restore_all(&mut lab, &[]);
        let spare = lab.new_spare();
        lab.add(spare).unwrap();
        lab.run(lab.array().replace(&name(0), &name(spare))).unwrap();
        lab.settle();
        assert_eq!(lab.read(0..BLOCK), Err(IoError::Unrecoverable));
        lab.scrub(ScrubMode::TrustData);
        lab.model[..64 << 10].fill(0);
        lab.verify();
    }
}

#[test]
fn a_write_behind_copy_is_not_believed_when_the_other_drops_out_of_the_resync() {
    let mut lab = Lab::filled(Level::Raid1, 2, Consistency::Bitmap, 64 * KIB);
    let lagging = lab.place(0, 0);
    lab.crash();
    lab.rot(lagging);
    lab.edit_superblock(0, |block| block[184] = 1);
    lab.media.iter().for_each(|medium| medium.poke(2 * SUPERBLOCK_OFFSET + 60, &[1]));
    lab.slow_down(1, Duration::from_millis(100));
    lab.open_without(&[]).unwrap();
    assert!(lab.run(lab.array().fail(&name(1))).is_err());
    lab.run(lab.array().report_lost(&name(1))).unwrap();
    lab.sleep(A_WHILE);
    assert_eq!(lab.read(0..BLOCK), Err(IoError::Unrecoverable));
}

#[test]
fn a_write_behind_copy_does_not_stand_in_for_an_unreadable_block() {
    let mut lab = Lab::filled(Level::Raid1, 2, Consistency::Bitmap, 64 * KIB);
    let (lagging, primary) = (lab.place(0, 0), lab.place(0, 1));
    lab.crash();
    lab.rot(lagging);
    lab.edit_superblock(0, |block| block[184] = 1);
    lab.media.iter().for_each(|medium| medium.poke(2 * SUPERBLOCK_OFFSET + 60, &[1]));
    lab.make_unreadable(primary);
    lab.open_without(&[]).unwrap();
    lab.sleep(A_WHILE);
    assert_eq!(lab.read(0..BLOCK), Err(IoError::Unrecoverable));
    lab.write_and_flush(0..BLOCK);
    lab.verify_redundancy();
}

#[test]
fn a_resync_drops_no_member_for_want_of_a_bad_block_list() {
    let mut lab = Lab::filled(Level::Raid6, 4, Consistency::Bitmap, 64 * KIB);
    let place = lab.place(0, 0);
    lab.crash();
    (0..4).for_each(|disk| lab.edit_superblock(disk, |block| block[186..192].fill(0)));
    lab.make_unreadable(place);
    lab.open_without(&[]).unwrap();
    lab.sleep(A_WHILE);
    assert_eq!(lab.status().health, Health::Healthy);
    lab.read(BLOCK..lab.model.len()).unwrap();
    lab.write_and_flush(0..BLOCK);
    lab.verify_redundancy();
}

#[test]
fn a_wiped_checksum_page_and_a_cut_in_any_step_of_a_batch_lose_nothing() {
    for (wiped, rewrites_same_bytes) in (0..5).flat_map(|disk| [(disk, false), (disk, true)]) {
        let mut lab = Lab::filled(Level::Raid5, 5, Consistency::Journal, 64 * KIB);
        lab.close();
        lab.media[wiped].poke(CHECKSUMS_OFFSET, &[0; BLOCK]);
        lab.open_without(&[]).unwrap();
        (0..5).for_each(|disk| lab.slow_down(disk, Duration::from_millis(1 + disk as u64)));
        // A whole stripe, which reads nothing, and a block of the next.
        let written = 4 * CHUNK + BLOCK;
        if !rewrites_same_bytes {
            lab.fresh_bytes(0..4 * CHUNK);
        }
        lab.fresh_bytes(4 * CHUNK..written);
        let data = lab.model[..written].to_vec().into();
        let mut cuts = Vec::new();
        let write = lab.array().write(ArrayOffset(0), data, Durability::Stable);
        lab.simulation.watch(write, || cuts.push(lab.copy())).unwrap().unwrap();
        for mut cut in cuts {
            cut.open_without(&[]).unwrap();
            cut.read(written..cut.model.len()).unwrap();
            assert_eq!(cut.scrub(ScrubMode::Repair).unrecoverable, 0);
        }
    }
}

#[test]
fn zeroed_blocks_and_a_cut_in_any_step_of_a_batch_of_zeros_lose_nothing_that_had_not_begun() {
    let lab = Lab::filled(Level::Raid5, 3, Consistency::Journal, 64 * KIB);
    let (damaged, offset) = lab.place(0, 1);
    (0..3).for_each(|disk| lab.slow_down(disk, Duration::from_millis(1 + 2 * disk as u64)));
    let in_place = |lab: &Lab| lab.media.iter().map(|m| m.peek(offset, CHUNK)).collect::<Vec<_>>();
    let before = in_place(&lab);
    // Zeros for the damaged member in one row, and data for its neighbour in the next.
    let zeros =
        lab.array().write(ArrayOffset(CHUNK as u64), vec![0; BLOCK].into(), Durability::Cached);
    let data =
        lab.array().write(ArrayOffset(BLOCK as u64), vec![7; BLOCK].into(), Durability::Stable);
    let mut cuts = Vec::new();
    let outcomes =
        lab.simulation.watch(futures_util::future::join(zeros, data), || cuts.push(lab.copy()));
    assert_eq!(outcomes.unwrap(), (Ok(()), Ok(())));
    for mut cut in cuts.into_iter().filter(|cut| in_place(cut) == before) {
        cut.media[damaged].poke(offset, &[0; 2 * BLOCK]);
        cut.open_without(&[]).unwrap();
        cut.read(CHUNK + BLOCK..cut.model.len()).unwrap();
    }
}

#[test]
fn writes_keep_their_order_when_a_stopped_cache_goes_on() {
    let (mut lab, neighbour, _) = resting_on_a_neighbour(Consistency::Journal);
    lab.quirks[neighbour].lock().failing_reads = 0..u64::MAX;
    assert!(lab.write(0..CHUNK).and_then(|()| lab.flush()).is_err());
    lab.quirks[neighbour].lock().failing_reads = 0..0;
    let [first, second] = [(); 2].map(|()| lab.fresh_bytes(0..BLOCK));
    let write = |data| lab.array().write(ArrayOffset(0), data, Durability::Cached);
    // The second is sent the moment that the cache goes on, before the first has been woken.
    let later = async {
        lab.array().sync().await.unwrap();
        write(second).await
    };
    assert_eq!(lab.run(futures_util::future::join(later, write(first))), (Ok(()), Ok(())));
    lab.verify();
}

#[test]
fn a_restored_mirror_half_outranks_an_absent_one_that_was_an_update_ahead() {
    for consistency in [Consistency::Journal, Consistency::Bitmap] {
        let mut lab = Lab::filled(Level::Raid1, 2, consistency, 64 * KIB);
        lab.close();
        // The low byte of `events`, as after a power cut in the middle of an update.
        lab.edit_superblock(1, |block| block[200] += 1);
        lab.open_without(&[1]).unwrap();
        let data = lab.fresh_bytes(0..BLOCK);
        lab.run(lab.array().write(ArrayOffset(0), data, Durability::Stable)).unwrap();
        lab.crash();
        drop(lab.media[0].zero(0, 5 * BLOCK as u64, Provision::Release));
        assert!(lab.run(Array::restore_superblock(&lab.all_disks()[0])).unwrap());
        lab.open_without(&[]).unwrap();
        lab.verify();
        assert_eq!(lab.member(1).state, MemberState::Stale, "{consistency:?}");
    }
}

//! Unreadable sectors and wrong bytes, met by reads, writes and scrubs.

use std::time::Duration;

use raidcore::array::{Consistency, Health, IoError, ScrubMode, ScrubReport};
use raidcore::layout::Level;

use crate::lab::*;

fn counts(report: ScrubReport) -> [u64; 3] {
    [report.mismatches, report.repaired, report.unrecoverable]
}

#[test]
fn a_failed_read_is_reconstructed_and_rewritten() {
    for_each_redundant_array(64 * KIB, |mut lab| {
        // Either copy of a mirror may be the one that is read.
        let is_parity = lab.status().level.has_parity();
        lab.make_unreadable(lab.place(0, 0));
        lab.verify();
        assert!(!is_parity || lab.status().counters.healed_blocks == 1);
        assert_eq!(lab.scrub(ScrubMode::Repair).unrecoverable, 0);
        assert_eq!(lab.status().counters.healed_blocks, 1);
        lab.verify_redundancy();
    });
}

#[test]
fn checksums_catch_wrong_bytes_in_a_read() {
    for (level, members) in [(Level::Raid5, 4), (Level::Raid6, 5)] {
        let mut lab = Lab::filled(level, members, Consistency::Journal, 64 * KIB);
        let (disk, offset) = lab.place(1, 1);
        lab.rot((disk, offset + 5000));
        let start = lab.unit_range(1, 1).start;
        lab.read(start + 4999..start + 5002).unwrap();
        assert_eq!(lab.member(disk).counters.checksum_errors, 1);
        assert_eq!(lab.status().counters.healed_blocks, 1);
        lab.verify_redundancy();
    }
}

#[test]
fn a_write_never_folds_wrong_bytes_into_the_parity() {
    for (level, members) in
        [(Level::Raid5, 3), (Level::Raid5, 7), (Level::Raid6, 4), (Level::Raid6, 9)]
    {
        for unit in 0..members {
            let mut lab = Lab::filled(level, members, Consistency::Journal, 64 * KIB);
            lab.rot(lab.place(0, unit));
            lab.write_and_flush(512..1024);
            assert_eq!(lab.scrub(ScrubMode::Repair).unrecoverable, 0);
            lab.verify_redundancy();
        }
    }
}

#[test]
fn what_cannot_be_reconstructed_is_an_error_until_it_is_written_again() {
    let mut lab = Lab::filled(Level::Raid5, 4, Consistency::Journal, 64 * KIB);
    lab.rot(lab.place(0, 0));
    lab.rot(lab.place(0, 3));
    assert_eq!(lab.read(0..BLOCK), Err(IoError::Unrecoverable));
    assert!(lab.status().counters.lost_blocks > 0);
    lab.read(BLOCK..lab.model.len()).unwrap();
    assert!(lab.scrub(ScrubMode::Repair).unrecoverable > 0);
    assert_eq!(lab.read(0..BLOCK), Err(IoError::Unrecoverable));
    lab.write_and_flush(0..BLOCK);
    lab.verify_redundancy();
}

#[test]
fn damage_to_different_blocks_of_every_member_is_all_healed() {
    let mut lab = Lab::filled(Level::Raid5, 4, Consistency::Journal, 64 * KIB);
    for unit in 0..4 {
        let (disk, offset) = lab.place(0, unit);
        lab.rot((disk, offset + (unit * BLOCK) as u64));
    }
    lab.verify();
    lab.scrub(ScrubMode::Repair);
    assert_eq!(lab.status().counters.healed_blocks, 4);
    lab.verify_redundancy();
}

#[test]
fn repair_restores_the_original_where_checksums_q_or_a_third_copy_can_tell() {
    let by_checksum =
        REDUNDANT_SHAPES.map(|(level, members)| (level, members, Consistency::Journal));
    let by_vote = [(Level::Raid6, 5, Consistency::Bitmap), (Level::Raid1, 3, Consistency::Bitmap)];
    for (level, members, consistency) in by_checksum.into_iter().chain(by_vote) {
        let mut lab = Lab::filled(level, members, consistency, 64 * KIB);
        for unit in 0..lab.array().layout().units() {
            lab.rot(lab.place(0, unit));
            assert_eq!(counts(lab.scrub(ScrubMode::Check)), [1, 0, 0]);
            assert_eq!(counts(lab.scrub(ScrubMode::Repair)), [1, 1, 0]);
            lab.verify_redundancy();
        }
    }
}

#[test]
fn repair_reports_and_does_not_guess_where_nothing_can_tell() {
    for (level, members) in [(Level::Raid1, 2), (Level::Raid5, 3), (Level::Raid10, 4)] {
        let lab = Lab::filled(level, members, Consistency::Bitmap, 64 * KIB);
        lab.rot(lab.place(0, 0));
        let data = || lab.media.iter().map(|medium| medium.peek(lab.data_offset(), 64 * KIB));
        let before: Vec<_> = data().collect();
        assert_eq!(counts(lab.scrub(ScrubMode::Repair)), [1, 0, 1]);
        lab.flush().unwrap();
        assert!(data().eq(before));
        assert_eq!(lab.status().health, Health::Healthy);
    }
}

#[test]
fn a_lost_write_is_not_taken_for_a_hole() {
    let mut lab = Lab::filled(Level::Raid5, 3, Consistency::Journal, 64 * KIB);
    let (disk, offset) = lab.place(0, 0);
    drop(raidcore::Disk::zero(
        &*lab.media[disk],
        offset,
        CHUNK as u64,
        raidcore::disk::Provision::Release,
    ));
    assert_eq!(counts(lab.scrub(ScrubMode::Repair)), [4, 4, 0]);
    lab.verify_redundancy();
}

#[test]
fn the_last_scrub_is_remembered() {
    let mut lab = Lab::filled(Level::Raid5, 3, Consistency::Journal, 64 * KIB);
    lab.rot(lab.place(0, 0));
    let report = lab.scrub(ScrubMode::Repair);
    lab.reopen_without(&[]);
    assert_eq!(lab.status().last_scrub, Some(report));
}

/// A RAID 5 that has lost the first chunk of each of `stripes`.
fn with_lost_chunks(stripes: u64) -> Lab {
    let lab = Lab::filled(Level::Raid5, 3, Consistency::Journal, 4 * MIB);
    for (disk, offset) in (0..stripes).flat_map(|stripe| [0, 2].map(|unit| lab.place(stripe, unit)))
    {
        (0..CHUNK as u64).step_by(BLOCK).for_each(|row| lab.rot((disk, offset + row)));
    }
    lab
}

#[test]
fn a_write_to_part_of_a_lost_block_fails_one_flush_and_holds_up_no_other() {
    let mut lab = with_lost_chunks(1);
    let other = lab.array().for_client();
    lab.write(0..512).unwrap();
    // Neither takes the report away.
    lab.run(other.sync()).unwrap();
    lab.run(other.write_zeroes_durably(
        raidcore::ArrayOffset(MIB as u64),
        9,
        raidcore::disk::Provision::Keep,
    ))
    .unwrap();
    assert_eq!(lab.run(other.for_client().flush()), Err(IoError::Unrecoverable));
    assert_eq!(lab.flush(), Err(IoError::Unrecoverable));
    let other = lab.array().for_client();
    assert_eq!(lab.run(other.flush()), Ok(()));
    assert_eq!(lab.read(0..512), Err(IoError::Unrecoverable));
    let start = lab.simulation.runtime().now();
    lab.write_and_flush(MIB..8 * MIB);
    assert!(lab.simulation.runtime().now() - start < Duration::from_secs(1));
    lab.write_and_flush(0..CHUNK);
    lab.verify_redundancy();
}

#[test]
fn a_degraded_array_refuses_a_write_to_part_of_a_lost_block_at_once() {
    let mut lab = Lab::filled(Level::Raid1, 2, Consistency::Journal, 64 * KIB);
    lab.rot(lab.place(0, 0));
    lab.reopen_without(&[1]);
    assert_eq!(lab.write(0..512), Err(IoError::Unrecoverable));
    lab.write_and_flush(BLOCK + 512..2 * BLOCK);
    lab.read(BLOCK..lab.model.len()).unwrap();
}

#[test]
fn any_number_of_writes_to_lost_blocks_leaves_room_for_their_cure() {
    let mut lab = with_lost_chunks(50);
    lab.options.write_cache_bytes = 256 * KIB;
    lab.reopen_without(&[]);
    let blocks = (0..50).flat_map(|stripe| lab.unit_range(stripe, 0).step_by(BLOCK));
    for at in blocks.collect::<Vec<_>>() {
        assert!(matches!(lab.write(at..at + 512), Ok(()) | Err(IoError::Unrecoverable)));
    }
    assert_eq!(lab.flush(), Err(IoError::Unrecoverable));
    assert_eq!(lab.status().cached_write_bytes, 0);
    lab.write_and_flush(0..lab.model.len());
    lab.verify_redundancy();
}

#[test]
fn a_missing_members_block_is_stored_only_with_its_lost_neighbour() {
    let mut lab = Lab::filled(Level::Raid5, 3, Consistency::Journal, 64 * KIB);
    lab.rot(lab.place(0, 1));
    lab.reopen_without(&[lab.place(0, 0).0]);
    assert_eq!(lab.write(0..BLOCK).and_then(|()| lab.flush()), Err(IoError::Unrecoverable));
    assert_eq!(lab.read(0..BLOCK), Err(IoError::Unrecoverable));
    lab.write_and_flush(0..2 * CHUNK);
    lab.verify();
}

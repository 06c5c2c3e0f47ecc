//! Forced and read-only: whatever can be read is served, and what is in doubt is listed.

use std::ops::Range;
use std::time::Duration;

use emudisk::faults::Fault;
use raidcore::Disk;
use raidcore::array::{Assembly, DoubtKind, Health, IoError, MemberState, OpenError, Risk};
use raidcore::layout::Level;

use crate::lab::{BLOCK, CHUNK, KIB, Lab, SUPERBLOCK_OFFSET};
use crate::variants::at;

fn bad_log_offset(lab: &Lab, disk: usize) -> u64 {
    SUPERBLOCK_OFFSET + u64::from(lab.field(disk, at::BAD_LOG_OFFSET)) * 512
}

fn list_as_bad(lab: &Lab, disk: usize, bytes: Range<usize>) {
    let sector = (lab.data_offset() + bytes.start as u64) / 512;
    let mut log = (sector << 10 | (bytes.len() as u64 / 512)).to_le_bytes().to_vec();
    log.resize(BLOCK, 0xff);
    lab.media[disk].poke(bad_log_offset(lab, disk), &log);
    lab.add_feature(disk, 8);
}

#[test]
fn data_under_phantom_bad_blocks_is_served_only_where_nothing_better_is_left() {
    let lab = Lab::stopped(Level::Raid5, 3, 64 * KIB);
    list_as_bad(&lab, 0, 0..2 * BLOCK);
    list_as_bad(&lab, 1, BLOCK..2 * BLOCK);
    lab.rot((0, lab.data_offset()));
    let block = |start| (DoubtKind::BadBlocks, start, start + BLOCK);
    let expected = [block(BLOCK), block(CHUNK + BLOCK)];

    let safe = lab.reading(Assembly::Safe, &[]).unwrap();
    assert_eq!(
        (safe.read(0..CHUNK), safe.doubts()),
        (Err(IoError::Unrecoverable), expected.into())
    );
    let forced = lab.reading(Assembly::Forced, &[]).unwrap();
    forced.verify();
    assert_eq!(forced.doubts(), expected);
    assert_eq!(forced.member(0).bad_block_bytes, 2 * BLOCK as u64);
    assert_eq!(forced.fingerprint(), lab.copy().fingerprint());
}

#[test]
fn phantom_bad_blocks_on_the_last_members_are_read_in_every_level() {
    for (level, members, absent) in
        [(Level::Raid1, 2, &[1][..]), (Level::Raid10, 3, &[1]), (Level::Raid6, 5, &[1, 2])]
    {
        let lab = Lab::stopped(level, members, 64 * KIB);
        list_as_bad(&lab, 0, 0..64 * KIB);
        let forced = lab.reading(Assembly::Forced, absent).unwrap();
        forced.verify();
        assert!(!forced.doubts().is_empty());
    }
}

#[test]
fn a_member_whose_bad_block_list_is_lost_is_a_last_resort() {
    let lab = Lab::stopped(Level::Raid5, 3, 64 * KIB);
    lab.add_feature(0, 8);
    lab.media[0].poke(bad_log_offset(&lab, 0), &[0; 512]);
    assert_eq!(lab.reading(Assembly::Forced, &[]).unwrap().member(0).state, MemberState::Stale);
    let forced = lab.reading(Assembly::Forced, &[1]).unwrap();
    forced.verify();
    assert!(matches!(forced.status().risks[0], Risk::UnknownBadBlocks { .. }));
}

/// A RAID 5 of three whose last member holds two of its four stripes.
fn half_rebuilt() -> Lab {
    let lab = Lab::stopped(Level::Raid5, 3, 4 * CHUNK);
    lab.add_feature(2, 2);
    lab.set_field(2, at::REBUILT_SECTORS, 2 * CHUNK as u32 / 512);
    lab.media[2].poke(lab.data_offset() + 2 * CHUNK as u64, &[0; 2 * CHUNK]);
    lab
}

#[test]
fn the_good_part_of_a_half_rebuilt_member_is_used() {
    let lab = half_rebuilt();
    assert!(matches!(lab.reading(Assembly::Safe, &[0]), Err(OpenError::TooFewMembers { .. })));
    let forced = lab.reading(Assembly::Forced, &[0]).unwrap();
    assert_eq!(forced.status().health, Health::Failed);
    assert_eq!(forced.doubts(), [(DoubtKind::MissingMembers, 4 * CHUNK, 8 * CHUNK)]);
    forced.read(0..4 * CHUNK).unwrap();
    for (stripe, unit) in [(2, 0), (2, 1), (3, 0), (3, 1)] {
        let is_present = forced.place(stripe, unit).0 == 1;
        assert_eq!(forced.read(forced.unit_range(stripe, unit)).is_ok(), is_present);
    }
}

#[test]
fn a_stale_member_is_read_only_beyond_that_part() {
    let lab = half_rebuilt();
    (1..3).for_each(|disk| lab.set_field(disk, at::EVENTS, lab.field(0, at::EVENTS) + 5));
    lab.rot((0, lab.data_offset()));
    let forced = lab.reading(Assembly::Forced, &[]).unwrap();
    forced.verify();
    assert_eq!(forced.doubts(), [(DoubtKind::StaleMember, 4 * CHUNK, 8 * CHUNK)]);
}

#[test]
fn so_is_the_member_that_the_half_rebuilt_one_was_to_replace() {
    let mut lab = half_rebuilt();
    let former = lab.attach(Lab::stopped(Level::Raid5, 3, 4 * CHUNK).media[2].snapshot());
    lab.edit_superblock(former, |block| block[168] ^= 1);
    (0..3).for_each(|disk| lab.set_field(disk, at::EVENTS, lab.field(former, at::EVENTS) + 5));
    lab.rot((former, lab.data_offset()));
    let forced = lab.reading(Assembly::Forced, &[0]).unwrap();
    forced.verify();
    assert_eq!(forced.doubts(), [(DoubtKind::StaleMember, 4 * CHUNK, 8 * CHUNK)]);
}

#[test]
fn a_member_that_fails_every_read_is_kept_while_the_array_is_only_read() {
    let lab = Lab::stopped(Level::Raid5, 3, 64 * KIB).reading(Assembly::Safe, &[]).unwrap();
    lab.disks[0].inject(Fault::Unreadable { offset: 0, len: lab.media[0].info().size_bytes });
    for _ in 0..30 {
        lab.verify();
        lab.sleep(Duration::from_secs(1));
    }
    assert_eq!(lab.member(0).state, MemberState::Active);
}

//! Members that have gone back in time, and members that have been retired.

use std::time::Duration;

use bytes::Buf;
use emudisk::faults::Fault;
use emudisk::store::MemoryDisk;
use raidcore::ArrayOffset;
use raidcore::array::{
    Assembly, Cause, Consistency, Health, MemberState, OpenError, Risk, ScrubMode,
};
use raidcore::disk::Durability;
use raidcore::layout::{Geometry, Level};

use crate::lab::*;

/// `lab` after a power cut, with `snapshot` in place of one disk.
fn rolled_back(lab: &Lab, disk: usize, snapshot: &MemoryDisk) -> Lab {
    let mut copy = Lab::without_disks(1);
    copy.model = lab.model.clone();
    for (index, medium) in lab.media.iter().enumerate() {
        copy.attach(if index == disk { snapshot.snapshot() } else { medium.snapshot() });
    }
    copy
}

#[test]
fn a_snapshot_of_a_running_member_is_never_believed() {
    for_each_redundant_array(64 * KIB, |mut lab| {
        let snapshot = lab.media[0].snapshot();
        lab.write_and_flush(0..lab.model.len());
        lab.write_and_flush(0..BLOCK);
        let crashed = rolled_back(&lab, 0, &snapshot);
        lab.close();
        for mut lab in [crashed, rolled_back(&lab, 0, &snapshot)] {
            // After a crash under `bitmap`, leaving it out opens the write hole.
            lab.options.assembly = Assembly::Forced;
            lab.open_without(&[]).unwrap();
            assert_eq!(lab.member(0).cause, Some(Cause::RolledBack));
            lab.verify();
            lab.add(0).unwrap();
            lab.verify_redundancy();
        }
    });
}

#[test]
fn a_member_that_missed_only_the_last_batch_is_found_too() {
    let mut lab = Lab::filled(Level::Raid5, 3, Consistency::Journal, 64 * KIB);
    let snapshot = lab.media[0].snapshot();
    lab.write_and_flush(0..2 * CHUNK);
    let mut whole = rolled_back(&lab, 0, &snapshot);
    whole.open_without(&[]).unwrap();
    let mut again = rolled_back(&whole, 0, &snapshot);
    assert_eq!(whole.member(0).cause, Some(Cause::RolledBack));
    whole.verify();
    again.open_without(&[]).unwrap();
    again.verify();
    assert!(rolled_back(&lab, 0, &snapshot).open_without(&[1]).is_err());
}

#[test]
fn a_rolled_back_member_that_is_needed_is_named() {
    let mut lab = Lab::filled(Level::Raid5, 3, Consistency::Journal, 64 * KIB);
    let snapshot = lab.media[0].snapshot();
    lab.write_and_flush(0..lab.model.len());
    lab.close();
    let refusal = rolled_back(&lab, 0, &snapshot).open_without(&[1]).unwrap_err();
    let OpenError::NeedsForce(risks) = refusal else { panic!("{refusal}") };
    assert_eq!(risks, [Risk::RolledBackMember { path: name(0) }]);
}

#[test]
fn an_older_self_does_not_catch_up_from_the_bitmap() {
    for_each_redundant_array(MIB, |mut lab| {
        let snapshot = lab.media[0].snapshot();
        lab.write_and_flush(0..lab.model.len());
        // The bits are cleared while one region keeps the event count still.
        for _ in 0..10 {
            lab.sleep(Duration::from_secs(2));
            lab.write_and_flush(0..BLOCK);
        }
        lab.fail(0);
        let older = lab.attach(snapshot.with_info(|info| info.name = name(lab.disks.len())));
        lab.add(older).unwrap();
        lab.verify_redundancy();
    });
}

#[test]
fn replaced_and_failed_members_start_only_with_force() {
    for consistency in CONSISTENCIES {
        let mut lab = Lab::filled(Level::Raid1, 2, consistency, 64 * KIB);
        let old = lab.model.clone();
        let [first, second] = [(); 2].map(|()| lab.new_spare());
        lab.add(first).unwrap();
        lab.run(lab.array().replace(&name(0), &name(first))).unwrap();
        lab.settle();
        lab.fail(1);
        lab.add(second).unwrap();
        lab.settle();
        lab.write_and_flush(0..lab.model.len());
        lab.reopen_without(&[]);
        lab.verify();
        assert_eq!(lab.member(0).cause, Some(Cause::Retired));
        lab.close();

        for absent in [&[first, second][..], &[first, second, 0], &[first, second, 1]] {
            let refusal = lab.open_without(absent).unwrap_err();
            let OpenError::NeedsForce(risks) = refusal else { panic!("{refusal}") };
            assert!(matches!(risks[..], [Risk::RetiredMember { .. }]), "{risks:?}");
        }
        (lab.model, lab.options.assembly) = (old, Assembly::Forced);
        lab.open_without(&[first, second]).unwrap();
        lab.verify();
        lab.options.assembly = Assembly::Safe;
        lab.reopen_without(&[first, second]);
    }
}

#[test]
fn a_spare_that_takes_over_after_grow_offers_the_new_size() {
    let options =
        Lab::create_options(Geometry::new(Level::Raid5, 3, CHUNK as u64), Consistency::Journal);
    let mut small = Lab::blank(&options, 64 * KIB, 1);
    let spare = small.new_spare();
    small.add(spare).unwrap();
    small.close();
    let mut lab = Lab::without_disks(1);
    for medium in &small.media {
        let disk = lab.new_disk(6 << 20);
        medium.contents().iter().for_each(|(offset, page)| lab.media[disk].poke(*offset, page));
    }
    lab.open_without(&[]).unwrap();
    lab.run(lab.array().grow()).unwrap();
    let field = |lab: &Lab, at| lab.media[spare].peek(SUPERBLOCK_OFFSET + at, 8).get_u64_le();
    assert_eq!([field(&lab, 80), field(&lab, 136)], [2048; 2]);
    lab.fail(0);
    lab.settle();
    assert_eq!(
        (lab.status().health, lab.member(spare).state),
        (Health::Healthy, MemberState::Active)
    );
    assert_eq!([field(&lab, 80), field(&lab, 136)], [2048; 2]);
}

#[test]
fn a_snapshot_from_the_middle_of_a_batch_is_never_believed_either() {
    let mut lab = Lab::filled(Level::Raid5, 4, Consistency::Journal, 64 * KIB);
    let (disk, _) = lab.place(0, 0);
    (0..4).for_each(|disk| lab.slow_down(disk, Duration::from_millis(1)));
    let data = lab.fresh_bytes(0..CHUNK);
    let mut snapshots = Vec::new();
    let write = lab.array().write(ArrayOffset(0), data, Durability::Stable);
    lab.simulation.watch(write, || snapshots.push(lab.media[disk].snapshot())).unwrap().unwrap();
    // This batch leaves that member alone.
    lab.write_and_flush(CHUNK..CHUNK + BLOCK);
    for snapshot in snapshots {
        let mut lab = rolled_back(&lab, disk, &snapshot);
        lab.open_without(&[]).unwrap();
        lab.verify();
    }
}

#[test]
fn a_clean_start_leaves_no_record_that_a_rebuild_could_outdate() {
    let mut lab = Lab::filled(Level::Raid5, 4, Consistency::Journal, 64 * KIB);
    let has_record = |medium: &MemoryDisk| medium.peek(JOURNAL_OFFSET, 8) == b"raiddlog"[..];
    assert!(lab.media.iter().all(|medium| has_record(medium)));
    lab.reopen_without(&[]);
    assert!(!lab.media.iter().any(|medium| has_record(medium)));
}

/// A mirror whose first member is being replaced, slowly, and is past a checkpoint.
fn half_replaced(consistency: Consistency) -> (Lab, usize) {
    let mut lab = Lab::filled(Level::Raid1, 2, consistency, 32 * MIB);
    let spare = lab.new_spare();
    lab.add(spare).unwrap();
    lab.slow_down(spare, Duration::from_millis(200));
    lab.run(lab.array().replace(&name(0), &name(spare))).unwrap();
    while rebuilt_sectors(&lab, spare) == 0 {
        lab.sleep(Duration::from_millis(50));
    }
    (lab, spare)
}

fn rebuilt_sectors(lab: &Lab, disk: usize) -> u64 {
    lab.media[disk].peek(SUPERBLOCK_OFFSET + 152, 8).get_u64_le()
}

#[test]
fn a_member_that_is_being_replaced_is_vouched_for_like_any_other() {
    let (mut lab, spare) = half_replaced(Consistency::Journal);
    let (snapshot, end) = (lab.media[0].snapshot(), lab.model.len());
    (1..3).for_each(|block| lab.write_and_flush(end - block * BLOCK..end - (block - 1) * BLOCK));
    assert_eq!(lab.member(spare).state, MemberState::Replacing);
    let mut lab = rolled_back(&lab, 0, &snapshot);
    lab.open_without(&[]).unwrap();
    assert_eq!(lab.member(0).cause, Some(Cause::RolledBack));
    lab.verify();
}

#[test]
fn a_replacement_that_must_start_again_says_so_before_the_array_serves() {
    let (mut lab, spare) = half_replaced(Consistency::Bitmap);
    lab.write_and_flush(0..BLOCK);
    lab.crash();
    assert_ne!(rebuilt_sectors(&lab, spare), 0);
    lab.open_without(&[]).unwrap();
    assert_eq!(rebuilt_sectors(&lab, spare), 0);
}

#[test]
fn force_leaves_out_a_stale_copy_whose_mirror_is_current() {
    let mut lab = Lab::filled(Level::Raid10, 4, Consistency::Bitmap, 64 * KIB);
    for absent in [&[3][..], &[3, 0]] {
        lab.reopen_without(absent);
        lab.write_and_flush(0..CHUNK);
    }
    lab.close();
    lab.options.assembly = Assembly::Forced;
    lab.open_without(&[2]).unwrap();
    lab.settle();
    assert_eq!(
        [0, 3].map(|disk| lab.member(disk).state),
        [MemberState::Stale, MemberState::Active]
    );
    lab.verify();
}

#[test]
fn a_member_does_not_catch_up_with_a_mirror_that_has_gone_back_meanwhile() {
    for consistency in CONSISTENCIES {
        let mut lab = Lab::filled(Level::Raid1, 2, consistency, MIB);
        lab.close();
        let (snapshot, old) = (lab.media[0].snapshot(), lab.model.clone());
        lab.open_without(&[]).unwrap();
        lab.write_and_flush(MIB / 2..MIB);
        lab.close();
        let mut lab = rolled_back(&lab, 0, &snapshot);
        lab.model = old;
        lab.open_without(&[1]).unwrap();
        lab.write_and_flush(0..BLOCK);
        lab.add(1).unwrap();
        lab.verify_redundancy();
    }
}

#[test]
fn no_member_catches_up_with_an_array_that_was_forced_onto_a_stale_one() {
    let mut lab = Lab::filled(Level::Raid5, 5, Consistency::Bitmap, MIB);
    lab.reopen_without(&[]);
    lab.disks[2].inject(Fault::Dead);
    lab.write_and_flush(0..4 * CHUNK);
    let spare = lab.new_spare();
    lab.add(spare).unwrap();
    lab.settle();
    lab.write_and_flush(2 * MIB..3 * MIB);
    lab.close();
    let mut lab = lab.copy();
    lab.options.assembly = Assembly::Forced;
    lab.open_without(&[1, spare]).unwrap();
    lab.settle();
    lab.add(1).unwrap();
    assert_eq!(lab.scrub(ScrubMode::Check).mismatches, 0);
}

#[test]
fn an_area_that_cannot_be_read_is_not_taken_for_none() {
    let mut lab = Lab::filled(Level::Raid1, 2, Consistency::Journal, 64 * KIB);
    lab.crash();
    lab.quirks[0].lock().failing_reads = (4 << 20) + 8192..JOURNAL_OFFSET;
    let refusal = lab.open_without(&[1]).unwrap_err();
    assert!(matches!(&refusal, OpenError::NeedsForce(risks) if risks == &[Risk::UnreadableArea]));
    lab.open_without(&[]).unwrap();
    assert_eq!(lab.status().consistency, Consistency::Journal);
}

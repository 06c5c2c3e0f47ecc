//! Spares, rebuilds, re-adding, replacing and growing.

use std::time::Duration;

use emudisk::faults::Fault;
use emudisk::store::MemoryDisk;
use futures_util::future::try_join_all;
use raidcore::array::{
    Consistency, Health, IoError, ManageError, MemberError, MemberState, ScrubMode,
};
use raidcore::disk::Durability;
use raidcore::layout::{Geometry, Level};
use raidcore::{Array, ArrayOffset, Disk};

use crate::lab::*;

/// Long enough for a rebuild to take several steps.
const LONG_MEMBER: usize = 24 * MIB;

/// A RAID 5 whose role 1 is being rebuilt on the returned disk, and is between a third and all done.
fn halfway(consistency: Consistency) -> (Lab, usize) {
    let mut lab = Lab::filled(Level::Raid5, 3, consistency, LONG_MEMBER);
    let spare = lab.new_spare();
    lab.fail(1);
    lab.slow_down(spare, Duration::from_millis(500));
    lab.add(spare).unwrap();
    while lab.member(spare).rebuilt_bytes.expect("it is still rebuilding") < LONG_MEMBER as u64 / 3
    {
        lab.sleep(Duration::from_millis(10));
    }
    assert_eq!(lab.member(spare).state, MemberState::Rebuilding);
    (lab, spare)
}

fn replace(lab: &mut Lab, disk: usize, spare: usize) {
    lab.add(spare).unwrap();
    lab.run(lab.array().replace(&name(disk), &name(spare))).unwrap();
}

#[test]
fn a_hot_spare_steps_in_also_after_a_restart() {
    for_each_redundant_array(64 * KIB, |mut lab| {
        let spare = lab.new_spare();
        lab.add(spare).unwrap();
        lab.reopen_without(&[]);
        assert_eq!(lab.member(spare).state, MemberState::Spare);
        lab.disks[0].inject(Fault::Dead);
        lab.write_and_flush(0..lab.model.len());
        lab.verify_redundancy();
        assert_eq!(lab.member(spare).state, MemberState::Active);
    });
}

#[test]
fn a_member_that_is_needed_cannot_be_failed_nor_an_active_one_removed() {
    let lab = Lab::filled(Level::Raid5, 3, Consistency::Journal, 64 * KIB);
    let array = lab.array();
    assert!(matches!(lab.run(array.remove("disk0")), Err(ManageError::StillActive(_))));
    assert!(matches!(lab.run(array.fail("disk9")), Err(ManageError::UnknownMember(_))));
    assert!(matches!(lab.add(0), Err(ManageError::AlreadyMember(_))));
    lab.fail(0);
    assert!(matches!(lab.run(array.fail("disk1")), Err(ManageError::Needed(_))));
    lab.run(array.remove("disk0")).unwrap();
    lab.verify();
}

#[test]
fn a_member_removed_halfway_and_added_again_is_not_taken_for_complete() {
    for consistency in CONSISTENCIES {
        let (mut lab, spare) = halfway(consistency);
        lab.fail(spare);
        lab.run(lab.array().remove(&name(spare))).unwrap();
        lab.write_and_flush(0..5 * CHUNK);
        lab.sleep(Duration::from_secs(5));
        lab.disks[spare].inject(Fault::Clear);
        lab.add(spare).unwrap();
        lab.verify_redundancy();
    }
}

#[test]
fn a_rebuild_resumes_after_a_restart() {
    for consistency in CONSISTENCIES {
        let (mut lab, spare) = halfway(consistency);
        lab.close();
        assert!(lab.copy().open_without(&[0, 1]).is_err(), "half a member is no member");
        lab.open_without(&[1]).unwrap();
        lab.write_and_flush(0..5 * CHUNK);
        lab.settle();
        assert!(lab.member(spare).counters.written_bytes < LONG_MEMBER as u64 * 3 / 4);
        lab.verify_redundancy();
    }
}

#[test]
fn a_crash_halfway_through_a_rebuild_loses_nothing() {
    let (mut lab, _) = halfway(Consistency::Journal);
    lab.write_and_flush(5..lab.model.len() / 100);
    lab.crash();
    lab.open_without(&[]).unwrap();
    lab.verify_redundancy();
}

#[test]
fn a_rebuild_skips_what_was_never_written_yet_clears_what_the_new_disk_held() {
    for consistency in CONSISTENCIES {
        let options =
            Lab::create_options(Geometry::new(Level::Raid5, 3, CHUNK as u64), consistency);
        let mut lab = Lab::blank(&options, LONG_MEMBER, 1);
        lab.write_and_flush(20 * MIB..20 * MIB + CHUNK);
        let spare = lab.new_spare();
        lab.media[spare].poke(lab.data_offset() + MIB as u64, b"left over");
        lab.fail(0);
        lab.add(spare).unwrap();
        lab.settle();
        assert!(lab.media[spare].allocated_bytes() < LONG_MEMBER as u64 / 4);
        lab.verify_redundancy();
    }
}

#[test]
fn a_returning_member_gets_only_what_it_missed() {
    for consistency in CONSISTENCIES {
        for restarts in [false, true] {
            let mut lab = Lab::filled(Level::Raid5, 3, consistency, 8 * MIB);
            lab.sleep(Duration::from_secs(60));
            lab.fail(2);
            lab.write_and_flush(3 * MIB..3 * MIB + 5 * CHUNK);
            lab.sleep(Duration::from_secs(60));
            if restarts {
                lab.reopen_without(&[2]);
            }
            lab.add(2).unwrap();
            lab.settle();
            assert!(lab.member(2).counters.written_bytes < MIB as u64);
            lab.verify_redundancy();
        }
    }
}

#[test]
fn a_member_whose_absence_the_bitmap_has_forgotten_is_filled_whole() {
    for_each_redundant_array(256 * KIB, |mut lab| {
        let spare = lab.new_spare();
        lab.fail(0);
        lab.add(spare).unwrap();
        lab.settle();
        lab.write_and_flush(0..lab.model.len());
        lab.sleep(Duration::from_secs(60));
        lab.fail(spare);
        lab.add(0).unwrap();
        lab.verify_redundancy();
    });
}

#[test]
fn an_unreadable_sector_during_a_rebuild_costs_only_its_own_blocks() {
    for consistency in CONSISTENCIES {
        let mut lab = Lab::filled(Level::Raid5, 4, consistency, 256 * KIB);
        let ((lost, _), survivor) = (lab.place(2, 0), lab.place(2, 1));
        let affected = [0, 1].map(|unit| lab.unit_range(2, unit).start);
        let spare = lab.new_spare();
        lab.make_unreadable(survivor);
        lab.fail(lost);
        lab.add(spare).unwrap();
        lab.settle();
        for _restarts in 0..2 {
            assert_eq!(lab.status().health, Health::Healthy);
            for at in (0..lab.model.len()).step_by(BLOCK) {
                let expected =
                    if affected.contains(&at) { Err(IoError::Unrecoverable) } else { Ok(()) };
                assert_eq!(lab.read(at..at + BLOCK), expected, "at {at}");
            }
            lab.reopen_without(&[lost]);
        }
        affected.into_iter().for_each(|at| lab.write_and_flush(at..at + BLOCK));
        lab.reopen_without(&[lost]);
        lab.verify_redundancy();
        assert_eq!(lab.member(spare).bad_block_bytes, 0);
    }
}

#[test]
fn a_rebuild_does_not_launder_wrong_bytes() {
    for (level, members) in [(Level::Raid1, 2), (Level::Raid5, 3)] {
        let mut lab = Lab::filled(level, members, Consistency::Journal, 64 * KIB);
        let ((lost, _), spare) = (lab.place(0, 0), lab.new_spare());
        lab.rot(lab.place(0, members - 1));
        lab.fail(lost);
        lab.add(spare).unwrap();
        lab.settle();
        assert_eq!(lab.read(0..BLOCK), Err(IoError::Unrecoverable));
        lab.read(BLOCK..lab.model.len()).unwrap();
    }
}

#[test]
fn a_hot_replace_reads_the_outgoing_member_too_and_loses_nothing() {
    for_each_redundant_array(256 * KIB, |mut lab| {
        let (outgoing, offset) = lab.place(0, 0);
        lab.make_unreadable((outgoing, offset + BLOCK as u64));
        lab.make_unreadable(lab.place(0, 1));
        let spare = lab.new_spare();
        lab.slow_down(spare, Duration::from_millis(100));
        replace(&mut lab, outgoing, spare);
        assert_eq!(
            (lab.status().health, lab.member(spare).state),
            (Health::Healthy, MemberState::Replacing)
        );
        lab.write_and_flush(5 * CHUNK..9 * CHUNK);
        lab.settle();
        assert_eq!(lab.member(spare).state, MemberState::Active);
        assert!(lab.status().members.iter().all(|member| member.path != Some(name(outgoing))));
        assert_eq!(lab.scrub(ScrubMode::Repair).unrecoverable, 0);
        lab.verify_redundancy();
    });
}

#[test]
fn either_side_of_a_replace_may_die() {
    for outgoing_dies in [false, true] {
        for_each_redundant_array(256 * KIB, |mut lab| {
            let spare = lab.new_spare();
            lab.slow_down(spare, Duration::from_millis(100));
            replace(&mut lab, 0, spare);
            lab.disks[if outgoing_dies { 0 } else { spare }].inject(Fault::Dead);
            lab.write_and_flush(0..4 * CHUNK);
            lab.verify_redundancy();
        });
    }
}

#[test]
fn devices_get_slack_and_a_disk_that_is_still_too_small_is_refused_with_both_sizes() {
    let mut lab = Lab::without_disks(1);
    let size_bytes = 1 << 40;
    for disk in 0..2 {
        lab.attach(
            MemoryDisk::new(name(disk), size_bytes).with_info(|info| info.wants_slack = true),
        );
    }
    let options = Lab::create_options(Geometry::new(Level::Raid1, 2, 4096), Consistency::Journal);
    lab.run(Array::create(&lab.all_disks(), &options, &lab.simulation.runtime())).unwrap();
    lab.open_without(&[1]).unwrap();
    let [small, nearly] = [size_bytes / 2, size_bytes - (4 << 20)].map(|size| lab.new_disk(size));
    let Err(ManageError::Member(MemberError::TooSmall { size_bytes: has, needed_bytes, .. })) =
        lab.add(small)
    else {
        panic!("the small disk was not refused");
    };
    assert!(has == size_bytes / 2 && needed_bytes < size_bytes);
    lab.add(nearly).unwrap();
    lab.settle();
    assert_eq!(lab.status().health, Health::Healthy);
}

#[test]
fn clients_are_served_during_a_rebuild_on_slow_disks() {
    let (lab, _) = halfway(Consistency::Journal);
    [0, 2].into_iter().for_each(|disk| lab.slow_down(disk, Duration::from_millis(50)));
    for at in (0..lab.model.len()).step_by(MIB) {
        let (outcome, took) = lab.timed(|| lab.read(at..at + 2 * CHUNK));
        assert!(outcome.is_ok() && took < Duration::from_secs(3), "{took:?}");
    }
}

#[test]
fn an_array_grows_once_every_member_has_been_replaced_by_a_larger_one() {
    for_each_redundant_array(256 * KIB, |mut lab| {
        let (members, old_size) = (lab.disks.len(), lab.model.len());
        for disk in 0..members {
            assert!(matches!(lab.run(lab.array().grow()), Err(ManageError::NoRoom(_))));
            let larger = lab.new_disk(lab.media[0].info().size_bytes + MIB as u64);
            lab.media[larger].poke(lab.data_offset() + 600_000 + disk as u64, b"left over");
            replace(&mut lab, disk, larger);
            lab.settle();
        }
        let size = lab.run(lab.array().grow()).unwrap() as usize;
        assert!(size > 4 * old_size);
        lab.settle();
        let added = lab.run(lab.array().read(ArrayOffset(old_size as u64), size - old_size));
        lab.model.extend(added.unwrap().into_bytes());
        lab.write_and_flush(old_size - 5000..old_size + 5000);
        lab.verify_redundancy();
        assert_eq!(lab.array().size_bytes(), size as u64);
    });
}

#[test]
fn writes_that_raced_to_mark_a_region_leave_nothing_behind_for_a_new_bitmap() {
    // Growing makes the regions larger, so the last of the old ones has no counterpart.
    let mut lab = Lab::filled(Level::Raid1, 2, Consistency::Bitmap, 8 * MIB);
    for disk in 0..2 {
        let larger = lab.new_disk(lab.media[0].info().size_bytes + 4 * MIB as u64);
        replace(&mut lab, disk, larger);
        lab.settle();
        lab.slow_down(larger, Duration::from_millis(1));
    }
    lab.sleep(Duration::from_secs(60));
    let writes = [1, 2].map(|blocks| {
        let start = lab.model.len() - blocks * BLOCK;
        (ArrayOffset(start as u64), lab.fresh_bytes(start..start + BLOCK))
    });
    let writes = writes.map(|(at, data)| lab.array().write(at, data, Durability::Cached));
    lab.run(try_join_all(writes)).unwrap();
    lab.run(lab.array().grow()).unwrap();
    lab.write_and_flush(0..BLOCK);
    lab.verify_redundancy();
}

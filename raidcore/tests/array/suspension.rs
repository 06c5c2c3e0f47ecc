//! An array that loses too many members, and goes on when they return.

use std::time::Duration;

use emudisk::faults::Fault;
use raidcore::array::{Cause, Consistency, Health, IoError, MemberState, OpenError};
use raidcore::layout::Level;

use crate::lab::*;

fn lose_all(lab: &Lab) {
    lab.disks.iter().for_each(|disk| disk.inject(Fault::PowerCut));
    for disk in 0..lab.disks.len() {
        lab.run(lab.array().report_lost(&name(disk))).unwrap();
    }
    assert!(lab.status().suspended && lab.status().health == Health::Failed);
    lab.sleep(Duration::from_secs(60));
    lab.disks.iter().for_each(|disk| disk.inject(Fault::Clear));
}

#[test]
fn an_idle_array_goes_on_as_its_members_are_added_back() {
    let test = |mut lab: Lab| {
        lab.sleep(Duration::from_secs(60));
        lose_all(&lab);
        assert_eq!(lab.member(0).cause, Some(Cause::Disconnected));
        assert_eq!(lab.write(0..0), Err(IoError::Failed));
        (0..lab.disks.len()).for_each(|disk| lab.add(disk).unwrap());
        lab.settle();
        assert_eq!((lab.status().suspended, lab.status().health), (false, Health::Healthy));
        lab.verify();
        lab.write_and_flush(7..CHUNK);
        lab.reopen_without(&[]);
        lab.verify();
    };
    test(Lab::filled(Level::Raid0, 2, Consistency::None, 64 * KIB));
    for_each_redundant_array(64 * KIB, test);
}

#[test]
fn the_journal_keeps_acknowledged_writes_until_its_members_return() {
    for (level, members) in REDUNDANT_SHAPES {
        let mut lab = Lab::filled(level, members, Consistency::Journal, 64 * KIB);
        lab.write(9..lab.model.len()).unwrap();
        lose_all(&lab);
        assert_eq!(lab.flush(), Err(IoError::Failed));
        lab.run(lab.array().resume(lab.all_disks())).unwrap();
        lab.flush().unwrap();
        lab.verify_redundancy();
    }
}

#[test]
fn without_a_journal_the_next_flush_tells_of_writes_that_may_be_lost() {
    let mut lab = Lab::filled(Level::Raid5, 3, Consistency::Bitmap, 64 * KIB);
    lab.write(0..CHUNK).unwrap();
    lose_all(&lab);
    let refusal = lab.run(lab.array().resume(lab.disks_without(&[0])));
    assert!(matches!(refusal, Err(OpenError::NeedsForce(_))), "{refusal:?}");
    lab.run(lab.array().resume(lab.disks_without(&[1, 2]))).unwrap();
    assert_eq!(lab.flush(), Err(IoError::WritesLost));
    lab.write_and_flush(0..CHUNK);
    lab.verify_redundancy();
}

#[test]
fn members_that_all_come_back_as_older_selves_are_refused() {
    let mut lab = Lab::filled(Level::Raid5, 3, Consistency::Journal, 64 * KIB);
    let older = lab.copy();
    (0..3).for_each(|_| lab.write_and_flush(0..lab.model.len()));
    lose_all(&lab);
    let snapshots = older.media.iter().map(|medium| medium.clone() as _).collect();
    assert!(matches!(lab.run(lab.array().resume(snapshots)), Err(OpenError::Changed)));
    lab.run(lab.array().resume(lab.all_disks())).unwrap();
    lab.verify();
}

#[test]
fn a_member_with_a_late_write_stays_out_until_that_has_landed() {
    let mut lab = Lab::filled(Level::Raid1, 2, Consistency::Journal, 64 * KIB);
    lab.disks.iter().for_each(|disk| disk.inject(Fault::Hung));
    assert!(lab.write(0..CHUNK).and_then(|()| lab.flush()).is_err());
    lab.disks[0].inject(Fault::Clear);
    lab.run(lab.array().resume(lab.all_disks())).unwrap();
    assert_eq!(
        [0, 1].map(|disk| lab.member(disk).state),
        [MemberState::Active, MemberState::Faulty]
    );
    lab.flush().unwrap();
    lab.verify();
}

#[test]
fn a_survivor_that_has_gone_meanwhile_gives_way_to_its_reopened_disk() {
    let mut lab = Lab::filled(Level::Raid5, 3, Consistency::Journal, 64 * KIB);
    lab.sleep(Duration::from_secs(60));
    (0..2).for_each(|disk| lab.disks[disk].inject(Fault::Dead));
    assert!(lab.read(0..lab.model.len()).is_err() && lab.status().suspended);
    lab.disks[2].inject(Fault::Dead);
    let reopened = lab.media.iter().map(|medium| medium.clone() as _).collect();
    lab.run(lab.array().resume(reopened)).unwrap();
    lab.write_and_flush(0..CHUNK);
    assert_eq!(lab.status().health, Health::Healthy);
}

#[test]
fn older_selves_are_refused_also_when_some_role_has_had_no_writes() {
    for consistency in CONSISTENCIES {
        for (level, members, absent) in [(Level::Raid5, 3, &[][..]), (Level::Raid1, 2, &[1])] {
            let mut lab = Lab::filled(level, members, consistency, 64 * KIB);
            lab.reopen_without(absent);
            lab.write_and_flush(0..BLOCK);
            let older = lab.copy();
            (0..3).for_each(|_| lab.write_and_flush(0..BLOCK));
            for disk in (0..members).filter(|disk| !absent.contains(disk)) {
                lab.run(lab.array().report_lost(&name(disk))).unwrap();
            }
            let snapshots = older.media[..members - absent.len()].iter();
            let outcome = lab.run(lab.array().resume(snapshots.map(|m| m.clone() as _).collect()));
            assert!(matches!(outcome, Err(OpenError::Changed)), "{outcome:?}");
        }
    }
}

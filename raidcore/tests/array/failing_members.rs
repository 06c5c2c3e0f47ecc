//! Members that die, hang or lose writes.

use std::time::Duration;

use emudisk::faults::Fault;
use futures_util::future::{join, join3};
use raidcore::ArrayOffset;
use raidcore::array::{Consistency, Health, ManageError, MemberState};
use raidcore::disk::Durability;
use raidcore::layout::Level;

use crate::lab::*;

/// Linux's NBD client gives up after 30 s.
const REPLY_LIMIT: Duration = Duration::from_secs(20);

#[test]
fn a_member_that_fails_a_write_is_dropped_on_disk_before_the_acknowledgement() {
    for_each_redundant_array(64 * KIB, |mut lab| {
        lab.disks[0].inject(Fault::FailWrites);
        let data = lab.fresh_bytes(0..lab.model.len());
        lab.run(lab.array().write(ArrayOffset(0), data, Durability::Stable)).unwrap();
        assert_eq!(lab.member(0).state, MemberState::Faulty);
        lab.crash();
        lab.options.assembly = raidcore::array::Assembly::Forced;
        lab.open_without(&[]).unwrap();
        assert_eq!(lab.member(0).state, MemberState::Stale);
        lab.verify();
    });
}

#[test]
fn a_member_is_stale_from_its_first_failed_flush() {
    for_each_redundant_array(64 * KIB, |mut lab| {
        lab.write(0..lab.model.len()).unwrap();
        lab.disks[0].inject(Fault::FailFlush);
        lab.flush().and_then(|()| lab.flush()).unwrap();
        assert_eq!(lab.member(0).state, MemberState::Faulty);
        lab.verify();
        lab.reopen_without(&[]);
        assert_eq!(lab.member(0).state, MemberState::Stale);
        lab.verify();
        lab.add(0).unwrap();
        lab.verify_redundancy();
    });
}

/// Runs `work` 10 ms into a flush that costs the first member its unflushed writes.
fn during_a_failing_flush<T>(lab: &Lab, work: impl Future<Output = T>) -> T {
    lab.disks[0].inject(Fault::FailFlush);
    let later = async {
        lab.simulation.runtime().sleep(Duration::from_millis(10)).await;
        work.await
    };
    let (flushed, outcome) = lab.run(join(lab.array().flush(), later));
    flushed.unwrap();
    outcome
}

fn for_each_array_with_unflushed_writes(test: impl Fn(Lab)) {
    for (level, members) in REDUNDANT_SHAPES {
        // Under `journal` such writes would still be in the array's own memory.
        let mut lab = Lab::filled(level, members, Consistency::Bitmap, 64 * KIB);
        lab.write(0..lab.model.len()).unwrap();
        test(lab);
    }
}

#[test]
fn a_member_that_lost_its_cache_is_not_read_while_its_peers_still_flush() {
    for_each_array_with_unflushed_writes(|lab| {
        lab.slow_down(1, Duration::from_millis(100));
        let read = during_a_failing_flush(&lab, lab.array().read(ArrayOffset(0), lab.model.len()));
        assert_same(&read.unwrap().into_bytes(), &lab.model, 0);
    });
}

#[test]
fn a_read_that_is_answered_after_its_member_failed_is_not_believed() {
    for_each_array_with_unflushed_writes(|lab| {
        (0..lab.disks.len()).for_each(|disk| lab.slow_down(disk, Duration::from_millis(15)));
        let read = during_a_failing_flush(&lab, lab.array().read(ArrayOffset(0), lab.model.len()));
        assert_same(&read.unwrap().into_bytes(), &lab.model, 0);
    });
}

#[test]
fn a_flush_that_overtakes_a_failing_one_records_the_loss() {
    for_each_array_with_unflushed_writes(|lab| {
        lab.slow_down(1, Duration::from_millis(100));
        let mut durable = during_a_failing_flush(&lab, async {
            lab.slow_down(1, Duration::ZERO);
            lab.array().flush().await.unwrap();
            lab.copy()
        });
        durable.options.assembly = raidcore::array::Assembly::Forced;
        durable.open_without(&[]).unwrap();
        durable.verify();
    });
}

#[test]
fn a_flush_covers_writes_through_other_handles() {
    for_each_redundant_array(64 * KIB, |mut lab| {
        let other = lab.array().clone();
        lab.write(100..9 * BLOCK).unwrap();
        lab.run(other.flush()).unwrap();
        let mut durable = lab.copy();
        durable.open_without(&[]).unwrap();
        durable.verify();
    });
}

#[test]
fn a_flush_that_lost_data_fails_and_so_does_the_next() {
    let stripes = Lab::filled(Level::Raid0, 2, Consistency::None, 64 * KIB);
    let test = |mut lab: Lab| {
        lab.write(0..lab.model.len()).unwrap();
        lab.disks.iter().for_each(|disk| disk.inject(Fault::FailFlush));
        assert!(lab.flush().is_err() && lab.flush().is_err());
    };
    test(stripes);
    for_each_redundant_array(64 * KIB, test);
}

#[test]
fn beyond_redundancy_the_answer_is_an_error() {
    for_each_redundant_array(64 * KIB, |mut lab| {
        let tolerated = lab.array().layout().geometry().check_units();
        (0..=tolerated).for_each(|disk| lab.disks[disk].inject(Fault::Dead));
        let blocks = (0..lab.model.len()).step_by(BLOCK);
        assert!(blocks.filter(|&at| lab.read(at..at + BLOCK).is_err()).count() > 0);
        assert_eq!(lab.status().health, Health::Failed);
        assert!(lab.write(0..BLOCK).and_then(|()| lab.flush()).is_err());
    });
}

#[test]
fn an_error_on_all_members_at_once_loses_nothing() {
    for fault in [Fault::Failing, Fault::Dead, Fault::FailWrites] {
        for_each_redundant_array(64 * KIB, |mut lab| {
            lab.disks.iter().for_each(|disk| disk.inject(fault));
            // The same bytes again, so that the model holds whether or not they land.
            let data = lab.model[..CHUNK].to_vec().into();
            assert!(lab.run(lab.array().write(ArrayOffset(0), data, Durability::Stable)).is_err());
            lab.disks.iter().for_each(|disk| disk.inject(Fault::Clear));
            lab.sleep(Duration::from_secs(60));
            let _failed = lab.run(lab.array().close());
            lab.crash();
            lab.open_without(&[]).unwrap();
            lab.verify_redundancy();
        });
    }
}

#[test]
fn a_pause_of_all_members_drops_none() {
    for_each_redundant_array(64 * KIB, |mut lab| {
        lab.disks.iter().for_each(|disk| disk.inject(Fault::Hung));
        let (disks, runtime) = (lab.disks.clone(), lab.simulation.runtime());
        lab.simulation.runtime().spawn(async move {
            runtime.sleep(Duration::from_secs(15)).await;
            disks.iter().for_each(|disk| disk.inject(Fault::Clear));
        });
        lab.write_and_flush(5..CHUNK);
        lab.verify_redundancy();
    });
}

#[test]
fn reads_go_round_a_hung_member_after_one_deadline() {
    for_each_redundant_array(64 * KIB, |lab| {
        lab.sleep(Duration::from_secs(60));
        lab.disks[0].inject(Fault::Hung);
        let ((), took) = lab.timed(|| (0..5).for_each(|_| lab.verify()));
        assert!(took < 2 * lab.options.read_deadline, "{took:?}");
    });
}

#[test]
fn a_hung_member_is_dropped_in_time_and_its_late_write_corrupts_nothing() {
    for_each_redundant_array(64 * KIB, |mut lab| {
        lab.disks[0].inject(Fault::Hung);
        let data = lab.fresh_bytes(0..lab.model.len());
        let write =
            || lab.run(lab.array().write(ArrayOffset(0), data, Durability::Stable)).unwrap();
        let ((), took) = lab.timed(write);
        assert!(took < REPLY_LIMIT, "{took:?}");
        assert_eq!(lab.member(0).state, MemberState::Faulty);
        lab.write_and_flush(0..lab.model.len());
        assert!(matches!(lab.add(0), Err(ManageError::StillHung(_))));

        lab.disks[0].inject(Fault::Clear);
        lab.sleep(Duration::from_secs(1));
        lab.verify();
        lab.add(0).unwrap();
        lab.verify_redundancy();
    });
}

#[test]
fn a_stalled_write_never_lands_on_a_newer_one() {
    for_each_redundant_array(64 * KIB, |mut lab| {
        let (old, new) = (lab.fresh_bytes(0..CHUNK), lab.fresh_bytes(0..CHUNK));
        let (array, runtime) = (lab.array(), lab.simulation.runtime());
        lab.slow_down(0, Duration::from_secs(2));
        let newer = async {
            runtime.sleep(Duration::from_millis(1)).await;
            lab.disks[0].inject(Fault::Clear);
            array.write(ArrayOffset(0), new, Durability::Stable).await
        };
        let stalled = array.write(ArrayOffset(0), old, Durability::Stable);
        let outcomes = lab.run(join3(stalled, newer, runtime.sleep(Duration::from_secs(5))));
        assert_eq!(outcomes, (Ok(()), Ok(()), ()));
        lab.verify_redundancy();
    });
}

#[test]
fn a_replacement_that_fails_before_it_has_taken_over_never_takes_its_holder_with_it() {
    const REPLACEMENT: u8 = 0x10;
    for failure_ms in 1..40 {
        let mut lab = Lab::filled(Level::Raid5, 3, Consistency::Bitmap, CHUNK);
        let spare = lab.new_spare();
        lab.add(spare).unwrap();
        lab.slow_down(spare, Duration::from_millis(2));
        lab.run(lab.array().replace(&name(0), &name(spare))).unwrap();
        lab.sleep(Duration::from_millis(failure_ms));
        if lab.member(spare).state != MemberState::Replacing {
            return assert!(failure_ms > 5, "too few moments were tried");
        }
        lab.disks[spare].inject(Fault::FailWrites);
        lab.sleep(Duration::from_secs(5));
        let has_taken_over = lab.media[spare].peek(SUPERBLOCK_OFFSET + 8, 1)[0] & REPLACEMENT == 0;
        assert!(has_taken_over || lab.status().health == Health::Healthy, "after {failure_ms} ms");
    }
}

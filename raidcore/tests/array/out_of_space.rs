//! Sparse members whose file system is full.

use std::time::Duration;

use emudisk::faults::Fault;
use futures_util::FutureExt;
use futures_util::future::join;
use raidcore::array::{Consistency, Health, IoError, MemberState};
use raidcore::disk::{Durability, Provision, Room};
use raidcore::layout::{Geometry, Level};
use raidcore::{ArrayOffset, Disk};

use crate::lab::*;

const A_WHILE: Duration = Duration::from_secs(60);

#[test]
fn a_full_file_system_fails_no_member_and_parity_is_right_when_space_returns() {
    for (level, members) in REDUNDANT_SHAPES {
        for consistency in CONSISTENCIES {
            for are_all_full in [false, true] {
                let options =
                    Lab::create_options(Geometry::new(level, members, CHUNK as u64), consistency);
                let mut lab = Lab::blank(&options, 256 * KIB, 1);
                // The neighbour shares its parity with the write that will not fit.
                lab.write_and_flush(CHUNK..2 * CHUNK);
                let (first, _) = lab.place(0, 0);
                let full = if are_all_full { 0..members } else { first..first + 1 };
                full.for_each(|disk| lab.disks[disk].inject(Fault::NoSpace));
                assert_eq!(lab.write(0..CHUNK).and_then(|()| lab.flush()), Err(IoError::NoSpace));
                lab.sleep(Duration::from_secs(60));
                assert_eq!(lab.status().health, Health::Healthy);
                lab.read(CHUNK..lab.model.len()).unwrap();

                lab.disks.iter().for_each(|disk| disk.inject(Fault::Clear));
                lab.flush().unwrap();
                // The failed write may or may not have landed.
                let found = lab.run(lab.array().read(ArrayOffset(0), CHUNK)).unwrap().into_bytes();
                assert!(
                    found.iter().zip(&lab.model).all(|(&found, &new)| found == new || found == 0)
                );
                lab.model[..CHUNK].copy_from_slice(&found);
                lab.write_and_flush(3 * CHUNK..4 * CHUNK);
                lab.verify_redundancy();
            }
        }
    }
}

#[test]
fn a_rebuild_goes_on_by_itself_when_space_returns() {
    for_each_redundant_array(256 * KIB, |mut lab| {
        let spare = lab.new_spare();
        lab.add(spare).unwrap();
        lab.sleep(A_WHILE);
        // Its metadata has room, and its data has none.
        lab.media[spare].poke(0, &lab.media[spare].peek(0, lab.data_offset() as usize));
        lab.disks[spare].inject(Fault::NoSpace);
        lab.fail(0);
        lab.sleep(A_WHILE);
        assert!(lab.status().out_of_space);
        assert_eq!(lab.member(spare).state, MemberState::Rebuilding);

        lab.disks[spare].inject(Fault::Clear);
        lab.sleep(A_WHILE);
        assert_eq!(lab.member(spare).state, MemberState::Active);
        lab.verify_redundancy();
    });
}

#[test]
fn writes_go_on_after_a_bad_block_list_found_no_room() {
    for consistency in CONSISTENCIES {
        let mut lab = Lab::filled(Level::Raid5, 4, consistency, 64 * KIB);
        lab.fail(lab.place(0, 2).0);
        lab.make_unreadable(lab.place(0, 3));
        let (parity, _) = lab.place(0, 3);
        // As raidd 0.1 left it, or a copy that made the file sparse.
        drop(lab.media[parity].zero(4 << 20, 2 * BLOCK as u64, Provision::Release));
        lab.disks[parity].inject(Fault::NoSpace);
        assert_eq!(lab.write(0..BLOCK).and_then(|()| lab.flush()), Err(IoError::NoSpace));

        lab.disks[parity].inject(Fault::Clear);
        lab.write_and_flush(0..BLOCK);
        lab.read(0..2 * CHUNK).unwrap();
    }
}

#[test]
fn a_batch_that_was_only_half_logged_is_not_replayed_over_a_rebuild() {
    let mut lab = Lab::filled(Level::Raid5, 3, Consistency::Journal, 256 * KIB);
    let (rebuilt, full) = (lab.place(0, 0).0, lab.place(0, 1).0);
    let spare = lab.new_spare();
    lab.add(spare).unwrap();
    lab.sleep(A_WHILE);
    drop(lab.media[full].zero(JOURNAL_OFFSET, 256 << 10, Provision::Release));
    lab.fill_unannounced(full);
    lab.media[spare].poke(0, &lab.media[spare].peek(0, lab.data_offset() as usize));
    lab.slow_down(spare, Duration::from_millis(100));

    // The first write reaches only the parity, and the second makes the batch need the full disk.
    let old = lab.model.clone();
    lab.write(0..BLOCK).unwrap();
    lab.write(CHUNK + BLOCK..CHUNK + 2 * BLOCK).unwrap();
    lab.disks[rebuilt].inject(Fault::Dead);
    assert_eq!(lab.flush(), Err(IoError::NoSpace));
    lab.sleep(A_WHILE);
    let is_rebuilt = lab.member(spare).state == MemberState::Active;

    lab.crash();
    lab.model = old;
    let absent = if is_rebuilt { &[rebuilt, full][..] } else { &[rebuilt] };
    lab.open_without(absent).unwrap();
    lab.read(BLOCK..CHUNK + BLOCK).unwrap();
}

/// A RAID 5 with an acknowledged write that `full` has logged, and has no room to put in place.
fn with_stuck_batch() -> (Lab, usize) {
    let geometry = Geometry::new(Level::Raid5, 3, CHUNK as u64);
    let mut lab = Lab::blank(&Lab::create_options(geometry, Consistency::Journal), 256 * KIB, 1);
    // The second write gives the journal room for a whole chunk.
    (0..2).for_each(|_| lab.write_and_flush(0..2 * CHUNK));
    let (full, _) = lab.place(4, 0);
    lab.fill_unannounced(full);
    lab.write(lab.unit_range(4, 0)).unwrap();
    assert_eq!(lab.flush(), Err(IoError::NoSpace));
    (lab, full)
}

#[test]
fn a_full_member_can_be_swapped_for_one_elsewhere() {
    let (mut lab, full) = with_stuck_batch();
    lab.fail(full);
    let spare = lab.new_spare();
    lab.add(spare).unwrap();
    lab.flush().unwrap();
    lab.verify_redundancy();
}

#[test]
fn a_replay_that_finds_no_room_is_finished_when_there_is_some() {
    let (mut lab, full) = with_stuck_batch();
    for _ in 0..2 {
        lab.crash();
        lab.disks[full].inject(Fault::NoSpace);
        lab.open_without(&[]).unwrap();
        lab.sleep(A_WHILE);
        lab.verify();
        assert!(lab.status().out_of_space);
    }
    lab.disks[full].inject(Fault::Clear);
    lab.write_and_flush(0..BLOCK);
    lab.verify_redundancy();
}

/// Arrays with their first stripe written and every member full, that can or cannot reserve.
fn for_each_full_array(prepare: impl Fn(&Lab), test: impl Fn(Lab)) {
    for consistency in CONSISTENCIES {
        for room in [None, Some(Room::Unknown)] {
            println!("{room:?}");
            let geometry = Geometry::new(Level::Raid5, 3, CHUNK as u64);
            let mut lab = Lab::blank(&Lab::create_options(geometry, consistency), 256 * KIB, 1);
            lab.write_and_flush(0..2 * CHUNK);
            lab.write_and_flush(lab.unit_range(1, 1));
            prepare(&lab);
            for disk in 0..3 {
                lab.quirks[disk].lock().room = room;
                lab.disks[disk].inject(Fault::NoSpace);
            }
            test(lab);
        }
    }
}

#[test]
fn a_write_that_does_not_fit_changes_nothing_and_the_degraded_array_goes_on() {
    for_each_full_array(
        |lab| lab.fail(lab.place(1, 1).0),
        |mut lab| {
            let before = lab.model.clone();
            let outcome = lab.write(lab.unit_range(1, 0)).and_then(|()| lab.flush());
            assert_eq!(outcome, Err(IoError::NoSpace));
            lab.model = before;
            lab.write_and_flush(0..BLOCK);
            lab.reopen_without(&[]);
            lab.verify();
        },
    );
}

#[test]
fn zeros_that_cannot_stay_allocated_are_refused_once() {
    for_each_full_array(
        |_| (),
        |mut lab| {
            let start = 4 * CHUNK;
            let len = (lab.model.len() - start) as u64;
            let zeroing = lab.array().write_zeroes(ArrayOffset(start as u64), len, Provision::Keep);
            assert_eq!(lab.run(zeroing), Err(IoError::NoSpace));
            lab.write_and_flush(0..BLOCK);
            lab.crash();
            (0..3).for_each(|disk| lab.disks[disk].inject(Fault::NoSpace));
            lab.open_without(&[]).unwrap();
            lab.verify();
        },
    );
}

#[test]
fn an_overwrite_is_logged_in_pieces_where_the_journal_has_little_room() {
    let mut lab = Lab::filled(Level::Raid5, 3, Consistency::Journal, 256 * KIB);
    lab.fail(0);
    let spare = lab.new_spare();
    lab.add(spare).unwrap();
    lab.settle();
    lab.disks[spare].inject(Fault::NoSpace);
    lab.write_and_flush(0..lab.model.len());
    lab.verify_redundancy();
}

#[test]
fn a_write_does_not_pass_an_earlier_one_that_waits_for_a_retry() {
    let options =
        Lab::create_options(Geometry::new(Level::Raid1, 2, CHUNK as u64), Consistency::Journal);
    let mut lab = Lab::blank(&options, MIB, 1);
    lab.write_and_flush(0..BLOCK);
    lab.fill_unannounced(0);
    assert_eq!(lab.write(CHUNK..CHUNK + BLOCK).and_then(|()| lab.flush()), Err(IoError::NoSpace));
    lab.disks[0].inject(Fault::Clear);

    let [first, second] = [(); 2].map(|()| lab.fresh_bytes(0..BLOCK));
    let write = |data| Box::pin(lab.array().write(ArrayOffset(0), data, Durability::Cached));
    let (mut first, mut second) = (write(first), write(second));
    assert!(first.as_mut().now_or_never().is_none());
    // The retry succeeds while the first write is not looking.
    lab.sleep(Duration::from_secs(5));
    assert!(second.as_mut().now_or_never().is_none());
    assert_eq!(lab.run(join(first, second)), (Ok(()), Ok(())));
    lab.verify();
}

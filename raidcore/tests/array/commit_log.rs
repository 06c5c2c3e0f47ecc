//! Flushes that are answered from the commit log.

use std::time::Duration;

use emudisk::faults::Fault;
use raidcore::array::{Access, Assembly, Commit, Consistency, IoError, OpenError, Risk};
use raidcore::disk::Room;
use raidcore::layout::{Geometry, Level};
use rand::Rng;

use crate::lab::*;

const LOG_OFFSET: u64 = 2 << 20;

fn with_log(mut lab: Lab) -> Lab {
    lab.options.commit = Commit::Log;
    lab.reopen_without(&[]);
    lab
}

fn logging(level: Level, members: usize) -> Lab {
    with_log(Lab::filled(level, members, Consistency::Journal, 256 * KIB))
}

fn keeps_linux_out(lab: &Lab) -> Vec<bool> {
    lab.media.iter().map(|medium| medium.peek(SUPERBLOCK_OFFSET + 11, 1)[0] == 0x80).collect()
}

#[test]
fn a_flush_is_one_durable_write_on_one_member_more_than_can_be_lost() {
    let mut lab = logging(Level::Raid6, 6);
    lab.write_and_flush(0..BLOCK);
    let commands = |lab: &Lab| -> Vec<_> {
        let counters = lab.status().members.into_iter().map(|member| member.counters);
        counters.map(|it| it.reads + it.writes + it.flushes).collect()
    };
    let before = commands(&lab);
    (1..4).for_each(|n| lab.write(n * CHUNK..n * CHUNK + 100).unwrap());
    let flushes = [(); 3].map(|()| lab.array().flush());
    assert!(lab.run(futures_util::future::try_join_all(flushes)).is_ok());
    let added: Vec<_> =
        commands(&lab).iter().zip(before).map(|(now, before)| now - before).collect();
    assert_eq!(added, [1, 1, 1, 0, 0, 0]);
}

#[test]
fn flushed_writes_survive_a_crash_and_any_loss_however_the_array_is_started() {
    for (level, members) in REDUNDANT_SHAPES {
        let mut lab = logging(level, members);
        (0..5).for_each(|n| lab.write_and_flush(n * 3000..n * 3000 + 5000));
        for (lost, access) in
            (0..members).zip([Access::ReadWrite, Access::ReadOnly].into_iter().cycle())
        {
            let mut crashed = lab.copy();
            (crashed.options.commit, crashed.options.access) = (Commit::InPlace, access);
            crashed.open_without(&[lost]).unwrap();
            crashed.verify();
        }
    }
}

#[test]
fn linux_is_kept_out_until_a_pause_or_a_stop_has_drained_the_log() {
    let mut lab = logging(Level::Raid5, 3);
    lab.write_and_flush(0..BLOCK);
    let spare = lab.new_spare();
    lab.add(spare).unwrap();
    assert_eq!(keeps_linux_out(&lab), [true, true, true, false]);
    assert!(!lab.status().clean);
    lab.sleep(Duration::from_secs(6));
    assert_eq!(keeps_linux_out(&lab), [false; 4]);
    lab.write_and_flush(0..BLOCK);
    let (disk, offset) = lab.place(0, 0);
    lab.close();
    assert_eq!(keeps_linux_out(&lab), [false; 4]);
    assert_same(&lab.media[disk].peek(offset, BLOCK), &lab.model[..BLOCK], 0);
}

#[test]
fn the_log_goes_round_and_no_replay_undoes_a_write_that_went_past_it() {
    let mut lab = with_log(Lab::filled(Level::Raid5, 3, Consistency::Journal, MIB));
    (0..3).for_each(|disk| lab.slow_down(disk, Duration::from_millis(1 + disk as u64)));
    for step in 0..600 {
        let len = if step % 97 == 0 { 3 * MIB / 2 } else { lab.rng.random_range(1..40 * KIB) };
        let start = lab.rng.random_range(0..lab.model.len() - len);
        lab.write_and_flush(start..start + len);
        if step % 7 == 0 {
            let mut crashed = lab.copy();
            crashed.open_without(&[step % 3]).unwrap();
            crashed.verify();
        }
    }
}

#[test]
fn a_rebuilt_member_is_given_the_entries_from_before_its_time() {
    let mut lab = logging(Level::Raid6, 4);
    lab.fail(0);
    lab.write_and_flush(0..BLOCK);
    let spare = lab.new_spare();
    lab.add(spare).unwrap();
    lab.settle();
    lab.crash();
    lab.open_without(&[0, 1, 2]).unwrap();
    lab.verify();
}

#[test]
fn an_entry_that_is_damaged_on_every_member_is_named() {
    let mut lab = logging(Level::Raid5, 3);
    (0..3).for_each(|n| lab.write_and_flush(n * BLOCK..n * BLOCK + 100));
    lab.crash();
    let rot = |lab: &Lab, disk, entry: u64| {
        [0, 1 << 20]
            .into_iter()
            .for_each(|half| lab.rot((disk, LOG_OFFSET + half + entry * BLOCK as u64)));
    };
    rot(&lab, 0, 1);
    rot(&lab, 1, 0);
    let mut whole = lab.copy();
    whole.open_without(&[]).unwrap();
    whole.verify();

    rot(&lab, 1, 1);
    let refusal = lab.open_without(&[]).unwrap_err();
    assert!(
        matches!(&refusal, OpenError::NeedsForce(risks) if risks[..] == [Risk::DamagedLog]),
        "{refusal}"
    );
    lab.options.assembly = Assembly::Forced;
    lab.open_without(&[]).unwrap();
    lab.read(0..BLOCK).unwrap();
}

#[test]
fn a_logged_write_is_never_dropped_for_want_of_room() {
    for room in [Room::Ample, Room::Unknown] {
        let options =
            Lab::create_options(Geometry::new(Level::Raid1, 2, CHUNK as u64), Consistency::Journal);
        let mut lab = with_log(Lab::blank(&options, MIB, 1));
        lab.quirks[0].lock().room = Some(room);
        lab.write_and_flush(0..BLOCK);
        lab.write_and_flush(CHUNK..CHUNK + BLOCK);
        // Unless it has been reserved, the warning comes too late.
        lab.quirks[0].lock().room = (room == Room::Unknown).then_some(room);
        lab.disks[0].inject(Fault::NoSpace);
        lab.sleep(Duration::from_secs(60));
        lab.verify();
        let outcome = lab.write(0..BLOCK).and_then(|()| lab.flush());
        assert_eq!(outcome, if room == Room::Unknown { Ok(()) } else { Err(IoError::NoSpace) });
        lab.crash();
        lab.open_without(&[]).unwrap();
        lab.read(BLOCK..lab.model.len()).unwrap();
    }
}

#[test]
fn a_write_that_does_not_fit_takes_neither_the_logged_one_under_it_nor_the_array_with_it() {
    let options =
        Lab::create_options(Geometry::new(Level::Raid1, 2, CHUNK as u64), Consistency::Journal);
    let mut lab = with_log(Lab::blank(&options, MIB, 1));
    lab.quirks[0].lock().room = Some(Room::Unknown);
    // The superblocks, bitmap and stamps get their room.
    lab.write_and_flush(8 * BLOCK..9 * BLOCK);
    lab.sleep(Duration::from_secs(6));
    lab.write_and_flush(BLOCK..2 * BLOCK);
    lab.disks[0].inject(Fault::NoSpace);
    lab.write(0..4 * BLOCK).unwrap();
    lab.sleep(Duration::from_secs(60));
    assert_eq!(lab.flush(), Err(IoError::NoSpace));
    lab.read(BLOCK..2 * BLOCK).unwrap();
    lab.write_and_flush(BLOCK..2 * BLOCK);
    lab.close();
}

#[test]
fn a_logged_block_is_stored_even_if_its_neighbour_has_nowhere_to_go() {
    let mut lab = logging(Level::Raid5, 4);
    // In this stripe the first unit is on the last role, which holds no log.
    let [missing, healthy] = [0, 1].map(|unit| lab.unit_range(1, unit));
    lab.fail(lab.place(1, 0).0);
    lab.make_unreadable(lab.place(1, 2));
    lab.write_and_flush(missing.start..healthy.end);
    lab.sleep(Duration::from_secs(60));
    lab.read(healthy).unwrap();
    assert_eq!(lab.read(missing), Err(IoError::Unrecoverable));
}

//! A scrub's place, its list of damage, and the cap on background work.

use std::num::NonZero;
use std::time::Duration;

use futures_channel::oneshot;
use raidcore::array::{Consistency, DamagedPart, ManageError, Remedy, ScrubMode, ScrubReport};
use raidcore::layout::Level;

use crate::lab::*;

const SECOND: Duration = Duration::from_secs(1);
/// A member takes 16 s at [`RATE`].
const MEMBER_BYTES: usize = MIB;
const RATE: Option<NonZero<u64>> = NonZero::new(64 * KIB as u64);

type Awaited = oneshot::Receiver<Result<ScrubReport, ManageError>>;

/// A capped scrub that has run for 9 s, with damage behind it and ahead of it.
fn half_scrubbed(consistency: Consistency) -> (Lab, Awaited) {
    let mut lab = Lab::filled(Level::Raid6, 4, consistency, MEMBER_BYTES);
    // Otherwise a replay of the journal would heal the damage.
    lab.reopen_without(&[]);
    lab.rot(lab.place(0, 0));
    lab.rot(lab.place(lab.array().layout().stripes() - 1, 1));
    lab.array().set_sync_rate(RATE);
    let (array, (sender, awaited)) = (lab.array().clone(), oneshot::channel());
    let scrub = async move { drop(sender.send(array.scrub(ScrubMode::Check).await)) };
    lab.simulation.runtime().spawn(scrub);
    lab.sleep(9 * SECOND);
    (lab, awaited)
}

fn bytes_read(lab: &Lab) -> u64 {
    lab.member(0).counters.read_bytes
}

#[test]
fn a_scrub_goes_on_from_its_place_after_a_stop_or_a_crash() {
    for consistency in [Consistency::Journal, Consistency::Bitmap] {
        for end in [Lab::close, Lab::crash] {
            let (mut lab, _awaited) = half_scrubbed(consistency);
            end(&mut lab);
            lab.open_without(&[]).unwrap();
            lab.settle();
            let place = lab.status().unfinished_scrub.unwrap();
            assert!(!place.paused && place.done_bytes >= place.total_bytes / 2, "{place:?}");
            let before = bytes_read(&lab);
            assert_eq!(lab.run(lab.array().resume_scrub()).unwrap().mismatches, 2);
            assert!(bytes_read(&lab) - before < MEMBER_BYTES as u64 * 3 / 4);
            lab.reopen_without(&[]);
            assert_eq!(lab.status().unfinished_scrub, None);
            assert_eq!(lab.array().damage().damage.len(), 2);
        }
    }
}

#[test]
fn a_pause_and_a_cancellation_outlive_a_crash() {
    let (mut lab, awaited) = half_scrubbed(Consistency::Journal);
    lab.run(lab.array().pause_scrub()).unwrap();
    assert!(matches!(lab.run(awaited).unwrap(), Err(ManageError::ScrubPaused)));
    let before = bytes_read(&lab);
    lab.sleep(60 * SECOND);
    assert_eq!(bytes_read(&lab), before);
    lab.crash();
    lab.open_without(&[]).unwrap();
    assert!(lab.status().unfinished_scrub.unwrap().paused);

    lab.run(lab.array().cancel_scrub()).unwrap();
    lab.crash();
    lab.open_without(&[]).unwrap();
    assert!(matches!(lab.run(lab.array().resume_scrub()), Err(ManageError::NoScrub)));
    assert!(matches!(lab.run(lab.array().pause_scrub()), Err(ManageError::NoScrub)));
    assert_eq!(lab.status().last_scrub, None);
}

#[test]
fn the_cap_holds_for_scrubs_and_rebuilds_and_can_be_lifted_meanwhile() {
    let (mut lab, awaited) = half_scrubbed(Consistency::Journal);
    let (_, rest) = lab.timed(|| lab.run(awaited).unwrap().unwrap());
    assert!((6 * SECOND..8 * SECOND).contains(&rest), "{rest:?}");

    lab.scrub(ScrubMode::Repair);
    lab.fail(1);
    let spare = lab.new_spare();
    lab.add(spare).unwrap();
    lab.sleep(4 * SECOND);
    let rebuilt_bytes = lab.member(spare).rebuilt_bytes.unwrap() as usize;
    assert!((192 * KIB..=320 * KIB).contains(&rebuilt_bytes), "{rebuilt_bytes}");
    lab.array().set_sync_rate(None);
    assert!(lab.timed(|| lab.settle()).1 < 2 * SECOND);
    lab.verify();
}

#[test]
fn damage_is_listed_as_ranges_of_the_array() {
    let lab = Lab::filled(Level::Raid5, 3, Consistency::Journal, 64 * KIB);
    let (disk, offset) = lab.place(1, 1);
    lab.rot((disk, offset));
    lab.rot((disk, offset + BLOCK as u64));
    lab.rot(lab.place(2, 2));
    for (mode, remedy) in
        [(ScrubMode::Check, Remedy::Repairable), (ScrubMode::Repair, Remedy::Repaired)]
    {
        lab.scrub(mode);
        let found = lab.array().damage().damage;
        assert!(found.iter().all(|damage| damage.remedy == remedy));
        assert_eq!(found[0].member, Some(name(disk)));
        let places = found.iter().map(|it| (it.offset_bytes as usize, it.length_bytes, it.part));
        let expected = [
            (lab.unit_range(1, 1).start, 2 * BLOCK as u64, DamagedPart::Data),
            (lab.unit_range(2, 0).start, BLOCK as u64, DamagedPart::Parity),
            (lab.unit_range(2, 1).start, BLOCK as u64, DamagedPart::Parity),
        ];
        assert_eq!(places.collect::<Vec<_>>(), expected);
    }
    lab.scrub(ScrubMode::Check);
    assert_eq!(lab.array().damage().damage, []);
}

#[test]
fn lost_blocks_are_forgotten_once_a_scrub_finds_none() {
    let mut lab = Lab::filled(Level::Raid5, 3, Consistency::Journal, 64 * KIB);
    lab.rot(lab.place(0, 0));
    lab.rot(lab.place(0, 2));
    lab.read(0..BLOCK).unwrap_err();
    lab.scrub(ScrubMode::Repair);
    assert!(lab.status().lost_blocks_since_scrub > 0);
    lab.write_and_flush(0..2 * CHUNK);
    lab.scrub(ScrubMode::Check);
    assert_eq!(lab.status().lost_blocks_since_scrub, 0);
}

//! Creating arrays, and deciding which disks to start one from.

use std::time::Duration;

use raidcore::array::{
    Access, Assembly, Consistency, CreateError, Existing, Health, IoError, ManageError,
    MemberError, MemberState, OpenError, Risk, ScrubMode,
};
use raidcore::disk::Provision;
use raidcore::layout::{Geometry, Level};
use raidcore::{Array, ArrayOffset, Disk};
use rand::Rng;

use crate::lab::*;

/// Fails unless opening is refused without a write, and returns the error.
#[track_caller]
fn refusal(lab: &mut Lab, absent: &[usize]) -> OpenError {
    let before = lab.fingerprint();
    let error = lab.open_without(absent).unwrap_err();
    assert_eq!(lab.fingerprint(), before, "{error}");
    error
}

#[test]
fn mirror_halves_that_both_took_writes_are_refused_whatever_their_event_counts() {
    for consistency in CONSISTENCIES {
        for sessions in [[1, 1], [1, 4], [4, 1]] {
            let mut lab = Lab::filled(Level::Raid1, 2, consistency, 64 * KIB);
            for (absent, count) in sessions.into_iter().enumerate() {
                for _ in 0..count {
                    lab.reopen_without(&[absent]);
                    lab.write_and_flush(0..BLOCK);
                }
            }
            lab.close();
            let error = refusal(&mut lab, &[]);
            assert!(matches!(error, OpenError::SplitBrain(..)), "{error}");
            assert!(error.to_string().contains("disk0") && error.to_string().contains("disk1"));
        }
    }
}

#[test]
fn a_cut_after_any_step_of_a_metadata_update_leaves_an_array_that_starts() {
    for_each_redundant_array(64 * KIB, |mut lab| {
        let spare = lab.new_spare();
        lab.reopen_without(&[spare]);
        (0..=spare)
            .for_each(|disk| lab.slow_down(disk, Duration::from_millis(1 + 3 * disk as u64)));
        let work = async {
            lab.array().fail(&name(1)).await.unwrap();
            lab.array().add(lab.disks[spare].clone(), Existing::Refuse).await.unwrap();
            lab.array().settled().await;
            lab.array().close().await.unwrap();
        };
        let (mut copies, mut seen) = (Vec::new(), 0);
        let step = || {
            let revision = lab.disks.iter().map(|disk| disk.revision()).sum();
            if std::mem::replace(&mut seen, revision) != revision {
                copies.push(lab.copy());
            }
        };
        lab.simulation.watch(work, step).unwrap();
        assert!(copies.len() > 10);
        for mut copy in copies {
            copy.open_without(&[]).unwrap();
            copy.verify();
        }
    });
}

#[test]
fn a_stale_member_is_explained_and_never_read() {
    for_each_redundant_array(64 * KIB, |mut lab| {
        lab.reopen_without(&[0]);
        lab.write_and_flush(0..lab.model.len());
        lab.reopen_without(&[]);
        lab.verify();
        let member = lab.member(0);
        assert_eq!((member.state, member.counters.reads), (MemberState::Stale, 0));
        assert!(member.reason.is_some());
        assert_eq!(lab.status().health, Health::Degraded);
    });
}

#[test]
fn members_come_in_any_order_and_foreign_disks_are_left_alone() {
    let mut lab = Lab::filled(Level::Raid5, 4, Consistency::Journal, 64 * KIB);
    lab.close();
    let mut options =
        Lab::create_options(Geometry::new(Level::Raid1, 1, 4096), Consistency::Bitmap);
    options.uuid = uuid::Uuid::from_u128(99);
    let [other_array, file_system] = [(); 2].map(|()| lab.new_spare());
    let runtime = lab.simulation.runtime();
    lab.run(Array::create(&[lab.disks[other_array].clone()], &options, &runtime)).unwrap();
    lab.media[file_system].poke(0, b"XFSB");
    let before = lab.fingerprint();

    lab.open([other_array, 3, file_system, 0, 2].map(|disk| lab.disks[disk].clone() as _).into())
        .unwrap();
    lab.write_and_flush(5..9 * BLOCK);
    lab.settle();
    lab.verify();
    for disk in [other_array, file_system] {
        assert_eq!(lab.member(disk).state, MemberState::Foreign);
        assert!(matches!(lab.add(disk), Err(ManageError::Member(MemberError::InUse { .. }))));
        assert_eq!(lab.fingerprint()[disk], before[disk]);
    }
}

#[test]
fn a_copy_of_a_member_and_too_few_members_are_refused() {
    let mut lab = Lab::filled(Level::Raid5, 3, Consistency::Journal, 64 * KIB);
    lab.close();
    let copy = lab.attach(lab.media[1].snapshot().with_info(|info| info.name = "copy".into()));
    assert!(matches!(refusal(&mut lab, &[]), OpenError::Duplicate(..)));
    assert!(matches!(refusal(&mut lab, &[0, 1, copy]), OpenError::TooFewMembers { .. }));
}

#[test]
fn create_names_what_it_would_destroy_and_changes_no_member() {
    let options = Lab::create_options(Geometry::new(Level::Raid5, 3, 4096), Consistency::Journal);
    let mut old = Lab::filled(Level::Raid1, 2, Consistency::Bitmap, 64 * KIB);
    old.close();
    let superblock = old.media[0].peek(SUPERBLOCK_OFFSET, BLOCK);
    for (offset, bytes, word) in [
        (SUPERBLOCK_OFFSET, &superblock[..], "md"),
        (0x438, b"\x53\xef\x01\x00", "ext4"),
        (510, b"\x55\xaa", "partition table"),
        ((8 << 20) - 512, b"EFI PART", "GPT"),
        (0, b"LUKS\xba\xbe", "LUKS"),
    ] {
        let mut lab = Lab::without_disks(1);
        (0..3).for_each(|_| _ = lab.new_disk(8 << 20));
        lab.media[2].poke(offset, bytes);
        let (before, runtime) = (lab.fingerprint(), lab.simulation.runtime());
        let error = lab.run(Array::create(&lab.all_disks(), &options, &runtime)).unwrap_err();
        assert!(matches!(error, CreateError::Member(MemberError::InUse { .. })), "{error}");
        assert!(error.to_string().contains("disk2") && error.to_string().contains(word), "{error}");
        assert_eq!(lab.fingerprint(), before);
    }
}

#[test]
fn create_over_old_contents_makes_the_redundancy_right() {
    for (level, members) in REDUNDANT_SHAPES {
        for consistency in CONSISTENCIES {
            let mut lab = Lab::without_disks(1);
            let mut noise = vec![0; 5 * MIB + 256 * KIB];
            for disk in 0..members {
                lab.new_disk(noise.len() as u64);
                lab.rng.fill(&mut noise[..]);
                lab.media[disk].poke(0, &noise);
            }
            let mut options = Lab::create_options(Geometry::new(level, members, 4096), consistency);
            options.existing = Existing::Overwrite;
            lab.run(Array::create(&lab.all_disks(), &options, &lab.simulation.runtime())).unwrap();
            (0..members).for_each(|disk| lab.slow_down(disk, Duration::from_millis(5)));
            lab.open_without(&[]).unwrap();

            // A write that races the first resync must be kept, and protected in the end.
            let size = lab.array().size_bytes() as usize;
            lab.model = vec![0; size];
            lab.write(size - 5000..size).unwrap();
            lab.settle();
            lab.read(size - 5000..size).unwrap();
            lab.model =
                lab.run(lab.array().read(ArrayOffset(0), size)).unwrap().into_bytes().into();
            lab.verify_redundancy();
        }
    }
}

#[test]
fn reshapes_md_journals_and_unknown_features_are_refused_by_name() {
    for (feature, word) in
        [(0x4_u32, "reshape"), (0x200, "journal"), (0x100, "cluster"), (0x4000, "feature")]
    {
        let mut lab = Lab::filled(Level::Raid5, 3, Consistency::Bitmap, 64 * KIB);
        lab.close();
        for disk in 0..3 {
            lab.edit_superblock(disk, |block| {
                block[8..12]
                    .iter_mut()
                    .zip(feature.to_le_bytes())
                    .for_each(|(map, bit)| *map |= bit);
            });
        }
        let error = refusal(&mut lab, &[]);
        assert!(matches!(error, OpenError::Unsupported { .. }), "{error}");
        assert!(error.to_string().contains(word), "{error}");
    }
}

#[test]
fn dirty_and_degraded_under_the_bitmap_starts_only_when_forced() {
    let mut lab = Lab::filled(Level::Raid5, 3, Consistency::Bitmap, 64 * KIB);
    lab.crash();
    let OpenError::NeedsForce(risks) = refusal(&mut lab, &[1]) else { panic!("another error") };
    assert!(matches!(risks[..], [Risk::WriteHole { suspect_bytes: 1.. }]));
    let status =
        lab.run(Array::examine(&lab.disks_without(&[1]), &lab.simulation.runtime())).unwrap();
    assert_eq!(status.risks, risks);
    lab.options.assembly = Assembly::Forced;
    lab.open_without(&[1]).unwrap();
    lab.verify();
}

#[test]
fn a_stale_member_is_a_last_resort_that_is_named_first() {
    let mut lab = Lab::filled(Level::Raid5, 3, Consistency::Journal, 64 * KIB);
    lab.reopen_without(&[0]);
    lab.write_and_flush(0..CHUNK);
    lab.close();
    let OpenError::NeedsForce(risks) = refusal(&mut lab, &[1]) else { panic!("another error") };
    assert!(matches!(&risks[..], [Risk::StaleMember { path, .. }] if path == "disk0"));
    lab.options.assembly = Assembly::Forced;
    lab.open_without(&[1]).unwrap();
    // Only the stripe that it missed is at risk.
    lab.read(2 * CHUNK..lab.model.len()).unwrap();
}

#[test]
fn read_only_writes_no_byte_even_after_a_crash_or_on_damage() {
    for_each_redundant_array(64 * KIB, |mut lab| {
        let place = lab.place(0, 0);
        let is_journal = lab.status().consistency == Consistency::Journal;
        if is_journal {
            lab.crash()
        } else {
            lab.close()
        }
        lab.make_unreadable(place);
        let (before, spare) = (lab.fingerprint(), lab.new_spare());
        lab.options.access = Access::ReadOnly;
        lab.open_without(&[spare]).unwrap();
        lab.verify();
        let array = lab.array().clone();
        assert_eq!(
            lab.run(array.write_zeroes(ArrayOffset(0), 9, Provision::Keep)),
            Err(IoError::ReadOnly)
        );
        assert_eq!(lab.run(array.trim(ArrayOffset(0), 9)), Err(IoError::ReadOnly));
        assert!(lab.add(spare).is_err() && lab.run(array.scrub(ScrubMode::Repair)).is_err());
        assert_eq!(lab.scrub(ScrubMode::Check).repaired, 0);
        assert_eq!(lab.write(0..9), Err(IoError::ReadOnly));
        lab.sleep(Duration::from_secs(60));
        lab.close();
        assert_eq!(lab.fingerprint()[..spare], before);
        assert_eq!(lab.disks[spare].revision(), 0);
    });
}

#[test]
fn zeroed_superblocks_come_back_from_their_copies_on_request() {
    for_each_redundant_array(64 * KIB, |mut lab| {
        lab.close();
        lab.media.iter().for_each(|medium| drop(medium.zero(0, MIB as u64, Provision::Release)));
        assert!(matches!(refusal(&mut lab, &[]), OpenError::NoMembers(_)));
        for disk in lab.all_disks() {
            assert!(lab.run(Array::restore_superblock(&disk)).unwrap());
            assert!(!lab.run(Array::restore_superblock(&disk)).unwrap());
        }
        lab.open_without(&[]).unwrap();
        lab.verify_redundancy();
    });
}

#[test]
fn what_linux_wrote_after_our_crash_is_neither_replayed_over_nor_healed() {
    for (level, members) in [(Level::Raid1, 2), (Level::Raid5, 3), (Level::Raid10, 4)] {
        let mut lab = Lab::filled(level, members, Consistency::Journal, 64 * KIB);
        lab.write_and_flush(0..BLOCK);
        let last_unit = lab.array().layout().units() - 1;
        let places = [lab.place(0, 0), lab.place(0, last_unit)];
        lab.crash();

        // Linux keeps whole seconds in `utime`, and changes a byte with its parity or copy.
        (0..members).for_each(|disk| lab.edit_superblock(disk, |block| block[197..200].fill(0)));
        places.into_iter().for_each(|place| lab.rot(place));
        lab.model[0] ^= 0x10;

        lab.open_without(&[]).unwrap();
        lab.verify();
        lab.crash();
        lab.open_without(&[]).unwrap();
        lab.verify_redundancy();
        // The checksums are back.
        lab.rot(places[0]);
        lab.verify();
    }
}

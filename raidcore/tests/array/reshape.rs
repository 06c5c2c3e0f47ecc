//! Changing an array's shape. Crashes at every point are the crash simulation's business.

use std::num::NonZero;
use std::time::Duration;

use emudisk::faults::Fault;
use raidcore::array::{
    Assembly, Commit, Consistency, Health, Hindrance, IoError, ManageError, MemberState, Reshape,
    ReshapePlan, ScrubMode, Staging,
};
use raidcore::layout::{Geometry, Level};
use rand::Rng;

use crate::lab::*;

fn change(level: Option<Level>, chunk_bytes: Option<usize>) -> Reshape {
    let mut request = Reshape::default();
    (request.level, request.chunk_bytes) = (level, chunk_bytes.map(|bytes| bytes as u64));
    request
}

impl Lab {
    /// Like [`filled`](Self::filled), with the room that large members have before their data.
    fn roomy(level: Level, members: usize, member_bytes: usize) -> Self {
        let mut options =
            Self::create_options(Geometry::new(level, members, CHUNK as u64), Consistency::Journal);
        options.room_mib = Some(8);
        let mut lab = Self::blank(&options, member_bytes + 16 * MIB, 1);
        lab.write_and_flush(0..lab.model.len());
        lab
    }

    /// Like an array of Linux's with its data at the start of the bad block logs' end.
    fn with_no_room(members: usize) -> Self {
        const OFFSET: u64 = (4 << 20) + 8192;
        let mut lab = Self::stopped(Level::Raid5, members, MIB);
        let from = lab.data_offset();
        for disk in 0..members {
            lab.media[disk].poke(OFFSET, &lab.media[disk].peek(from, MIB));
            lab.edit_superblock(disk, |block| {
                block[128..136].copy_from_slice(&(OFFSET / 512).to_le_bytes())
            });
        }
        lab.open_without(&[]).unwrap();
        lab
    }

    fn reshape(&mut self, added: usize, mut request: Reshape) -> Result<ReshapePlan, ManageError> {
        let first = self.disks.len();
        (0..added).for_each(|_| _ = self.new_spare());
        request.disks = self.all_disks().split_off(first);
        self.run(self.array().reshape(request))
    }

    fn cap_at(&self, bytes_per_second: usize) {
        self.array().set_sync_rate(NonZero::new(bytes_per_second as u64));
    }

    fn moved_share(&self) -> f64 {
        self.status().reshape.map_or(1.0, |it| it.moved_bytes as f64 / it.total_bytes as f64)
    }

    fn await_share(&self, share: f64) {
        while self.moved_share() < share {
            self.sleep(Duration::from_millis(20));
        }
        assert!(self.status().reshape.is_some(), "it has run past {share}");
    }

    /// Waits for the end, after which the new room must read as zeros.
    fn finish_reshape(&mut self) {
        self.cap_at(0);
        self.settle();
        assert_eq!(self.status().reshape, None);
        self.model.resize(self.array().size_bytes() as usize, 0);
        self.verify();
    }

    fn write_anywhere(&mut self) {
        let start = self.rng.random_range(0..self.model.len());
        let end = self.model.len().min(start + self.rng.random_range(1..200 * KIB));
        self.write_and_flush(start..end);
    }

    fn checksum_errors(&self) -> u64 {
        self.status().members.iter().map(|member| member.counters.checksum_errors).sum()
    }
}

#[test]
fn every_change_keeps_the_data_under_writes_and_restarts() {
    use Level::*;
    let changes = [
        (Raid0, 2, 1, None, None),
        (Raid0, 3, 0, None, Some(4 * CHUNK)),
        (Raid1, 2, 1, Some(Raid5), None),
        (Raid1, 3, 0, Some(Raid5), Some(CHUNK)),
        (Raid4, 3, 1, None, None),
        (Raid5, 3, 2, None, Some(CHUNK / 4)),
        (Raid5, 4, 0, None, Some(4 * CHUNK)),
        (Raid5, 3, 1, Some(Raid6), None),
        (Raid6, 4, 1, None, None),
        (Raid10, 2, 1, None, None),
        (Raid10, 3, 0, None, Some(2 * CHUNK)),
    ];
    for (level, members, added, to_level, chunk_bytes) in changes {
        for consistency in CONSISTENCIES {
            let mut lab = Lab::filled(level, members, consistency, MIB);
            let size_bytes = lab.array().size_bytes();
            lab.options.sync_bytes_per_second = NonZero::new(256 << 10);
            lab.reopen_without(&[]);
            let plan = lab.reshape(added, change(to_level, chunk_bytes)).unwrap();
            for share in [0.1, 0.3] {
                lab.await_share(share);
                (0..5).for_each(|_| lab.write_anywhere());
                let status = lab.status();
                assert_eq!((status.size_bytes, status.health), (size_bytes, Health::Healthy));
                assert_eq!(status.reshape.map(|it| it.to), Some(plan.to));
                lab.verify();
                lab.reopen_without(&[]);
            }
            lab.finish_reshape();
            let status = lab.status();
            let expected = (to_level.unwrap_or(level), members + added, plan.to.size_bytes);
            assert_eq!((status.level, status.raid_disks, status.size_bytes), expected);
            lab.write_anywhere();
            if level != Raid0 {
                assert_eq!(status.consistency, consistency);
                lab.verify_redundancy();
            }
        }
    }
}

#[test]
fn checksums_follow_the_data_into_the_room_before_it_until_that_is_used_up() {
    // Several pages of checksums, so that the new table lands on the old.
    let mut lab = Lab::roomy(Level::Raid5, 3, 13 * MIB);
    let mut stagings = Vec::new();
    for (added, chunks) in [(0, 4), (0, 1), (1, 1), (0, 2), (0, 8)] {
        let offset = lab.data_offset();
        lab.options.sync_bytes_per_second = NonZero::new(16 << 20);
        lab.reopen_without(&[]);
        let plan = lab.reshape(added, change(None, Some(chunks * CHUNK))).unwrap();
        for share in [0.2, 0.5] {
            lab.await_share(share);
            lab.cap_at(1);
            (0..5).for_each(|_| lab.write_anywhere());
            lab.crash();
            lab.reading(Assembly::Safe, &[1]).unwrap().verify();
            let whole = lab.reading(Assembly::Safe, &[]).unwrap();
            whole.verify();
            assert_eq!(whole.checksum_errors(), 0);
            lab.open_without(&[]).unwrap();
        }
        lab.finish_reshape();
        assert_eq!((lab.checksum_errors(), lab.scrub(ScrubMode::Check).mismatches), (0, 0));
        assert_eq!(lab.data_offset() < offset, plan.staging == Staging::Headroom);
        stagings.push(plan.staging);
    }
    assert_eq!(stagings, [[Staging::Headroom; 4].as_slice(), &[Staging::EveryWindow]].concat());
    lab.rot(lab.place(40, 1));
    lab.verify();
    assert_eq!(lab.status().counters.healed_blocks, 1);
}

#[test]
fn rot_is_healed_on_the_way_and_not_copied() {
    let mut lab = Lab::filled(Level::Raid5, 3, Consistency::Journal, MIB);
    [3, 40].into_iter().for_each(|stripe| lab.rot(lab.place(stripe, 1)));
    lab.reshape(1, Reshape::default()).unwrap();
    lab.finish_reshape();
    lab.verify_redundancy();
}

#[test]
fn a_lost_block_stays_lost_until_it_is_written() {
    for (added, chunk_bytes) in [(1, None), (0, Some(2 * CHUNK))] {
        let mut lab = Lab::filled(Level::Raid5, 3, Consistency::Journal, 256 * KIB);
        let lost = lab.unit_range(10, 0).start..lab.unit_range(10, 0).start + BLOCK;
        [0, 2].into_iter().for_each(|unit| lab.rot(lab.place(10, unit)));
        // The members take each update one after the other.
        (0..3).for_each(|disk| lab.slow_down(disk, Duration::from_millis(1 + disk as u64)));
        lab.reshape(added, change(None, chunk_bytes)).unwrap();
        while lab.status().reshape.is_some() {
            for cut in [lab.copy_open(), lab.reading(Assembly::Safe, &[]).unwrap()] {
                assert_eq!(cut.read(lost.clone()), Err(IoError::Unrecoverable));
                cut.read(0..lost.start).unwrap();
            }
            lab.sleep(Duration::from_micros(900));
        }
        lab.settle();
        lab.reopen_without(&[]);
        assert_eq!(
            (lab.status().reshape, lab.read(lost.clone())),
            (None, Err(IoError::Unrecoverable))
        );
        lab.read(0..lost.start).unwrap();
        lab.read(lost.end..lab.model.len()).unwrap();
        lab.write_and_flush(lost);
        lab.verify();
    }
}

#[test]
fn a_raid0_forgets_for_good_that_a_rewritten_block_was_lost() {
    let mut lab = Lab::filled(Level::Raid0, 2, Consistency::Bitmap, 256 * KIB);
    let lost = lab.unit_range(3, 0).start..lab.unit_range(3, 0).start + BLOCK;
    lab.make_unreadable(lab.place(3, 0));
    lab.reshape(1, Reshape::default()).unwrap();
    lab.settle();
    lab.reopen_without(&[]);
    assert_eq!(lab.read(lost.clone()), Err(IoError::Unrecoverable));
    (0..3).for_each(|disk| lab.slow_down(disk, Duration::from_millis(1 + disk as u64)));
    lab.write_and_flush(lost);
    lab.crash();
    lab.open_without(&[]).unwrap();
    lab.verify();
}

#[test]
fn a_lost_block_that_no_list_can_take_holds_it_up_and_costs_no_member() {
    const BAD_LOG: std::ops::Range<usize> = 186..192;
    for (added, chunk_bytes) in [(1, None), (0, Some(2 * CHUNK))] {
        let mut lab = Lab::filled(Level::Raid5, 3, Consistency::Journal, 256 * KIB);
        lab.close();
        (0..3).for_each(|disk| lab.edit_superblock(disk, |block| block[BAD_LOG].fill(0)));
        lab.open_without(&[]).unwrap();
        lab.settle();
        let stripe = lab.unit_range(10, 0).start..lab.unit_range(10, 1).end;
        [0, 2].into_iter().for_each(|unit| lab.make_unreadable(lab.place(10, unit)));
        lab.reshape(added, change(None, chunk_bytes)).unwrap();
        for _ in 0..2 {
            lab.sleep(Duration::from_secs(30));
            let status = lab.status();
            let hindrance = status.reshape.unwrap().hindrance;
            assert_eq!((status.health, hindrance), (Health::Healthy, Some(Hindrance::Unreadable)));
            lab.reopen_without(&[]);
        }
        lab.write_and_flush(stripe);
        lab.sleep(Duration::from_secs(60));
        assert_eq!(lab.status().reshape, None);
        lab.finish_reshape();
        lab.verify_redundancy();
    }
}

#[test]
fn a_window_of_one_large_chunk_goes_through_the_slots() {
    let geometry = Geometry::new(Level::Raid5, 3, CHUNK as u64);
    let mut options = Lab::create_options(geometry, Consistency::Journal);
    options.journal_bytes = Some(40 * MIB as u64);
    let mut lab = Lab::blank(&options, 104 * MIB, 1);
    lab.write_and_flush(MIB..3 * MIB);
    let plan = lab.reshape(0, change(None, Some(32 * MIB))).unwrap();
    assert_eq!(plan.staging, Staging::EveryWindow);
    lab.finish_reshape();
}

#[test]
fn it_goes_on_degraded_and_a_spare_takes_over_at_the_end() {
    for consistency in CONSISTENCIES {
        let mut lab = Lab::filled(Level::Raid5, 3, consistency, MIB);
        lab.cap_at(256 * KIB);
        lab.reshape(1, Reshape::default()).unwrap();
        lab.await_share(0.3);
        lab.fail(1);
        lab.await_share(0.5);
        lab.add(1).unwrap();
        assert_eq!(
            lab.member(1).state,
            MemberState::Spare,
            "the bitmap does not tell what has moved"
        );
        lab.finish_reshape();
        lab.verify_redundancy();
    }
}

#[test]
fn moving_data_opens_no_write_hole_under_the_bitmap() {
    let mut lab = Lab::filled(Level::Raid5, 3, Consistency::Bitmap, MIB);
    lab.cap_at(256 * KIB);
    lab.reshape(1, Reshape::default()).unwrap();
    lab.await_share(0.3);
    lab.crash();
    lab.open_without(&[0]).unwrap();
    lab.finish_reshape();
}

#[test]
fn the_cap_is_obeyed_and_what_was_never_written_is_skipped() {
    let mut lab = Lab::filled(Level::Raid5, 3, Consistency::Journal, 2 * MIB);
    lab.cap_at(256 * KIB);
    lab.reshape(0, change(None, Some(2 * CHUNK))).unwrap();
    let (_, took) = lab.timed(|| lab.settle());
    assert!((7.5..9.0).contains(&took.as_secs_f64()), "{took:?}");

    for added in [0, 1] {
        let options =
            Lab::create_options(Geometry::new(Level::Raid5, 3, CHUNK as u64), Consistency::Journal);
        let mut lab = Lab::blank(&options, 60 * MIB, 1);
        lab.write_and_flush(70 * MIB..70 * MIB + 100);
        lab.reshape(added, change(None, Some(2 * CHUNK))).unwrap();
        lab.finish_reshape();
        let stored_bytes: usize = lab.media[0].contents().iter().map(|(_, page)| page.len()).sum();
        assert!(stored_bytes < MIB, "{stored_bytes}");
    }
}

#[test]
fn a_full_file_system_only_holds_it_up() {
    let mut lab = Lab::filled(Level::Raid5, 3, Consistency::Journal, MIB);
    lab.cap_at(256 * KIB);
    lab.reshape(1, Reshape::default()).unwrap();
    lab.await_share(0.3);
    lab.disks[3].inject(Fault::NoSpace);
    lab.sleep(Duration::from_secs(5));
    assert_eq!(lab.status().reshape.unwrap().hindrance, Some(Hindrance::NoSpace));
    lab.verify();
    lab.disks[3].inject(Fault::Clear);
    lab.finish_reshape();
    lab.verify_redundancy();
}

#[test]
fn a_mirror_gets_more_copies_and_fewer() {
    let mut lab = Lab::filled(Level::Raid1, 2, Consistency::Journal, MIB);
    lab.reshape(2, Reshape::default()).unwrap();
    lab.verify_redundancy();
    lab.fail(0);
    let mut request = Reshape::default();
    request.copies = Some(2);
    assert_eq!(lab.reshape(0, request).unwrap().leaving, [name(3)]);
    assert_eq!((lab.status().raid_disks, lab.status().health), (2, Health::Healthy));
    lab.write_anywhere();
    lab.verify_redundancy();
    assert!(lab.copy().open_without(&[0, 1, 2]).is_err(), "the copy that left is retired");
}

#[test]
fn members_are_rounded_up_to_whole_chunks_where_they_have_the_room() {
    let mut lab = Lab::filled(Level::Raid5, 3, Consistency::Journal, MIB - CHUNK);
    let refusal = lab.reshape(0, change(None, Some(4 * CHUNK))).unwrap_err().to_string();
    assert!(refusal.contains("at most 16K"), "{refusal}");
    lab.close();
    let mut larger = Lab::without_disks(1);
    for medium in &lab.media {
        larger.attach(medium.snapshot().with_info(|info| info.size_bytes += CHUNK as u64));
    }
    larger.model = lab.model;
    larger.open_without(&[]).unwrap();
    larger.reshape(0, change(None, Some(4 * CHUNK))).unwrap();
    larger.finish_reshape();
    larger.verify_redundancy();
}

#[test]
fn the_commit_log_rests_meanwhile() {
    let mut lab = Lab::filled(Level::Raid5, 3, Consistency::Journal, MIB);
    lab.options.commit = Commit::Log;
    lab.reopen_without(&[]);
    lab.cap_at(256 * KIB);
    lab.write_anywhere();
    lab.reshape(1, Reshape::default()).unwrap();
    assert_eq!(lab.status().commit, Some(Commit::InPlace));
    lab.finish_reshape();
    assert_eq!(lab.status().commit, Some(Commit::Log));
}

#[test]
fn with_no_room_only_a_new_disk_can_keep_the_first_windows_and_that_must_be_accepted() {
    let mut lab = Lab::with_no_room(3);
    let refusal = lab.reshape(0, change(None, Some(2 * CHUNK))).unwrap_err().to_string();
    assert!(refusal.contains("32 KiB free"), "{refusal}");
    assert!(
        lab.copy_open().reshape(1, Reshape::default()).unwrap_err().to_string().contains("--force")
    );
    let mut request = Reshape::default();
    request.may_stage_on_new_disk = true;
    (0..3).for_each(|disk| lab.slow_down(disk, Duration::from_millis(1)));
    assert_eq!(lab.reshape(1, request).unwrap().staging, Staging::NewDisk);
    while lab.moved_share() < 0.1 {
        lab.reading(Assembly::Safe, &[0]).unwrap().verify();
        lab.copy_open().finish_reshape();
        lab.sleep(Duration::from_micros(700));
    }
    lab.finish_reshape();
    lab.verify_redundancy();
}

impl Lab {
    /// What a power cut would leave, started.
    fn copy_open(&self) -> Self {
        let mut copy = self.copy();
        copy.open_without(&[]).unwrap();
        copy
    }
}

#[test]
fn a_refusal_names_its_cause_and_changes_nothing() {
    let mut copies = Reshape::default();
    copies.copies = Some(2);
    let refusals = [
        (Level::Raid5, Reshape::default(), "has that shape already"),
        (Level::Raid5, change(Some(Level::Raid6), None), "needs one more disk"),
        (Level::Raid5, change(Some(Level::Raid10), None), "cannot become RAID 10"),
        (Level::Raid5, change(None, Some(3000)), "power of two"),
        (Level::Raid5, change(None, Some(0)), "power of two"),
        (Level::Raid5, change(None, Some(4 * MIB)), "4096 KiB free"),
        (Level::Raid5, change(None, Some(usize::MAX / 2 + 1)), "power of two"),
        (Level::Raid5, copies, "only a RAID 1"),
        (Level::Raid1, change(None, Some(CHUNK)), "has no chunk"),
    ];
    for (level, request, words) in refusals {
        let mut lab = Lab::filled(level, 3, Consistency::Journal, 4 * MIB);
        let before = lab.fingerprint();
        let refusal = lab.reshape(0, request).unwrap_err().to_string();
        assert!(refusal.contains(words), "{refusal}");
        assert_eq!(lab.fingerprint(), before);
    }

    let mut lab = Lab::filled(Level::Raid5, 3, Consistency::Journal, MIB);
    let (good, small) = (lab.new_spare(), lab.new_disk(5 << 20));
    let (before, mut request) = (lab.fingerprint(), Reshape::default());
    request.disks = lab.all_disks()[good..=small].to_vec();
    assert!(matches!(lab.run(lab.array().reshape(request)), Err(ManageError::Member(_))));
    assert_eq!(lab.fingerprint(), before);
    lab.cap_at(1);
    lab.reshape(1, Reshape::default()).unwrap();
    assert!(matches!(lab.reshape(0, change(None, Some(BLOCK))), Err(ManageError::Reshaping)));
    assert!(matches!(lab.run(lab.array().scrub(ScrubMode::Check)), Err(ManageError::Reshaping)));
    assert!(matches!(lab.run(lab.array().grow()), Err(ManageError::Reshaping)));
}

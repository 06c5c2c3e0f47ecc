//! Arrays of the kinds that only Linux makes, forged from ours. `tests/guest` has the real ones.

use bytes::Bytes;
use raidcore::array::{
    Access, Assembly, Consistency, DoubtKind, Health, IoError, MemberState, OpenError, Risk,
    ScrubMode,
};
use raidcore::disk::Durability;
use raidcore::layout::{Geometry, Level, ZoneOrder};
use raidcore::{Array, ArrayOffset, Disk};

use crate::forgery::superblock_0_90;
use crate::lab::{BLOCK, CHUNK, KIB, Lab, MIB, SUPERBLOCK_OFFSET};

const BITMAP_OFFSET: u64 = 8192;

/// Where fields lie in a version 1 superblock.
pub(crate) mod at {
    pub(crate) const FEATURES: usize = 8;
    pub(crate) const LEVEL: usize = 72;
    pub(crate) const LAYOUT: usize = 76;
    pub(crate) const CHUNK_SECTORS: usize = 88;
    pub(crate) const RAID_DISKS: usize = 92;
    pub(crate) const NEW_LEVEL: usize = 100;
    pub(crate) const RESHAPE_POSITION: usize = 104;
    pub(crate) const NEW_LAYOUT: usize = 116;
    pub(crate) const NEW_CHUNK_SECTORS: usize = 120;
    pub(crate) const DATA_SECTORS: usize = 136;
    pub(crate) const REBUILT_SECTORS: usize = 152;
    pub(crate) const DEVICE_FLAGS: usize = 184;
    pub(crate) const BAD_LOG_OFFSET: usize = 188;
    pub(crate) const EVENTS: usize = 200;
    pub(crate) const ROLES: usize = 256;
}

impl Lab {
    pub(crate) fn field(&self, disk: usize, at: usize) -> u32 {
        let bytes = self.media[disk].peek(SUPERBLOCK_OFFSET + at as u64, 4);
        u32::from_le_bytes(bytes[..].try_into().unwrap())
    }

    pub(crate) fn set_field(&self, disk: usize, at: usize, value: u32) {
        self.edit_superblock(disk, |block| block[at..at + 4].copy_from_slice(&value.to_le_bytes()));
    }

    pub(crate) fn set_everywhere(&self, at: usize, value: u32) {
        (0..self.media.len()).for_each(|disk| self.set_field(disk, at, value));
    }

    pub(crate) fn add_feature(&self, disk: usize, feature: u32) {
        self.set_field(disk, at::FEATURES, self.field(disk, at::FEATURES) | feature);
    }

    /// A stopped array that is full of random bytes.
    pub(crate) fn stopped(level: Level, members: usize, member_bytes: usize) -> Self {
        let mut lab = Self::filled(level, members, Consistency::Bitmap, member_bytes);
        lab.close();
        lab
    }

    /// A read-only copy of the array.
    pub(crate) fn reading(&self, assembly: Assembly, absent: &[usize]) -> Result<Self, OpenError> {
        let mut copy = self.copy();
        (copy.options.access, copy.options.assembly) = (Access::ReadOnly, assembly);
        copy.open_without(absent).map(|()| copy)
    }

    /// The doubts, each as its kind, its start and its end.
    pub(crate) fn doubts(&self) -> Vec<(DoubtKind, usize, usize)> {
        let doubts = self.status().doubts.into_iter();
        let end = |offset, length| (offset + length) as usize;
        doubts
            .map(|d| (d.kind, d.offset_bytes as usize, end(d.offset_bytes, d.length_bytes)))
            .collect()
    }

    #[track_caller]
    fn assert_refuses_writing(&mut self, reason: &str) {
        let before = self.fingerprint();
        let error = self.open_without(&[]).unwrap_err().to_string();
        assert!(error.contains(reason) && error.contains("--read-only"), "{error}");
        assert_eq!(self.fingerprint(), before);
    }
}

/// A blank array, which is consistent in any layout.
fn blank_in_layout(level: Level, members: usize, layout: u32) -> Lab {
    let options =
        Lab::create_options(Geometry::new(level, members, CHUNK as u64), Consistency::Bitmap);
    let mut lab = Lab::blank(&options, 12 * CHUNK, layout.into());
    lab.close();
    lab.set_everywhere(at::LAYOUT, layout);
    lab
}

fn open_and_fill(lab: &mut Lab) {
    lab.open_without(&[]).unwrap();
    lab.model = vec![0; lab.array().size_bytes() as usize];
    lab.write_and_flush(0..lab.model.len());
}

#[test]
fn every_parity_layout_and_near_copies_are_written_degraded_and_rebuilt() {
    let raid6 = [4, 5, 8, 9, 10, 16, 17, 18, 19, 20].map(|layout| (Level::Raid6, 6, layout, 2));
    let others = [(Level::Raid5, 4, 4, 1), (Level::Raid5, 4, 5, 1), (Level::Raid10, 4, 0x103, 2)];
    for (level, members, layout, losses) in raid6.into_iter().chain(others) {
        let mut lab = blank_in_layout(level, members, layout);
        open_and_fill(&mut lab);
        assert!(lab.status().variant.is_some() && lab.status().layout.is_none());
        let write_here_and_there = |lab: &mut Lab| {
            for start in (700..lab.model.len() - CHUNK).step_by(3 * CHUNK) {
                lab.write_and_flush(start..start + CHUNK);
            }
        };
        write_here_and_there(&mut lab);
        (0..losses).for_each(|disk| lab.fail(disk));
        lab.verify();
        write_here_and_there(&mut lab);
        for _ in 0..losses {
            let spare = lab.new_spare();
            lab.add(spare).unwrap();
        }
        lab.verify_redundancy();
    }
}

#[test]
fn far_copies_are_read_but_not_written() {
    let mut lab = blank_in_layout(Level::Raid10, 2, 0x201);
    lab.model.truncate(12 * CHUNK);
    let data = lab.fresh_bytes(0..12 * CHUNK);
    for (chunk, bytes) in data.chunks(CHUNK).enumerate() {
        for copy in 0..2 {
            let row = (chunk / 2 + 6 * copy) as u64;
            lab.media[(chunk + copy) % 2].poke(lab.data_offset() + row * CHUNK as u64, bytes);
        }
    }
    lab.assert_refuses_writing("far or offset copies");
    for absent in [&[][..], &[0], &[1]] {
        let lab = lab.reading(Assembly::Safe, absent).unwrap();
        assert_eq!(lab.status().shape_name(), "RAID 10 f2");
        lab.verify();
    }
}

/// A stopped RAID 0 whose members offer these sectors.
fn unequal(sectors: [u32; 3]) -> Lab {
    let lab = blank_in_layout(Level::Raid0, 3, 0);
    sectors
        .iter()
        .enumerate()
        .for_each(|(disk, &count)| lab.set_field(disk, at::DATA_SECTORS, count));
    lab
}

#[test]
fn a_linear_array_joins_members_of_any_size() {
    for (rounding_sectors, shares) in [(0, [77, 200, 131]), (64, [64, 192, 128])] {
        let mut lab = unequal([77, 200, 131]);
        lab.set_everywhere(at::LEVEL, -1_i32 as u32);
        lab.set_everywhere(at::CHUNK_SECTORS, rounding_sectors);
        open_and_fill(&mut lab);
        lab.close();
        let share = |disk: usize| lab.media[disk].peek(lab.data_offset(), shares[disk] * 512);
        assert!([0, 1, 2].map(|disk| share(disk).to_vec()).concat() == lab.model);

        let (lab, gap) = (lab.reading(Assembly::Forced, &[1]).unwrap(), shares[0] * 512);
        let size = lab.array().size_bytes() as usize;
        assert_eq!(lab.doubts(), [(DoubtKind::MissingMembers, gap, size)]);
        lab.read(0..gap).unwrap();
        assert!(lab.read(size - 512..size).is_err(), "the third member's place was guessed");
    }
}

#[test]
fn a_rescued_member_of_a_linear_array_keeps_its_own_size() {
    let mut lab = unequal([77, 200, 131]);
    lab.set_everywhere(at::LEVEL, -1_i32 as u32);
    lab.set_everywhere(at::CHUNK_SECTORS, 0);
    open_and_fill(&mut lab);
    lab.close();
    lab.set_everywhere(at::ROLES, 0x8001 << 16);
    lab.reading(Assembly::Forced, &[]).unwrap().verify();
}

#[test]
fn the_order_of_a_raid0s_zones_is_never_guessed() {
    let mut lab = unequal([32, 96, 96]);
    lab.set_everywhere(at::FEATURES, 0);
    assert!(lab.open_without(&[]).unwrap_err().to_string().contains("--raid0-layout"));
    for (order, role) in [(ZoneOrder::Original, 2), (ZoneOrder::Alternate, 1)] {
        lab.options.zone_order = Some(order);
        lab.open_without(&[]).unwrap();
        assert_eq!(lab.place(3, 0).0, role);
        lab.close();
    }
}

#[test]
fn a_mirror_may_have_more_roles_than_an_array_has_members() {
    let mut lab = Lab::stopped(Level::Raid1, 2, 64 * KIB);
    lab.set_everywhere(at::RAID_DISKS, 128);
    lab.open_without(&[]).unwrap();
    lab.write_and_flush(0..BLOCK);
    lab.close();
    assert_eq!(lab.field(1, at::RAID_DISKS), 128);
    lab.set_everywhere(at::ROLES, 100 << 16);
    lab.assert_refuses_writing("role 63");
    lab.reading(Assembly::Safe, &[0]).unwrap().verify();
}

#[test]
fn a_write_mostly_member_is_read_only_when_it_must_be() {
    let lab = Lab::stopped(Level::Raid1, 2, 9 * MIB);
    lab.edit_superblock(0, |block| block[at::DEVICE_FLAGS] = 1);
    let both = lab.reading(Assembly::Safe, &[]).unwrap();
    (0..9).for_each(|mib| both.read(mib * MIB..(mib + 1) * MIB).unwrap());
    assert_eq!(both.member(0).counters.reads, 0);
    lab.reading(Assembly::Safe, &[1]).unwrap().verify();
}

#[test]
fn metadata_0_90_is_read_in_either_byte_order() {
    let ours = Lab::stopped(Level::Raid5, 3, 64 * KIB);
    for is_big_endian in [false, true] {
        let mut lab = Lab::without_disks(1);
        lab.model.clone_from(&ours.model);
        for role in 0..3 {
            let disk = lab.new_disk(150 << 10);
            lab.media[disk].poke(0, &ours.media[disk].peek(ours.data_offset(), 64 * KIB));
            lab.media[disk].poke(64 << 10, &superblock_0_90(role, is_big_endian));
        }
        lab.assert_refuses_writing("0.90");
        let degraded = lab.reading(Assembly::Safe, &[1]).unwrap();
        degraded.verify();
        assert_eq!(degraded.status().metadata.as_deref(), Some("0.90"));
        assert!(degraded.status().uuid.to_string().starts_with("01020304"));

        lab.rot((2, (64 << 10) + 40));
        let damaged = lab.reading(Assembly::Safe, &[]).unwrap().member(2);
        assert!(damaged.reason.unwrap().contains("damaged"));
    }
}

#[test]
fn a_0_90_superblock_in_a_members_data_is_data() {
    let mut lab = Lab::stopped(Level::Raid1, 2, 128 * KIB);
    let (place, inner) = (lab.media[0].info().size_bytes - (64 << 10), superblock_0_90(0, false));
    for medium in &lab.media {
        medium.poke(place, &inner);
        // As Linux makes them, with no area of ours.
        medium.poke(4 << 20, &[0; 64 * KIB]);
    }
    lab.open_without(&[]).unwrap();
    assert_eq!(lab.status().metadata.as_deref(), Some("1.2"));
}

#[test]
fn a_flagged_member_is_used_only_by_force() {
    let lab = Lab::stopped(Level::Raid5, 3, 64 * KIB);
    lab.set_everywhere(at::ROLES, 0x8001 << 16);
    assert_eq!(lab.reading(Assembly::Safe, &[]).unwrap().member(1).state, MemberState::Stale);
    let Err(OpenError::NeedsForce(risks)) = lab.reading(Assembly::Safe, &[2]) else { panic!() };
    assert!(matches!(risks[..], [Risk::FlaggedMember { .. }]), "{risks:?}");
    let forced = lab.reading(Assembly::Forced, &[2]).unwrap();
    forced.verify();
    assert_eq!((forced.status().health, forced.doubts()), (Health::Degraded, vec![]));
}

#[test]
fn a_flagged_member_that_has_missed_a_write_is_stale() {
    let mut lab = Lab::stopped(Level::Raid1, 2, 64 * KIB);
    lab.set_everywhere(at::ROLES, 0x8001 << 16);
    lab.open_without(&[]).unwrap();
    lab.write_and_flush(0..lab.model.len());
    lab.crash();
    let forced = lab.reading(Assembly::Forced, &[]).unwrap();
    assert_eq!(forced.member(1).state, MemberState::Stale);
    forced.verify();
}

#[test]
fn a_flagged_mirror_is_not_passed_over_for_one_that_left_long_ago() {
    let mut lab = Lab::filled(Level::Raid1, 2, Consistency::Bitmap, 64 * KIB);
    lab.reopen_without(&[0]);
    lab.write_and_flush(0..BLOCK);
    lab.close();
    lab.set_field(1, at::ROLES, 0x8001_fffe);
    assert!(lab.reading(Assembly::Safe, &[]).is_err());
    lab.reading(Assembly::Forced, &[]).unwrap().verify();
}

#[test]
fn parity_that_a_lockless_bitmap_does_not_vouch_for_is_not_trusted() {
    let mut lab = Lab::stopped(Level::Raid5, 3, 256 * KIB);
    let set_states = |lab: &Lab, states: [u8; 4]| {
        for medium in &lab.media {
            medium.poke(BITMAP_OFFSET + 4, &6_u32.to_le_bytes());
            medium.poke(BITMAP_OFFSET + 52, &128_u32.to_le_bytes());
            medium.poke(BITMAP_OFFSET + 1024, &states);
        }
    };
    set_states(&lab, [1; 4]);
    lab.assert_refuses_writing("lockless");
    lab.reading(Assembly::Safe, &[0]).unwrap().verify();

    set_states(&lab, [1, 0, 1, 3]);
    let whole = lab.reading(Assembly::Safe, &[]).unwrap();
    whole.verify();
    whole.make_unreadable(whole.place(4, 0));
    assert_eq!(whole.read(whole.unit_range(4, 0)), Err(IoError::Unrecoverable));
    let Err(OpenError::NeedsForce(risks)) = lab.reading(Assembly::Safe, &[0]) else { panic!() };
    assert_eq!(risks, [Risk::UnsyncedParity { suspect_bytes: 256 << 10 }]);
    let region = |n: usize| (DoubtKind::UnsyncedParity, n * 128 * KIB, (n + 1) * 128 * KIB);
    assert_eq!(lab.reading(Assembly::Forced, &[0]).unwrap().doubts(), [region(1), region(3)]);
}

#[test]
fn a_reshape_in_place_is_read_on_both_sides_of_its_window() {
    let (position, member_bytes) = (8 * CHUNK, 16 * CHUNK);
    let mut lab = Lab::stopped(Level::Raid5, 3, member_bytes);
    let mut moved = blank_in_layout(Level::Raid5, 3, 1);
    moved.open_without(&[]).unwrap();
    let data = Bytes::copy_from_slice(&lab.model[..position]);
    moved.run(moved.array().write(ArrayOffset(0), data, Durability::Stable)).unwrap();
    moved.close();
    for disk in 0..3 {
        lab.media[disk]
            .poke(lab.data_offset(), &moved.media[disk].peek(moved.data_offset(), position / 2));
        lab.add_feature(disk, 4);
    }
    let fields = [(at::NEW_LEVEL, 5), (at::RESHAPE_POSITION, position / 512), (at::NEW_LAYOUT, 1)];
    for (at, value) in fields.into_iter().chain([(at::NEW_CHUNK_SECTORS, CHUNK / 512)]) {
        lab.set_everywhere(at, value as u32);
    }
    let refusal = lab.open_without(&[]).unwrap_err().to_string();
    assert!(refusal.contains(&format!("{} bytes at {position}", 4 * CHUNK)), "{refusal}");

    let (safe, end) = (lab.reading(Assembly::Safe, &[1]).unwrap(), position + 4 * CHUNK);
    assert_eq!(safe.doubts(), [(DoubtKind::ReshapeBackup, position, end)]);
    safe.read(0..position).unwrap();
    assert_eq!(safe.read(end - 1..end), Err(IoError::Unrecoverable));
    safe.read(end..lab.model.len()).unwrap();
    assert!(safe.run(safe.array().scrub(ScrubMode::Check)).is_err());
    lab.options.assembly = Assembly::Forced;
    lab.open_without(&[]).unwrap();
    lab.verify_redundancy();
}

#[test]
fn an_absent_journal_device_puts_everything_in_doubt() {
    let lab = Lab::stopped(Level::Raid5, 3, 64 * KIB);
    (0..3).for_each(|disk| lab.add_feature(disk, 0x200));
    let status = lab.run(Array::examine(&lab.all_disks(), &lab.simulation.runtime())).unwrap();
    assert_eq!(status.risks, [Risk::JournalDeviceMissing]);
    assert!(lab.reading(Assembly::Safe, &[]).is_err());
    let forced = lab.reading(Assembly::Forced, &[]).unwrap();
    assert_eq!(forced.doubts(), [(DoubtKind::JournalDevice, 0, lab.model.len())]);
}

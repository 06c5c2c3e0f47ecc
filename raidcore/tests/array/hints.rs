//! What members say of holes and of their speed at zeroing may save time, and must do no harm.

use emudisk::faults::Fault;
use raidcore::array::{Consistency, Existing, Health, ScrubMode};
use raidcore::disk::Content;
use raidcore::layout::{Geometry, Level};
use raidcore::{Array, ArrayOffset, Disk};
use rand::Rng;

use crate::lab::*;

#[test]
fn false_holes_reach_neither_a_client_nor_a_rebuild() {
    for (level, members) in REDUNDANT_SHAPES {
        for consistency in CONSISTENCIES {
            let options =
                Lab::create_options(Geometry::new(level, members, CHUNK as u64), consistency);
            let mut lab = Lab::blank(&options, MIB, 1);
            let middle = lab.model.len() / 2;
            lab.write_and_flush(middle..middle + BLOCK);
            lab.quirks.iter().for_each(|quirks| quirks.lock().calls_everything_a_hole = true);
            let runs = lab.run(lab.array().allocation(ArrayOffset(middle as u64), 512)).unwrap();
            assert_eq!(runs[0].content, Content::Data);
            for disk in 0..members {
                lab.fail(disk);
                let spare = lab.new_spare();
                lab.quirks[spare].lock().calls_everything_a_hole = true;
                lab.add(spare).unwrap();
                lab.settle();
                assert!(lab.media[spare].contents().len() < 128, "it stays sparse");
            }
            lab.verify_redundancy();
        }
    }
}

#[test]
fn disks_that_only_claim_to_be_blank_make_a_sound_array() {
    let mut lab = Lab::without_disks(1);
    for disk in 0..3 {
        lab.new_disk(6 << 20);
        lab.media[disk].poke((5 << 20) + 9, &lab.rng.random::<[u8; 32]>());
        lab.quirks[disk].lock().calls_everything_a_hole = true;
    }
    let options = Lab::create_options(Geometry::new(Level::Raid5, 3, 4096), Consistency::Bitmap);
    lab.run(Array::create(&lab.all_disks(), &options, &lab.simulation.runtime())).unwrap();
    lab.open_without(&[]).unwrap();
    assert_eq!(lab.scrub(ScrubMode::Check).mismatches, 0);
}

#[test]
fn a_scrub_mends_the_checksums_of_what_was_never_written() {
    for format_version in [1, 2] {
        let mut options =
            Lab::create_options(Geometry::new(Level::Raid5, 3, 4096), Consistency::Journal);
        options.format_version = format_version;
        let mut lab = Lab::blank(&options, MIB, 1);
        lab.close();
        lab.rot((0, CHECKSUMS_OFFSET));
        lab.open_without(&[]).unwrap();
        let report = lab.scrub(ScrubMode::Repair);
        assert!(report.mismatches > 0 && report.repaired == report.mismatches, "{report:?}");
        lab.verify_redundancy();
    }
}

#[test]
fn zeroing_that_claims_to_be_fast_and_is_not_drops_no_member() {
    for consistency in CONSISTENCIES {
        let options =
            Lab::create_options(Geometry::new(Level::Raid5, 3, CHUNK as u64), consistency);
        let mut lab = Lab::blank(&options, 64 * MIB, 1);
        lab.quirks.iter().for_each(|quirks| quirks.lock().zero_bytes_per_second = Some(200_000));
        lab.run(lab.array().trim(ArrayOffset(0), lab.model.len() as u64)).unwrap();
        assert_eq!(lab.status().health, Health::Healthy);
        assert!(!lab.array().zeroes_fast());
        lab.write_and_flush(0..BLOCK);
    }
}

#[test]
fn a_create_that_fails_part_way_leaves_every_member_as_it_was() {
    for (is_used, fault) in
        [(false, Fault::FailWrites), (true, Fault::FailWrites), (false, Fault::NoSpace)]
    {
        let mut lab = Lab::without_disks(1);
        let mut noise = vec![0; 6 * MIB];
        for disk in 0..3 {
            lab.new_disk(noise.len() as u64);
            if is_used {
                lab.rng.fill(&mut noise[..]);
                lab.media[disk].poke(0, &noise);
            }
        }
        let contents = |lab: &Lab| {
            lab.media.iter().map(|m| m.peek(0, m.info().size_bytes as usize)).collect::<Vec<_>>()
        };
        let before = contents(&lab);
        lab.disks[2].inject(fault);
        let mut options =
            Lab::create_options(Geometry::new(Level::Raid5, 3, 4096), Consistency::Journal);
        options.existing = Existing::Overwrite;
        let error = lab.run(Array::create(&lab.all_disks(), &options, &lab.simulation.runtime()));
        assert!(error.unwrap_err().to_string().contains("disk2"));
        assert!(contents(&lab) == before);
    }
}

//! Arrays that each version of the format left on disk. Every later raidd must open them.
//!
//! The files in `fixtures/` are never changed: a new version gets new ones. A line `disk SIZE`
//! starts a member, and each line `OFFSET COUNT HEX` repeats a row of bytes. The rest is zeros.

use std::fmt::Write;
use std::time::Duration;

use raidcore::array::{Access, Consistency, OpenError};
use raidcore::disk::Durability;
use raidcore::layout::{Geometry, Level};
use raidcore::{ArrayOffset, Disk};

use crate::lab::*;

/// A clean and a crashed array of each version, from 1.
const FIXTURES: [[&str; 2]; 2] = [
    [include_str!("fixtures/v1-clean.txt"), include_str!("fixtures/v1-crashed.txt")],
    [include_str!("fixtures/v2-clean.txt"), include_str!("fixtures/v2-crashed.txt")],
];

const MEMBERS: usize = 5;
const MEMBER_BYTES: usize = 5 * BLOCK;
const ARRAY_BYTES: usize = 3 * MEMBER_BYTES;
/// The write that the crashed array holds in its journal, and not yet in place.
const LOGGED: std::ops::Range<usize> = 2 * BLOCK + 512..5 * BLOCK;
const ROW_BYTES: usize = 32;

fn clean_contents() -> Vec<u8> {
    (0..ARRAY_BYTES).map(|at| (at / 1024 + 1) as u8).collect()
}

fn crashed_contents() -> Vec<u8> {
    let mut contents = clean_contents();
    contents[LOGGED].fill(0xcc);
    contents
}

fn load(text: &str, contents: Vec<u8>) -> Lab {
    let mut lab = Lab::without_disks(1);
    lab.model = contents;
    for line in text.lines() {
        match line.split(' ').collect::<Vec<_>>()[..] {
            ["disk", size] => _ = lab.new_disk(size.parse().unwrap()),
            [offset, count, hex] => {
                let byte = |at: usize| u8::from_str_radix(&hex[2 * at..][..2], 16).unwrap();
                let bytes =
                    (0..ROW_BYTES).map(byte).collect::<Vec<_>>().repeat(count.parse().unwrap());
                lab.media.last().unwrap().poke(offset.parse().unwrap(), &bytes);
            }
            _ => panic!("a bad line: {line}"),
        }
    }
    lab
}

fn save(lab: &Lab) -> Result<String, std::fmt::Error> {
    let mut text = String::new();
    for medium in &lab.media {
        writeln!(text, "disk {}", medium.info().size_bytes)?;
        for (mut offset, page) in medium.contents() {
            for run in page.chunks(ROW_BYTES).collect::<Vec<_>>().chunk_by(|a, b| a == b) {
                if run[0] != [0; ROW_BYTES] {
                    write!(text, "{offset} {} ", run.len())?;
                    run[0].iter().try_for_each(|byte| write!(text, "{byte:02x}"))?;
                    text.push('\n');
                }
                offset += (run.len() * ROW_BYTES) as u64;
            }
        }
    }
    Ok(text)
}

fn assert_opens(version: u32, text: &str, contents: &[u8]) {
    for access in [Access::ReadOnly, Access::ReadWrite] {
        for (first, second) in (0..MEMBERS).flat_map(|a| (0..=a).map(move |b| (a, b))) {
            let mut lab = load(text, contents.to_vec());
            lab.options.access = access;
            lab.open_without(&[first, second]).unwrap();
            lab.verify();
        }
    }
    let mut lab = load(text, contents.to_vec());
    lab.open_without(&[]).unwrap();
    assert_eq!(lab.status().consistency, Consistency::Journal);
    // Only the stored checksums can tell, so they must have been accepted.
    lab.rot(lab.place(4, 0));
    lab.verify();
    lab.write_and_flush(9..9 * BLOCK);
    lab.verify_redundancy();
    assert_eq!(lab.status().format, Some(version));
}

#[test]
fn the_clean_array_opens_whole_and_degraded() {
    for (version, [clean, _]) in (1..).zip(FIXTURES) {
        assert_opens(version, clean, &clean_contents());
    }
}

#[test]
fn the_crashed_array_replays_its_journal_whole_and_degraded() {
    for (version, texts) in (1..).zip(FIXTURES) {
        let data = |lab: &Lab, disk: usize| lab.media[disk].peek(lab.data_offset(), MEMBER_BYTES);
        let [clean, crashed] = texts.map(|text| load(text, Vec::new()));
        let is_unwritten = |disk| data(&crashed, disk) == data(&clean, disk);
        assert!((0..MEMBERS).all(is_unwritten), "the write is only in the journal");
        assert_opens(version, texts[1], &crashed_contents());
    }
}

#[test]
fn a_newer_version_of_our_area_is_refused_by_name() {
    let mut lab = load(FIXTURES[0][0], Vec::new());
    for medium in &lab.media {
        for (offset, mut header) in
            medium.contents().into_iter().filter(|(_, p)| p.starts_with(b"raiddhdr"))
        {
            header[12..16].copy_from_slice(&77_u32.to_le_bytes());
            let crc = crc32fast::hash(&header[12..]);
            header[8..12].copy_from_slice(&crc.to_le_bytes());
            medium.poke(offset, &header);
        }
    }
    let before = lab.fingerprint();
    let error = lab.open_without(&[]).unwrap_err();
    assert!(
        matches!(error, OpenError::Unsupported { .. }) && error.to_string().contains("77"),
        "{error}"
    );
    assert_eq!(lab.fingerprint(), before);
}

#[test]
#[ignore = "writes fixtures of today's format to the target directory"]
fn make_fixtures() {
    let options =
        Lab::create_options(Geometry::new(Level::Raid6, MEMBERS, 4096), Consistency::Journal);
    let mut lab = Lab::blank(&options, MEMBER_BYTES, 1);
    lab.run(lab.array().write(ArrayOffset(0), clean_contents().into(), Durability::Cached))
        .unwrap();
    lab.close();
    let clean = save(&lab).unwrap();

    lab.open_without(&[]).unwrap();
    (0..MEMBERS).for_each(|disk| lab.slow_down(disk, Duration::from_millis(1)));
    let data = crashed_contents()[LOGGED].to_vec().into();
    let write = lab.array().write(ArrayOffset(LOGGED.start as u64), data, Durability::Stable);
    let mut states = Vec::new();
    lab.simulation.watch(write, || states.push(save(&lab).unwrap())).unwrap().unwrap();
    let is_logged = |text: &&String| {
        let mut lab = load(text, Vec::new());
        lab.open_without(&[]).unwrap();
        lab.run(lab.array().read(ArrayOffset(0), ARRAY_BYTES)).unwrap().into_bytes()
            == crashed_contents()
    };
    for (name, text) in [("clean", &clean), ("crashed", states.iter().find(is_logged).unwrap())] {
        std::fs::write(format!("{}/{name}.txt", env!("CARGO_TARGET_TMPDIR")), text).unwrap();
    }
}

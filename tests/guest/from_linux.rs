//! Arrays that Linux made: raidd reads them, writes to them, and gives them back.

use std::fs;

use super::{Subject, blank, hand_to_linux};
use crate::harness::{
    Guest, MIB, Run, TempArray, assert_same_bytes, raidd, random_bytes, temp_dir, tool,
};

/// An array that Linux is to make: its name, its members' sizes in MiB, and losses that it tolerates.
pub(super) type Plan = (&'static str, &'static [u64], &'static [&'static [usize]]);

pub(super) const ANY_OF_THREE: &[&[usize]] = &[&[0], &[1], &[2]];
const SERVED: [Plan; 17] = [
    ("raid0", &[8; 3], &[]),
    ("zones-original", &[9, 5, 12], &[]),
    ("zones-alternate", &[9, 5, 12], &[]),
    ("raid1", &[8; 2], &[&[0], &[1]]),
    ("raid1-triple", &[8; 3], &[&[0, 1], &[1, 2]]),
    ("raid4", &[8; 3], ANY_OF_THREE),
    ("raid5", &[8; 4], &[&[0], &[1], &[2], &[3]]),
    ("raid5-la", &[8; 3], ANY_OF_THREE),
    ("raid5-ra", &[8; 3], ANY_OF_THREE),
    ("raid5-rs", &[8; 3], ANY_OF_THREE),
    ("raid5-ppl", &[8; 3], ANY_OF_THREE),
    ("raid6", &[8; 5], &[&[2], &[0, 1], &[1, 3], &[0, 4]]),
    ("raid6-ra", &[8; 5], &[&[2], &[0, 1], &[1, 3], &[0, 4]]),
    ("raid10", &[8; 4], &[&[0, 2], &[1, 3]]),
    ("raid10-odd", &[8; 3], ANY_OF_THREE),
    ("half-rebuilt", &[8; 3], &[&[2]]),
    ("bad-blocks", &[8; 3], &[&[1]]),
];

#[test]
fn raidd_reads_writes_and_returns_what_linux_made() {
    let mut subjects = made_by_linux("create.sh", &SERVED);
    let named = |name| subjects.iter().find(|subject| subject.name == name).unwrap();
    assert_half_a_member_is_no_member(named("half-rebuilt"));
    assert_listed_blocks_are_not_read(named("bad-blocks"));
    for (subject, (_, _, losses)) in subjects.iter_mut().zip(SERVED) {
        assert_reads(subject, losses);
        write_to(subject);
    }
    hand_to_linux(&mut subjects);
    subjects.iter().for_each(|subject| subject.assert_reads_without(&[]));
}

/// Runs `script` on blank disks.
pub(super) fn made_by_linux(script: &str, plans: &[Plan]) -> Vec<Subject> {
    let out = temp_dir();
    let data = random_bytes(1, 32 * MIB as usize);
    fs::write(out.path().join("data"), &data).unwrap();
    let arrays: Vec<_> =
        plans.iter().map(|&(name, sizes_mib, _)| (name, blank(sizes_mib))).collect();
    let attach =
        |guest: Guest, (name, array): &(&str, TempArray)| guest.disks(name, &array.members);
    arrays.iter().fold(Guest::new().out(out.path()), attach).run(script);
    let subject = |(name, array): (&str, TempArray)| {
        let sectors = fs::read_to_string(out.path().join(format!("{name}.sectors"))).unwrap();
        let size_bytes = sectors.trim().parse::<usize>().unwrap() * 512;
        Subject { name: name.to_owned(), array, contents: data[..size_bytes].to_vec() }
    };
    arrays.into_iter().map(subject).collect()
}

/// Reads it whole and after each of `losses`, which must change no member.
pub(super) fn assert_reads(subject: &Subject, losses: &[&[usize]]) {
    let before = subject.array.fingerprint();
    subject.assert_reads_without(&[]);
    losses.iter().for_each(|missing| subject.assert_reads_without(missing));
    assert_eq!(subject.array.fingerprint(), before, "reading changed {}", subject.name);
}

fn assert_half_a_member_is_no_member(Subject { array, .. }: &Subject) {
    let report = tool("mdadm", &["--examine", array.member(2)]).succeeds();
    assert!(report.contains("Recovery Offset"), "Linux finished the rebuild:\n{report}");
    let status = array.status();
    assert_eq!(status["health"], "degraded");
    assert_eq!(status["members"][2]["state"], "rebuilding");
    raidd(&["serve", "--read-only", "--run", "true"]).args(array.members_without(&[0])).fails();
}

/// With another member missing too, the listed blocks cannot be had.
fn assert_listed_blocks_are_not_read(Subject { array, contents, .. }: &Subject) {
    assert_eq!(array.status()["members"][1]["bad_block_bytes"], 64 << 10);
    let daemon = array.serve_without(&[0], &["--read-only"]);
    // The blocks lie 1 MiB into the member, and so 2 MiB into the array.
    let read = |range: &str| tool("qemu-io", &["-r", "-f", "raw", "-c", range, &daemon.uri()]);
    let refusal = read("read 2M 128k").outcome();
    assert!(refusal.stdout.contains("Input/output error"), "{refusal}");
    let start = daemon.nbdsh("print(h.pread(64, 0).hex())");
    let expected: String = contents[..64].iter().map(|byte| format!("{byte:02x}")).collect();
    assert_eq!(start.trim(), expected);
    daemon.stop();
}

/// Whole stripes, parts of stripes and zeros, at both ends of the array.
pub(super) fn write_to(Subject { name, array, contents }: &mut Subject) {
    let mut daemon = array.serve(&[]);
    let start = random_bytes(2, 1_700_003);
    daemon.write_all(&start);
    contents[..start.len()].copy_from_slice(&start);
    let end = contents.len();
    let mut qemu_io = tool("qemu-io", &["-f", "raw", &daemon.uri()]);
    for (byte, range) in [
        (7, end - 300_000..end),
        (8, end / 2..end / 2 + 100),
        (0, (end / 3) & !511..(end / 2) & !511),
    ] {
        let fill = if byte == 0 { "-z -u".to_owned() } else { format!("-P {byte}") };
        qemu_io.args(["-c", &format!("write {fill} {} {}", range.start, range.len())]);
        contents[range].fill(byte);
    }
    qemu_io.succeeds();
    daemon.wait_until_settled();
    assert_same_bytes(&daemon.read_all(), contents, name);
    daemon.stop();
}

//! Arrays of the kinds that only Linux makes.

use serde_json::{Value, json};

use super::from_linux::{ANY_OF_THREE, Plan, assert_reads, made_by_linux, write_to};
use super::{Subject, hand_to_linux};
use crate::harness::{Run, assert_same_bytes, raidd};

const ANY_OF_FOUR: &[&[usize]] = &[&[0], &[1], &[2], &[3]];
const TWO_OF_FIVE: &[&[usize]] = &[&[4], &[0, 1], &[1, 3], &[0, 4]];

const WRITABLE: [Plan; 8] = [
    ("linear", &[3, 4, 2], &[]),
    ("linear-090", &[3, 2], &[]),
    ("raid0-odd-chunk", &[3; 2], &[]),
    ("n3", &[6; 4], &[&[0, 1], &[1, 3]]),
    ("5-first", &[4; 3], ANY_OF_THREE),
    ("6-ddf-restart", &[3; 5], TWO_OF_FIVE),
    ("6-ddf-continue", &[3; 5], TWO_OF_FIVE),
    ("6-from-5", &[3; 5], TWO_OF_FIVE),
];

/// Each with a word of the reason that it cannot be written.
const READABLE: [(Plan, &str); 5] = [
    (("raid1-090", &[8; 2], &[&[0], &[1]]), "0.90"),
    (("f2", &[3; 3], ANY_OF_THREE), "far or offset"),
    (("o3", &[3; 4], &[&[0, 1], &[1, 3]]), "far or offset"),
    (("grow-090", &[4; 4], ANY_OF_FOUR), "0.90"),
    (("journal", &[4, 4, 4, 12], ANY_OF_THREE), "journal"),
];

/// Linux has left these in mid-reshape.
const RESHAPING: [Plan; 4] = [
    ("grow", &[4; 4], ANY_OF_FOUR),
    ("shrink", &[4; 5], TWO_OF_FIVE),
    ("rechunk", &[4; 3], ANY_OF_THREE),
    ("grow-10", &[4; 4], ANY_OF_FOUR),
];

const OTHERS: [Plan; 4] = [
    ("wide-mirror", &[8; 2], &[]),
    ("in-place", &[4; 4], &[]),
    ("write-back", &[4, 4, 4, 12], &[]),
    ("crashed", &[4, 4, 4, 12], &[]),
];

#[test]
fn raidd_opens_what_only_linux_makes() {
    let plans = [&WRITABLE[..], &RESHAPING, &READABLE.map(|(plan, _)| plan), &OTHERS].concat();
    let mut subjects = made_by_linux("create_variants.sh", &plans);
    let (writable, rest) = subjects.split_at_mut(WRITABLE.len() + RESHAPING.len());
    let (readable, others) = rest.split_at_mut(READABLE.len());
    for (subject, ((_, _, losses), reason)) in readable.iter().zip(READABLE) {
        assert_reads(subject, losses);
        raidd(&["serve", "--force", "--run", "true"])
            .args(&subject.array.members)
            .fails_with(reason);
    }

    let [wide_mirror, in_place, write_back, crashed] = others else { unreachable!() };
    assert_reads(wide_mirror, &[&[0]]);
    assert_eq!(wide_mirror.array.status()["raid_disks"], 100);
    assert_eq!(doubts(in_place), [json!(["reshape_backup", 2 << 20, 256 << 10])]);
    assert_reads_by_force(in_place);
    raidd(&["serve", "--run", "true"]).args(&in_place.array.members).fails_with("backup file");
    finish_reshape(in_place, &["--force"]);
    in_place.array.assert_consistent();
    write_back.contents[257 * 4096..][..4096].fill(0);
    assert_reads(write_back, &[&[0]]);
    assert_eq!(doubts(crashed), [json!(["journal_device", 1 << 20, 128 << 10])]);
    let serve = ["serve", "--read-only", "--run", "true"];
    raidd(&serve).args(&crashed.array.members).fails_with("only Linux can replay");
    assert_reads_by_force(crashed);

    for (subject, (_, _, losses)) in writable.iter_mut().zip(WRITABLE.into_iter().chain(RESHAPING))
    {
        assert_reads(subject, losses);
        finish_reshape(subject, &[]);
        write_to(subject);
    }
    let grown = writable.iter_mut().find(|subject| subject.name == "5-first").unwrap();
    let new = grown.array.path("new.img");
    raidd(&["reshape", "--member-size", "4M", "--add"])
        .arg(&new)
        .args(&grown.array.members)
        .succeeds();
    grown.array.members.push(new);
    finish_reshape(grown, &[]);
    hand_to_linux(writable);
    writable.iter().for_each(|subject| subject.assert_reads_without(&[]));
}

/// Lets raidd finish any reshape, and leaves out the members that it has let go.
fn finish_reshape(Subject { name, array, contents }: &mut Subject, options: &[&str]) {
    let daemon = array.serve(options);
    let status = daemon.command(&["status", "--wait", "--json"]).json();
    assert_eq!(status["reshape"], Value::Null, "{name}");
    contents.resize(status["size_bytes"].as_u64().unwrap() as usize, 0);
    assert_same_bytes(&daemon.read_all(), contents, name);
    daemon.stop();
    array.members.truncate(status["raid_disks"].as_u64().unwrap() as usize);
}

fn assert_reads_by_force(Subject { name, array, contents }: &Subject) {
    let daemon = array.serve(&["--read-only", "--force"]);
    assert_same_bytes(&daemon.read_all(), contents, name);
    daemon.stop();
}

fn doubts(subject: &Subject) -> Vec<Value> {
    let status = subject.array.status();
    let brief =
        |doubt: &Value| json!([doubt["kind"], doubt["offset_bytes"], doubt["length_bytes"]]);
    status["doubts"].as_array().unwrap().iter().map(brief).collect()
}

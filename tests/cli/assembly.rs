//! What `serve` makes of members that are absent, foreign, stale or damaged.

use std::fs;

use super::{assert_holds, assert_mentions, blank_disk, filled, filled_array, overwrite, state};
use crate::harness::*;

fn serve_briefly(members: &[std::path::PathBuf]) -> std::process::Command {
    let mut serve = raidd(&["serve", "--run", "true"]);
    serve.args(members);
    serve
}

#[test]
fn a_path_that_cannot_be_opened_starts_the_array_degraded() {
    let (array, data) = filled_array(&[]);
    fs::remove_file(&array.members[1]).unwrap();
    for _ in ["missing", "a directory"] {
        let daemon = array.serve(&[]);
        assert_eq!(daemon.status()["health"], "degraded");
        assert_holds(&daemon, &data);
        assert_mentions(&daemon.stop(), array.member(1));
        fs::create_dir_all(&array.members[1]).unwrap();
    }
    serve_briefly(&array.members[..2]).fails_with("too few members");
}

#[test]
fn a_member_that_is_in_use_is_not_taken_for_a_missing_one() {
    let array = TempArray::create(2, &["--level=1"]);
    let _daemon = array.serve_without(&[1], &[]);
    serve_briefly(&array.members).fails_with("in use");
}

#[test]
fn halves_of_a_mirror_that_both_took_writes_are_refused() {
    let array = TempArray::create(2, &["--level=1"]);
    for (away, data) in [(1, b"left "), (1, b"left!"), (0, b"right")] {
        let daemon = array.serve_without(&[away], &[]);
        daemon.write_all(data);
        daemon.stop();
    }
    let before = array.fingerprint();
    let message = serve_briefly(&array.members).fails();
    assert_mentions(&message, array.member(0));
    assert_mentions(&message, array.member(1));
    assert_eq!(array.fingerprint(), before);

    let daemon = array.serve_without(&[0], &[]);
    daemon.command(&["add", array.member(0)]).fails_with("--force");
    daemon.command(&["add", "--force", "--wait", array.member(0)]).succeeds();
    daemon.stop();
    assert_holds(&array.serve_without(&[1], &[]), b"right");
}

#[test]
fn order_does_not_matter_and_foreign_disks_are_untouched() {
    let (array, data) = filled_array(&[]);
    let other = TempArray::create(2, &["--level=1"]);
    let file_system = blank_disk(&array, "ext4.img", 64 * MIB);
    tool("mkfs.ext4", &["-q", &file_system]).succeeds();
    let before = (other.fingerprint(), fs::read(&file_system).unwrap());

    let mut serve = raidd(&["serve", array.member(2), other.member(0), array.member(0)]);
    let daemon = Daemon::serve(serve.args(["--spare", other.member(1), "--spare", &file_system]));
    assert_holds(&daemon, &data);
    daemon.write_all(b"more");
    let status = daemon.status();
    assert_eq!(status["health"], "degraded");
    assert_eq!(state(&status, other.member(0)), "foreign");
    assert_mentions(&daemon.stop(), "spare not used");
    assert!(before == (other.fingerprint(), fs::read(&file_system).unwrap()));
}

#[test]
fn a_stale_member_is_explained_and_taken_back_as_a_spare() {
    let array = TempArray::create(3, &[]);
    let data = random_bytes(3, MIB as usize);
    let daemon = array.serve_without(&[0], &[]);
    daemon.write_all(&data);
    daemon.stop();
    let status = array.status();
    assert_eq!(state(&status, array.member(0)), "stale");
    let command = status["next_command"].as_str().unwrap();
    super::shell(&format!("{command} --run 'raidd status --wait --control $control'")).succeeds();
    assert_holds(&array.serve_without(&[1], &[]), &data);
}

#[test]
fn force_first_says_what_may_be_lost() {
    let (array, data) = filled_array(&[]);
    let daemon = array.serve_without(&[0], &[]);
    daemon.nbdsh(&format!("h.pwrite(b'x' * 4096, {})", 16 * MIB));
    daemon.stop();

    serve_briefly(&array.members[..2]).fails_with("--force");
    let status = raidd(&["status"]).args(&array.members[..2]).outcome();
    assert_mentions(&status.stdout, "--force");
    let daemon = array.serve_without(&[2], &["--force"]);
    assert_holds(&daemon, &data);
    let log = daemon.stop();
    let warning = log.lines().next().unwrap();
    assert_mentions(warning, "may lose data");
    assert_mentions(warning, array.member(0));
}

#[test]
fn members_in_the_middle_of_a_reshape_are_refused_and_untouched() {
    const SUPERBLOCK: usize = 4096;
    const RESHAPE_ACTIVE: u32 = 4;
    let array = TempArray::create(3, &[]);
    for member in &array.members {
        let bytes = fs::read(member).unwrap();
        let word =
            |at: usize| u32::from_le_bytes(bytes[SUPERBLOCK + at..][..4].try_into().unwrap());
        // The checksum is a sum of words, with the carry added back.
        let (sum, carry) = word(216).overflowing_add(RESHAPE_ACTIVE);
        overwrite(member, SUPERBLOCK as u64 + 8, &(word(8) | RESHAPE_ACTIVE).to_le_bytes());
        overwrite(member, SUPERBLOCK as u64 + 216, &(sum + u32::from(carry)).to_le_bytes());
    }
    let before = array.fingerprint();
    serve_briefly(&array.members).arg("--force").fails_with("reshape");
    raidd(&["status"]).args(&array.members).outcome().expect_code(4);
    assert_eq!(array.fingerprint(), before);
}

#[test]
fn zeroed_superblocks_come_back_on_request() {
    for consistency in CONSISTENCIES {
        let (array, data) = filled(TempArray::create(3, &["--consistency", consistency]));
        array.members.iter().for_each(|member| overwrite(member, 0, &vec![0; MIB as usize]));
        serve_briefly(&array.members).fails_with("restore-superblock");
        let restore = || raidd(&["restore-superblock", "--json"]).args(&array.members).json();
        assert_eq!(restore()["members"][2]["restored"], true);
        assert_eq!(restore()["members"][2]["restored"], false);
        let mut daemon = array.serve(&[]);
        assert_holds(&daemon, &data);
        daemon.wait_until_settled();
        let blank = blank_disk(&array, "blank.img", 64 * MIB);
        raidd(&["restore-superblock", &blank]).fails_with("could not be restored");
    }
}

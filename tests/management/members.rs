//! `fail`, `remove`, `add`, `replace` and `grow`.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use crate::cli::{assert_holds, assert_mentions, beside, blank_disk, filled_array, state};
use crate::harness::*;

#[test]
fn a_failed_member_is_removed_and_a_new_one_rebuilt() {
    let (mut array, data) = filled_array(&[]);
    let daemon = array.serve(&[]);
    daemon.command(&["remove", array.member(1)]).fails_with("fail or replace it first");
    let failed = daemon.command(&["fail", "--json", array.member(1)]).json();
    assert_eq!(
        (failed["health"].as_str(), state(&failed, array.member(1))),
        (Some("degraded"), "faulty")
    );
    daemon.command(&["fail", array.member(0)]).fails_with("would lose data");
    daemon.command(&["remove", array.member(1)]).succeeds();
    fs::File::open(&array.members[1]).unwrap().try_lock().expect("the daemon has let go");

    let new = beside(&array, "new.img");
    let added = daemon.command(&["add", &new, "--member-size=64M", "--wait", "--json"]).json();
    assert_eq!((added["health"].as_str(), state(&added, &new)), (Some("healthy"), "active"));
    daemon.stop();
    array.members[1] = new.into();
    assert_holds(&array.serve_without(&[0], &[]), &data);
}

#[test]
fn a_member_answers_to_every_spelling_of_its_path() {
    let array = TempArray::create(3, &[]);
    let folder = array.path("");
    fs::create_dir(array.path("sub")).unwrap();
    std::os::unix::fs::symlink("../d1.img", array.path("sub/link")).unwrap();
    let daemon =
        Daemon::serve(raidd(&["serve", "d0.img", "./d1.img", "d2.img"]).current_dir(&folder));
    let in_sub = |arguments: &[&str]| {
        let status = daemon.command(arguments).arg("--json").current_dir(array.path("sub")).json();
        state(&status, array.member(1)).to_owned()
    };
    for (one, other) in [("../d1.img", "link"), ("link", array.member(1))] {
        assert_eq!(in_sub(&["fail", one]), "faulty");
        assert_eq!(in_sub(&["add", "--wait", other]), "active");
    }
    daemon.command(&["add", "sub/link"]).current_dir(&folder).fails_with("already in this array");
    daemon.command(&["fail", array.member(0), "typo.img"]).fails_with(array.member(2));
    assert_eq!(daemon.status()["health"], "healthy");

    fs::remove_file(&array.members[1]).unwrap();
    assert_eq!(in_sub(&["fail", "link"]), "faulty");
    assert_eq!(in_sub(&["remove", "../d1.img"]), "unlisted");
}

#[test]
fn a_new_disk_may_take_the_old_ones_path() {
    let (array, data) = filled_array(&[]);
    let daemon = array.serve(&[]);
    daemon.command(&["fail", array.member(2)]).succeeds();
    fs::remove_file(&array.members[2]).unwrap();
    sparse_file(&array.members[2], 64 * MIB);
    daemon.command(&["replace", array.member(2), array.member(2), "--wait"]).succeeds();
    daemon.stop();
    assert_holds(&array.serve_without(&[0], &[]), &data);
}

#[test]
fn an_unfit_disk_is_refused_and_left_alone() {
    let array = TempArray::create(3, &[]);
    let daemon = array.serve_without(&[0], &[]);
    let small = beside(&array, "small.img");
    let message = daemon.command(&["add", &small, "--member-size=63M"]).fails();
    assert_mentions(&message, &(63 * MIB).to_string());
    assert_mentions(&message, &(64 * MIB).to_string());
    assert!(!array.path("small.img").exists());

    let used = blank_disk(&array, "used.img", 64 * MIB);
    tool("mkfs.ext4", &["-q", &used]).succeeds();
    daemon.command(&["add", &used]).fails_with("--force");
    tool("e2fsck", &["-fn", &used]).succeeds();
    daemon.command(&["add", &used, "--force", "--wait"]).succeeds();
    daemon.stop();
}

#[test]
fn a_spare_takes_over_by_itself() {
    let (array, data) = filled_array(&[]);
    let spare = blank_disk(&array, "spare.img", 64 * MIB);
    let daemon = array.serve(&["--spare", &spare]);
    assert_eq!(state(&daemon.status(), &spare), "spare");
    let status = daemon.command(&["fail", array.member(0), "--wait", "--json"]).json();
    assert_eq!(state(&status, &spare), "active");
    daemon.stop();
    assert_holds(&array.serve_without(&[0, 1], &["--spare", &spare]), &data);
}

#[test]
fn replacing_every_member_with_a_larger_one_lets_the_array_grow() {
    let (mut array, data) = filled_array(&[]);
    let size = |status: &serde_json::Value| status["size_bytes"].as_u64().unwrap();
    let old_size = size(&array.status());
    let daemon = array.serve(&[]);
    daemon.command(&["replace", array.member(0)]).fails_with("no spare");
    for role in 0..3 {
        daemon.command(&["grow"]).fails_with("no room");
        let larger = blank_disk(&array, &format!("larger{role}.img"), 96 * MIB);
        let status = daemon.command(&["replace", array.member(role), &larger, "--json"]).json();
        assert_eq!(status["health"], "healthy");
        daemon.command(&["status", "--wait"]).succeeds();
        array.members[role] = larger.into();
    }
    let new_size = size(&daemon.command(&["grow", "--wait", "--json"]).json());
    assert_eq!(new_size, old_size + 2 * 32 * MIB);
    daemon.nbdsh(&format!("h.pwrite(b'end', {})", new_size - 3));
    daemon.stop();
    array.assert_consistent();

    for member in &array.members {
        fs::File::options().write(true).open(member).unwrap().set_len(128 * MIB).unwrap();
    }
    raidd(&["grow"]).args(&array.members[..2]).fails_with("not a complete array");
    assert_eq!(size(&raidd(&["grow", "--json"]).args(&array.members).json()), new_size + 64 * MIB);
    let daemon = array.serve_without(&[1], &[]);
    assert_holds(&daemon, &data);
    daemon.nbdsh(&format!("assert h.pread(3, {}) == b'end'", new_size - 3));
}

#[test]
fn a_silent_or_garbled_client_does_not_hold_up_the_control_socket() {
    let array = TempArray::create(3, &[]);
    let daemon = array.serve(&[]);
    let _silent = UnixStream::connect(&daemon.control).unwrap();
    let mut garbled = UnixStream::connect(&daemon.control).unwrap();
    garbled.write_all(b"{\"command\": \"dance\"}\n").unwrap();
    let mut reply = String::new();
    garbled.read_to_string(&mut reply).unwrap();
    assert_mentions(&reply, "refused");
    assert_eq!(daemon.status()["health"], "healthy");
    daemon.stop();
}

//! `scrub`: online, offline and on a schedule.

use serde_json::{Value, json};

use super::locate;
use crate::cli::{assert_holds, assert_mentions, filled_array, overwrite};
use crate::harness::*;

/// An array in which one block of data has rotted.
fn damaged(options: &[&str]) -> (TempArray, Vec<u8>) {
    let (array, data) = filled_array(options);
    let (member, offset) = locate(&array, &data[..4096]);
    overwrite(member, offset + 100, b"rot");
    (array, data)
}

fn counts(report: &Value) -> [u64; 3] {
    ["mismatches", "repaired", "unrecoverable"].map(|key| report[key].as_u64().unwrap())
}

#[test]
fn offline_a_check_changes_nothing_and_a_repair_restores_the_data() {
    let (array, data) = damaged(&[]);
    let before = array.fingerprint();
    let checked = raidd(&["scrub", "--json"]).args(&array.members).outcome().expect_code(3);
    assert_eq!(counts(&checked.json()), [1, 0, 0]);
    assert_eq!(array.fingerprint(), before);
    let repaired = raidd(&["scrub", "--json", "--repair"]).args(&array.members).json();
    assert_eq!(counts(&repaired), [1, 1, 0]);
    array.assert_consistent();
    assert_holds(&array.serve_without(&[2], &[]), &data);
}

#[test]
fn online_it_waits_unless_told_not_to() {
    let (array, _) = damaged(&[]);
    let mut daemon = array.serve(&[]);
    raidd(&["scrub"]).args(&array.members).fails_with("in use");
    daemon.command(&["scrub", "--no-wait"]).succeeds();
    daemon.wait_for_status("the scrub", |status| status["last_scrub"]["mismatches"] == 1);
    assert!(daemon.status()["next_command"].as_str().unwrap().starts_with("raidd scrub --repair"));
    assert_eq!(counts(&daemon.command(&["scrub", "--repair", "--json"]).json()), [1, 1, 0]);
    assert_eq!(counts(&daemon.command(&["scrub", "--wait", "--json"]).json()), [0, 0, 0]);
}

#[test]
fn without_checksums_raid_5_reports_and_does_not_guess() {
    let (array, _) = damaged(&["--consistency=bitmap"]);
    let outcome = raidd(&["scrub", "--json", "--repair"]).args(&array.members).outcome();
    assert_eq!(counts(&outcome.expect_code(3).json()), [1, 0, 1]);
    raidd(&["scrub", "--repair", "--trust-data"]).args(&array.members).succeeds();
    array.assert_consistent();
}

#[test]
fn a_schedule_repairs_with_nobody_asking() {
    let (array, _) = damaged(&[]);
    let mut daemon = array.serve(&["--scrub-every=1s", "--scrub-repair"]);
    daemon.process.wait_until("a scrub", |daemon| daemon.stderr().contains("repaired=1"));
    daemon.stop();
    array.assert_consistent();
}

#[test]
fn what_cannot_be_scrubbed_is_refused() {
    let stripe = TempArray::create(2, &["--level=0"]);
    raidd(&["scrub"]).args(&stripe.members).fails_with("no redundancy");
    stripe.serve(&[]).command(&["scrub", "--no-wait"]).fails_with("no redundancy");

    let (array, _) = filled_array(&[]);
    raidd(&["scrub", "--repair"]).args(&array.members[1..]).fails_with("not a complete array");
    assert_eq!(array.status()["health"], "healthy");
}

#[test]
fn damage_is_given_as_ranges_of_the_array_and_outlives_a_restart() {
    let (array, data) = filled_array(&[]);
    let (member, offset) = locate(&array, &data[300 << 10..][..4096]);
    overwrite(member, offset + 4000, &[0x55; 200]);
    let expected = json!([{
        "offset_bytes": 300 << 10, "length_bytes": 8192, "member": member,
        "role": array.members.iter().position(|path| path == member),
        "part": "data", "remedy": "repairable",
    }]);
    assert_eq!(
        raidd(&["scrub", "--json"]).args(&array.members).outcome().json()["damage"],
        expected
    );
    let daemon = array.serve(&[]);
    assert_mentions(&daemon.command(&["scrub"]).outcome().stdout, "8 KiB at byte 307200");
    daemon.stop();
    assert_eq!(array.serve(&[]).status()["damage"], expected);
}

/// At this rate the members' written megabyte takes a day, after a first step that is free.
const CRAWL: &str = "--sync-rate=10";

fn place(daemon: &Daemon) -> Option<u64> {
    daemon.status()["unfinished_scrub"]["done_bytes"].as_u64()
}

#[test]
fn a_scrub_is_paused_and_goes_on_after_a_stop_and_after_a_crash() {
    let (array, _) = damaged(&[]);
    let mut daemon = array.serve(&[CRAWL]);
    let is_running = |status: &Value| status["progress"]["task"] == "scrub";
    let waiter = Process::spawn(&mut daemon.command(&["scrub"]));
    daemon.wait_for_status("the scrub", is_running);
    daemon.command(&["scrub"]).fails_with("already running");
    assert_mentions(&daemon.command(&["scrub", "--pause"]).succeeds(), "paused");
    assert_mentions(&waiter.wait().expect_code(1).stderr, "paused");
    let paused_at = place(&daemon);
    daemon.kill();

    let mut daemon = array.serve(&[CRAWL]);
    assert_eq!((place(&daemon), is_running(&daemon.status())), (paused_at, false));
    daemon.command(&["scrub", "--resume"]).succeeds();
    daemon.wait_for_status("the scrub", is_running);
    daemon.stop();

    let mut daemon = array.serve(&[CRAWL]);
    daemon.wait_for_status("the scrub to go on by itself", is_running);
    assert!(place(&daemon) > paused_at);
    daemon.kill();

    let mut daemon = array.serve(&[CRAWL]);
    daemon.wait_for_status("the scrub to go on by itself", is_running);
    let waiter = Process::spawn(&mut daemon.command(&["scrub", "--json"]));
    daemon.command(&["sync-rate", "none"]).succeeds();
    assert_eq!(counts(&waiter.wait().expect_code(3).json()), [1, 0, 0]);
    assert_eq!(place(&daemon), None);
}

#[test]
fn a_cancelled_scrub_is_forgotten() {
    let (array, _) = filled_array(&[]);
    let mut daemon = array.serve(&[CRAWL]);
    daemon.command(&["scrub", "--no-wait"]).succeeds();
    daemon.wait_for_status("the scrub", |status| status["unfinished_scrub"].is_object());
    daemon.command(&["scrub", "--cancel"]).succeeds();
    daemon.kill();
    let daemon = array.serve(&[]);
    for order in ["--pause", "--resume", "--cancel"] {
        daemon.command(&["scrub", order]).fails_with("no scrub is under way");
    }
    assert_eq!(daemon.status()["last_scrub"], json!(null));
}

//! The page, `status` and the alerts' metrics say the same of an array in trouble.

use serde_json::Value;

use super::browser::Browser;
use crate::cli::{assert_mentions, filled_array, overwrite};
use crate::harness::*;

/// Waits until the page shows what `status` says of the notice of `kind`, and returns the status.
#[track_caller]
fn all_tell_of(daemon: &mut Daemon, browser: &mut Browser, kind: &str, words: &str) -> Value {
    let has_it = |status: &Value| {
        let mut notices = status["notices"].as_array().unwrap().iter();
        notices.any(|it| it["kind"] == kind && it["text"].as_str().unwrap().contains(words))
    };
    daemon.wait_for_status(kind, has_it);
    browser.wait_for(".notice", words);
    let status = daemon.status();
    browser.wait_for(".heading .badge", status["condition"].as_str().unwrap());
    assert_eq!(browser.evaluate("document.querySelectorAll('.heading .good').length"), 0);
    assert!(daemon.metric("raidd_notices", &[&format!("\"{kind}\"")]) > 0.0);
    daemon.process.wait_until("the log", |daemon| daemon.stderr().contains(words));
    status
}

fn data_offset(daemon: &Daemon) -> u64 {
    daemon.status()["members"][0]["data_offset_bytes"].as_u64().unwrap()
}

#[test]
fn a_dead_disk_then_unreadable_data_and_then_its_cure() {
    let (array, data) = filled_array(&[]);
    let mut daemon = array.serve(&["--emulate", "instant"]);
    let mut browser = Browser::open(&daemon);
    daemon.command(&["fault", "dead", array.member(1)]).succeeds();
    daemon.write_all(&data);
    all_tell_of(&mut daemon, &mut browser, "member-lost", array.member(1));
    let status = all_tell_of(&mut daemon, &mut browser, "degraded", "one more failure");
    let command = status["next_command"].as_str().unwrap();
    assert!(command.starts_with(&format!("raidd replace {}", array.member(1))), "{command}");
    browser.wait_for(".action code", command);

    let offset = format!("--offset={}", data_offset(&daemon));
    daemon.command(&["fault", "unreadable", array.member(0), &offset, "--length=4K"]).succeeds();
    daemon.nbdsh("try: h.pread(4096, 0)\nexcept nbd.Error: pass");
    let status = all_tell_of(&mut daemon, &mut browser, "data-lost", "Some data cannot be read");
    assert_eq!(status["failed_requests"], 1);
    browser.wait_for("dl div", "Failed requests1");
    let page = browser.evaluate("document.body.textContent");
    assert!(!format!("{page} {status}").contains("All data"), "{page} {status}");

    daemon.write_all(&data);
    daemon.command(&["fault", "clear", "--all"]).succeeds();
    daemon.command(&["add", array.member(1), "--wait"]).succeeds();
    daemon.command(&["scrub"]).succeeds();
    browser.wait_for(".heading .good", "healthy");
    assert_eq!(browser.evaluate("document.querySelectorAll('main .notice').length"), 0);
    assert_eq!(daemon.metric("raidd_notices", &[]), 0.0);
}

#[test]
fn a_hung_plain_disk() {
    let disk = TempArray::create(1, &["--level=0"]);
    let mut daemon = disk.serve(&["--emulate", "instant", "--write-deadline=1h"]);
    let mut browser = Browser::open(&daemon);
    daemon.command(&["fault", "hung", "--all"]).succeeds();
    let mut client = tool("/usr/bin/python3", &["-m", "nbd", "-u", &daemon.uri(), "-c"]);
    let client = Process::spawn(client.arg("h.pwrite(b'x' * 4096, 0)"));
    all_tell_of(&mut daemon, &mut browser, "requests-stuck", "Requests are stuck");
    assert_eq!(browser.evaluate("document.body.textContent.includes('No load')"), false);
    assert_mentions(&daemon.command(&["status"]).succeeds(), "but stuck");
    daemon.command(&["fault", "clear", "--all"]).succeeds();
    client.wait().expect_code(0);
    browser.wait_for(".heading .good", "healthy");
}

#[test]
fn incomplete_redundancy_and_then_a_scrubs_damage() {
    let array = TempArray::unborn(3);
    for member in &array.members {
        sparse_file(member, 16 * MIB);
        overwrite(member, 8 * MIB, &random_bytes(1, MIB as usize));
    }
    raidd(&["create", "--no-wait"]).args(&array.members).succeeds();
    let mut daemon = array.serve(&["--sync-rate=1"]);
    let mut browser = Browser::open(&daemon);
    all_tell_of(&mut daemon, &mut browser, "needs-resync", "Redundancy is incomplete");
    daemon.command(&["sync-rate", "none"]).succeeds();
    browser.wait_for(".heading .good", "healthy");

    overwrite(array.member(0), 8 * MIB, b"rot");
    daemon.command(&["scrub"]).outcome().expect_code(3);
    let status = all_tell_of(&mut daemon, &mut browser, "scrub-damage", "scrub found damage");
    browser.wait_for(".action code", status["next_command"].as_str().unwrap());
}

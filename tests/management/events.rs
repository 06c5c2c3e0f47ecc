//! `--on-event`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use super::locate;
use crate::cli::{assert_mentions, beside, blank_disk, filled_array, overwrite};
use crate::harness::*;

#[test]
fn each_event_is_told_in_order_and_a_name_is_never_run() {
    let (array, data) = filled_array(&[]);
    let (member, offset) = locate(&array, &data[..4096]);
    overwrite(member, offset, b"rot");
    let (told, new) = (beside(&array, "told"), blank_disk(&array, "$(touch ran); 'x", 64 * MIB));
    let script = format!(r#"echo "$RAIDD_EVENT $RAIDD_HEALTH $RAIDD_MEMBER" >>{told}"#);
    let mut serve = raidd(&["serve", "--on-event", &script]);
    let daemon = Daemon::serve(serve.args(&array.members).current_dir(array.path("")));
    let lines = || fs::read_to_string(&told).unwrap_or_default();

    daemon.command(&["scrub", "--repair"]).succeeds();
    wait_until("the scrub's event", || lines().contains("scrub"));
    daemon.command(&["fail", array.member(1)]).succeeds();
    wait_until("the failure's event", || lines().contains("array-degraded"));
    daemon.command(&["add", &new, "--wait"]).succeeds();
    wait_until("the last event", || lines().contains("array-healthy"));
    daemon.stop();

    let lines = lines();
    let kinds: Vec<_> = lines.lines().filter_map(|line| line.split(' ').next()).collect();
    let expected = "scrub-found-damage member-failed array-degraded rebuild-started rebuild-finished array-healthy";
    assert_eq!(kinds.join(" "), expected);
    assert_mentions(&lines, &format!("member-failed degraded {}\n", array.member(1)));
    assert_mentions(&lines, &format!("rebuild-finished healthy {new}\n"));
    assert!(!array.path("ran").exists());
}

#[test]
fn a_hung_command_holds_up_neither_later_events_nor_the_stop() {
    let array = TempArray::create(3, &["--level=1"]);
    let told = beside(&array, "told");
    // It hangs for as long as the array's folder exists.
    let script = format!("echo $RAIDD_EVENT >>{told}; while [ -e {told} ]; do sleep 0.2; done");
    let daemon = array.serve_without(&[0], &["--on-event", &script]);
    daemon.command(&["fail", array.member(1)]).succeeds();
    let expected = "array-degraded\nmember-failed\n";
    wait_until("both events", || fs::read_to_string(&told).is_ok_and(|told| told == expected));
    daemon.write_all(b"still served");
    daemon.stop();
}

#[test]
fn the_example_sends_mail() {
    let array = TempArray::create(3, &[]);
    let (mail, sent) = (array.path("mail"), array.path("sent"));
    fs::write(&mail, format!("#!/bin/sh\n{{ echo \"$@\"; cat; }} >{}", sent.display())).unwrap();
    fs::set_permissions(&mail, fs::Permissions::from_mode(0o755)).unwrap();
    let example = repository().join("deploy/mail-event");
    let script =
        format!("PATH={}:$PATH '{}' me@example.org", beside(&array, ""), example.display());
    let _daemon = array.serve_without(&[0], &["--on-event", &script]);
    let text = || fs::read_to_string(&sent).unwrap_or_default();
    wait_until("the mail", || text().contains("health: degraded"));
    assert_mentions(&text(), "array-degraded -- me@example.org\nthe array is short of a member");
}

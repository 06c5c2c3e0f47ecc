//! What a client of `$uri` has done, and what the check gets to see.

use rustix::process::Signal;
use serde_json::json;

use super::{Place, finds, nbdsh};
use crate::harness::*;

/// Prints the mark and the first letter of each sector, with a dot for zeros.
const SHOW: &str =
    r#"echo "$mark:$(nbdcopy "$uri" - | tr '\0' . | fold -w 512 | cut -c1 | tr -d '\n')""#;

/// All that the check is shown, sorted. It scribbles on each state afterwards.
fn states_of(workload: &str) -> Vec<String> {
    let place = Place::new();
    let check = format!(r#"{SHOW} >>seen && echo scribble | nbdcopy - "$uri""#);
    let setup = nbdsh(r#"h.pwrite(sector("s"), 1024)"#);
    let mut command = place.crashtest(&["--size=1536", "--setup", &setup, "--check", &check]);
    let report = command.args(["--workload", &nbdsh(workload)]).json();
    let mut seen: Vec<_> = place.read("seen").lines().map(str::to_owned).collect();
    assert_eq!((&report["states"], &report["share_tried"]), (&json!(seen.len()), &json!(1.0)));
    seen.sort();
    seen
}

#[test]
fn the_check_sees_each_subset_and_tear_once_with_its_mark() {
    let workload = r#"h.pwrite(sector("a") * 2, 0); h.flush(); mark("1")
h.trim(512, 1024); h.pwrite(sector("b"), 0, nbd.CMD_FLAG_FUA); mark("2"); h.shutdown()"#;
    let expected = "1:aa. 1:aas 1:ba. 1:bas 2:ba. 2:bas :..s :.as :a.s :aas";
    assert_eq!(states_of(workload).join(" "), expected);
}

#[test]
fn a_flush_does_not_cover_a_write_that_the_client_did_not_wait_for() {
    // Both requests are in one segment, so that the flush is sure to overlap the write.
    let workload = r#"import os, struct
request = lambda kind, len: struct.pack(">IHHQQI", 0x25609513, 0, kind, kind, 0, len)
os.set_blocking(h.aio_get_fd(), True)
os.write(h.aio_get_fd(), request(1, 512) + sector("a") + request(3, 0))
os.fdopen(os.dup(h.aio_get_fd()), "rb").read(32); mark("1")"#;
    assert!(states_of(workload).contains(&"1:..s".to_owned()));
}

#[test]
fn a_failure_is_shrunk_and_explained_and_can_be_served_again() {
    let place = Place::new();
    // The random sector makes every recording different.
    let workload = nbdsh(
        r#"import os; mark("begun"); h.pwrite(os.urandom(512), 1536)
for at, text in enumerate("xdc"): h.pwrite(sector(text), 512 * at)
h.flush()"#,
    );
    let check = format!(
        "{SHOW} | head -c 9 | grep -v 'begun:..c' || {SHOW} | grep 'begun:.dc' || ! echo orphan"
    );
    let arguments = ["--size=2K", "--workload", &workload, "--check", &check];
    let report = finds(&mut place.crashtest(&arguments));
    let failure = &report["failures"][0];
    let write = |entry, at| json!({"entry": entry, "offset_bytes": at, "length_bytes": 512, "mark": "begun"});
    assert_eq!(
        (&failure["lost"], &failure["overtaken_by"]),
        (&json!([write(4, 512)]), &write(5, 1024))
    );
    assert_eq!((&failure["mark"], &failure["output"]), (&json!("begun"), &json!("orphan\n")));

    let name = failure["state"].as_str().unwrap();
    let again = finds(place.crashtest(&arguments).args(["--state", name]));
    assert_eq!((&again["states"], &again["failures"][0]), (&json!(1), failure));
    Place::new().crashtest(&arguments).args(["--state", name]).fails_with("another recording");

    let mut server = Process::spawn(&mut place.crashtest(&["--state", name]));
    server.wait_until("its address", |server| server.stdout().ends_with("}\n"));
    let addresses: serde_json::Value = serde_json::from_str(&server.stdout()).unwrap();
    let shown = tool("sh", &["-c", SHOW]).env("uri", addresses["uri"].as_str().unwrap()).outcome();
    assert!(shown.stdout.starts_with(":x.c"), "{shown}");
    server.signal(Signal::INT);
    server.wait().expect_code(0);
    assert!(!std::path::Path::new(addresses["unixsocket"].as_str().unwrap()).exists());
}

#[test]
fn a_limit_is_kept_and_the_share_is_told() {
    let workload = nbdsh(r#"for n in range(10): h.pwrite(sector("a"), n << 36)"#);
    let arguments = ["--size=1T", "--states=64", "--workload", &workload, "--check=true"];
    let report = Place::new().crashtest(&arguments).json();
    assert_eq!((&report["states"], &report["complete"]), (&json!(64), &json!(false)));
    assert!((report["share_tried"].as_f64().unwrap() - 1.0 / 16.0).abs() < 1e-9, "{report}");
}

#[test]
fn a_check_that_hangs_is_killed_with_its_children_and_reported() {
    let place = Place::new();
    let check = "flock lock sleep 1000";
    let mut command = place.crashtest(&["--size=1M", "--workload=true", "--timeout=300ms"]);
    let report = finds(command.args(["--check", check]));
    assert_eq!(report["failures"][0]["hung"], true);
    place.enter(tool("flock", &["lock", "true"])).succeeds();
}

#[test]
fn what_cannot_be_tested_exits_with_2_and_says_why() {
    let long_mark = format!("--workload=raidd mark {}", "x".repeat(480));
    let cases: [(&[&str], &str); 7] = [
        (
            &["--size=1M", "--workload=exit 3", "--check=true"],
            "the workload failed (exit status: 3)",
        ),
        (&["--size=1M", "--setup=false", "--workload=true", "--check=true"], "the setup failed"),
        (&["--size=1M", "--workload=true", "--check=./absent"], "the check cannot be run"),
        (&["--size=1M", &long_mark, "--check=true"], "at most 479 bytes"),
        (&["--size=1000", "--workload=true", "--check=true"], "multiple of 512"),
        (&["--size=1M", "--check=true"], "--workload"),
        (&["--state=nonsense"], "copy the name"),
    ];
    for (arguments, words) in cases {
        let outcome = Place::new().crashtest(arguments).outcome().expect_code(2);
        assert!(outcome.stderr.contains(words), "{outcome}");
    }
    raidd(&["mark", "alone"]).fails_with("raidd crashtest");
}

//! `/metrics` follows what clients and operators do.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::FileExt;

use super::{AWKWARD_NAME, Loaded, serve_named};
use crate::harness::*;

fn check_with_promtool(daemon: &Daemon) {
    let folder = temp_dir();
    fs::write(folder.path().join("page"), daemon.http_get("/metrics")).unwrap();
    tool("sh", &["-c", "promtool check metrics <page"]).current_dir(&folder).succeeds();
}

/// Each series's name and labels.
fn series(daemon: &Daemon) -> BTreeSet<String> {
    let page = daemon.http_get("/metrics");
    let samples = page.lines().filter(|line| !line.starts_with('#'));
    samples.map(|line| line.rsplit_once(' ').unwrap().0.to_owned()).collect()
}

#[test]
fn requests_are_counted_exactly_in_series_that_start_at_zero() {
    let array = TempArray::create(4, &["--consistency", "bitmap"]);
    let daemon = array.serve(&[]);
    let at_start = series(&daemon);
    assert_eq!(daemon.metric("raidd_requests_total", &[]), 0.0);
    daemon.nbdsh(
        "h.pwrite(bytes(196608), 0); h.pwrite(b'x' * 4096, 0); h.flush(); h.pread(512, 0)\n\
         h.set_strict_mode(0)\n\
         try: h.pread(512, h.get_size())\n\
         except nbd.Error: pass",
    );
    wait_until("the client to leave", || daemon.metric("raidd_connections_open", &[]) == 0.0);
    for (name, label, expected) in [
        ("raidd_requests_total", "write", 2),
        ("raidd_requests_total", "flush", 1),
        ("raidd_request_duration_seconds_count", "read", 2),
        ("raidd_request_errors_total", "read", 1),
        ("raidd_request_bytes_total", "read", 512),
        ("raidd_request_bytes_total", "write", 200_704),
        ("raidd_stripe_writes_total", "full_stripe", 1),
        ("raidd_stripe_writes_total", "", 2),
        ("raidd_connections_accepted_total", "", 1),
        ("raidd_requests_in_flight", "", 0),
    ] {
        let label = if label.is_empty() { String::new() } else { format!("\"{label}\"") };
        assert_eq!(daemon.metric(name, &[&label]), f64::from(expected), "{name} {label}");
    }
    assert!(daemon.metric("raidd_member_bytes_total", &["op=\"write\""]) >= 262_144.0);
    let now = series(&daemon);
    let mut added = now.difference(&at_start);
    assert_eq!(added.find(|name| name.contains("_total") || name.contains("_bucket")), None);
}

#[test]
fn several_arrays_keep_their_own_series() {
    let (first, second) = (TempArray::create(3, &[]), TempArray::create(2, &["--level", "0"]));
    let daemon = serve_named(&[("tank", &first), (AWKWARD_NAME, &second)]);
    tool("qemu-io", &["-f", "raw", "-c", "read 0 4k", &daemon.export_uri("tank")]).succeeds();
    let escaped = format!("array={AWKWARD_NAME:?}");
    let read_bytes = |array| daemon.metric("raidd_request_bytes_total", &[array, "op=\"read\""]);
    wait_until("the read to be counted", || read_bytes("array=\"tank\"") == 4096.0);
    assert_eq!(read_bytes(&escaped), 0.0);
    assert_eq!(daemon.metric("raidd_members_required", &[&escaped]), 2.0);
    check_with_promtool(&daemon);
}

#[test]
fn healing_scrubbing_loss_and_rebuilding_show() {
    let array = TempArray::create(3, &[]);
    let mut daemon = array.serve(&[]);
    let data = random_bytes(1, MIB as usize);
    daemon.write_all(&data);
    daemon.stop();
    // The array's first block is the last copy of it on the first member: the journal comes first.
    let member = fs::read(&array.members[0]).unwrap();
    let block = member.chunks(4096).rposition(|block| block == &data[..4096]).unwrap();
    let file = fs::File::options().write(true).open(&array.members[0]).unwrap();
    let corrupt = || file.write_all_at(b"rot", block as u64 * 4096).unwrap();
    let first = format!("member=\"{}\"", array.member(0));

    corrupt();
    daemon = array.serve(&[]);
    daemon.command(&["scrub", "--repair", "--wait"]).outcome();
    assert_eq!(daemon.metric("raidd_last_scrub_blocks", &["\"repaired\""]), 1.0);
    assert_eq!(daemon.metric("raidd_healed_blocks_total", &[]), 1.0);
    assert!(daemon.metric("raidd_member_errors_total", &[&first, "\"checksum\""]) >= 1.0);
    assert!(daemon.metric("raidd_last_scrub_timestamp_seconds", &[]) > 1e9);

    daemon.command(&["fail", array.member(2)]).succeeds();
    assert_eq!(daemon.metric("raidd_array_health", &["\"degraded\""]), 1.0);
    assert_eq!(daemon.metric("raidd_array_health", &[]), 1.0);
    assert_eq!(daemon.metric("raidd_member_state", &[array.member(2), "\"faulty\""]), 1.0);
    check_with_promtool(&daemon);
    sparse_file(&array.path("new.img"), 64 * MIB);
    daemon.command(&["add", "--wait"]).arg(array.path("new.img")).succeeds();
    assert_eq!(daemon.metric("raidd_members", &["\"active\""]), 3.0);

    daemon.command(&["fail", array.member(1)]).succeeds();
    corrupt();
    tool("nbdcopy", &[&daemon.uri(), "null:"]).outcome().expect_code(1);
    assert!(daemon.metric("raidd_lost_blocks_total", &[]) >= 1.0);
}

#[test]
fn the_reference_lists_exactly_what_a_loaded_daemon_publishes() {
    let loaded = Loaded::start();
    let mut page = String::new();
    wait_until("the members' pace", || {
        page = loaded.daemon.http_get("/metrics");
        page.contains("raidd_member_slowness_ratio") && page.contains("raidd_member_predicted")
    });
    let published = page.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next());
    let manual = fs::read_to_string(repository().join("docs/monitoring.md")).unwrap();
    let rows = manual.lines().filter(|line| line.starts_with("| `raidd_"));
    let listed = rows.filter_map(|row| row.split(['`', '{']).nth(1));
    assert_eq!(published.collect::<BTreeSet<_>>(), listed.collect());
    check_with_promtool(&loaded.daemon);
}

#[test]
fn a_slow_member_is_named_in_the_metrics_the_status_and_the_log() {
    let mut loaded = Loaded::start();
    let victim = loaded.array.member(2).to_owned();
    loaded.daemon.command(&["fault", "slow", &victim, "--factor=5"]).succeeds();
    loaded.daemon.wait_for_status("that member alone to be slow", |status| {
        let members = status["members"].as_array().unwrap().iter();
        members.map(|member| member["slow"] == true).eq([false, false, true, false])
    });
    assert_eq!(loaded.daemon.metric("raidd_member_slow", &[&victim]), 1.0);
    let text = loaded.daemon.command(&["status"]).outcome().stdout;
    assert!(text.lines().any(|line| line.contains(&victim) && line.contains("slow")), "{text}");
    assert!(loaded.daemon.log().contains("the member is slow"));
}

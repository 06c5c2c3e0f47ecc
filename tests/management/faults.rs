//! Rehearsing failures with `raidd fault`.

use super::locate;
use crate::cli::{assert_holds, assert_mentions, blank_disk, filled_array, state};
use crate::harness::*;

const EMULATE: &str = "--emulate=sata-7200";

#[test]
fn a_dead_disk_is_dropped_and_comes_back_only_once_it_is_mended() {
    let (array, _) = filled_array(&[]);
    let daemon = array.serve(&[EMULATE]);
    assert_mentions(
        &daemon.command(&["fault", "dead", array.member(0)]).succeeds(),
        "injected: dead",
    );
    let data = random_bytes(4, MIB as usize);
    daemon.write_all(&data);
    assert_eq!(state(&daemon.status(), array.member(0)), "faulty");
    daemon.command(&["add", array.member(0)]).fails();
    daemon.command(&["fault", "clear", "--all"]).succeeds();
    daemon.command(&["add", array.member(0), "--wait"]).succeeds();
    daemon.stop();
    assert_holds(&array.serve_without(&[1], &[]), &data);
}

#[test]
fn damaged_sectors_are_healed_when_they_are_read() {
    let (array, data) = filled_array(&[]);
    let (member, offset) = locate(&array, &data[..4096]);
    let mut daemon = array.serve(&[EMULATE]);
    for (healed, kind) in (1..).zip(["corrupt", "unreadable"]) {
        daemon.command(&["fault", kind, member, "--offset", &offset.to_string()]).succeeds();
        assert_holds(&daemon, &data[..4096]);
        daemon.wait_for_status(kind, |status| status["healed_blocks"].as_u64() >= Some(healed));
    }
    assert_eq!(daemon.status()["health"], "healthy");
}

#[test]
fn a_hung_disk_holds_up_neither_clients_nor_status_nor_the_stop() {
    let (array, data) = filled_array(&[]);
    let daemon = array.serve(&[EMULATE, "--read-deadline=1s", "--write-deadline=3s"]);
    daemon.command(&["fault", "hung", array.member(1)]).succeeds();
    assert_holds(&daemon, &data);
    daemon.write_all(&data);
    assert_eq!(state(&daemon.status(), array.member(1)), "faulty");
    daemon.stop();
}

#[test]
fn a_slow_disk_delays_reads() {
    let array = TempArray::create(1, &["--level=0"]);
    let daemon = array.serve(&[EMULATE]);
    daemon.command(&["fault", "slow", "--all", "--factor=50"]).succeeds();
    // Without the fault these take less than eight turns of 8 ms.
    daemon.nbdsh(&format!(
        "import time; t = time.monotonic(); [h.pread(512, n * {MIB}) for n in range(8, 0, -1)]; \
         assert time.monotonic() - t >= 0.3"
    ));
    daemon.command(&["fault", "clear", "--all"]).succeeds();
    daemon.command(&["fault", "slow", "--all", "--delay=500ms"]).succeeds();
    daemon.nbdsh(
        "import time; t = time.monotonic(); h.pread(512, 0); assert time.monotonic() - t >= 0.5",
    );
}

#[test]
fn a_power_cut_keeps_what_was_flushed_and_loses_some_of_the_rest() {
    let array = TempArray::create(1, &["--level=0"]);
    let daemon = array.serve(&[EMULATE, "--volatile-cache=8M", "--seed=7"]);
    let cut = [RAIDD, "fault", "power-cut", "--all", "--control", daemon.control.to_str().unwrap()];
    daemon.nbdsh(&format!(
        "import subprocess; h.pwrite(b'a' * {MIB}, 0); h.flush(); h.pwrite(b'b' * {MIB}, 0); \
         subprocess.check_call({cut:?})"
    ));
    daemon.kill();
    let check = "assert all(sector in (b'a' * 512, b'b' * 512) for sector in sectors); \
                 assert b'a' * 512 in sectors";
    let read = format!("sectors = [h.pread(512, at) for at in range(0, {MIB}, 16384)]");
    array.serve(&[]).nbdsh(&format!("{read}; {check}"));
}

#[test]
fn an_emulated_disk_that_has_been_replaced_is_let_go() {
    let array = TempArray::create(2, &["--level=1", "--member-size=16M"]);
    let daemon = array.serve(&[EMULATE]);
    let new = blank_disk(&array, "new.img", 16 * MIB);
    daemon.command(&["replace", array.member(0), &new, "--wait"]).succeeds();
    let old = std::fs::File::open(array.member(0)).unwrap();
    wait_until("the old disk's lock", || old.try_lock().is_ok());
    daemon.command(&["remove", array.member(0)]).succeeds();
}

#[test]
fn wait_fails_when_the_new_disk_does() {
    let (array, _) = filled_array(&[]);
    let spare = blank_disk(&array, "spare.img", 64 * MIB);
    let mut daemon = array.serve(&[EMULATE, "--spare", &spare]);
    daemon.command(&["fault", "slow", array.member(1), "--delay=1s"]).succeeds();
    let mut waiting = Process::spawn(&mut daemon.command(&["fail", array.member(0), "--wait"]));
    waiting.wait_until("progress", |waiting| waiting.stderr().contains("rebuild"));
    daemon.command(&["fault", "dead", &spare]).succeeds();
    daemon.command(&["fault", "clear", array.member(1)]).succeeds();
    assert_mentions(&waiting.wait().expect_code(1).stderr, "did not finish");
    daemon.wait_for_status("a degraded array", |status| status["health"] == "degraded");
}

#[test]
fn a_fault_that_makes_no_sense_is_refused() {
    let array = TempArray::create(3, &[]);
    let daemon = array.serve(&[]);
    daemon.command(&["fault", "dead", "--all"]).fails_with("--emulate");
    daemon.stop();
    let daemon = array.serve(&[EMULATE]);
    let cases: [(&[&str], &str); 5] = [
        (&["corrupt"], "--offset"),
        (&["corrupt", "--offset=64M"], "beyond"),
        (&["dead", "--delay=1s"], "only for `slow`"),
        (&["slow", "--factor=NaN"], "write a number"),
        (&["slow", "--factor=0"], "1000"),
    ];
    for (arguments, words) in cases {
        daemon.command(&["fault", "--all"]).args(arguments).fails_with(words);
    }
    assert!(daemon.status()["injected_faults"].is_null());
}

#[test]
fn with_the_write_cache_off_a_power_cut_keeps_all_that_was_acknowledged() {
    let changes = [("h.pwrite(b'b' * M, 0)", "b'b'"), ("h.zero(M, 0)", "b'\\0'")];
    for consistency in CONSISTENCIES {
        let array = TempArray::create(2, &["--level=1", "--consistency", consistency]);
        for (change, byte) in changes {
            let daemon = array.serve(&[EMULATE, "--volatile-cache=8M", "--write-cache=off"]);
            // The power goes while the client is connected, since a disconnect would flush.
            let kill = format!("os.kill({}, 9)", daemon.process.id());
            daemon.nbdsh(&format!(
                "import os; M = {MIB}; h.pwrite(b'a' * M, 0); h.flush(); {change}; \
                 assert h.pread(M, 0) == {byte} * M; {kill}"
            ));
            daemon.process.wait();
            array.serve(&[]).nbdsh(&format!("assert h.pread({MIB}, 0) == {byte} * {MIB}"));
        }
    }
}

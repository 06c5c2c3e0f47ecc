//! `--log`, against QEMU's `blklogwrites`. The guest's tests have the kernel's side.

use std::fs;

use super::{Place, finds, nbdsh};
use crate::harness::*;

/// Runs qemu-io on `disk`, with its log in `log`.
fn qemu(place: &Place, log_options: &str, commands: &[&str]) {
    let image = format!("driver=blklogwrites,file.filename=disk,log.filename=log,{log_options}");
    let mut qemu = place.enter(tool("qemu-io", &["--cache=writeback", "--image-opts", &image]));
    qemu.args(commands.iter().flat_map(|command| ["-c", command])).succeeds();
}

/// Demands that one of the log's states is the file `disk`, and that none of its writes is lost.
#[track_caller]
fn assert_log_leads_to_disk(place: &Place, entries: [u64; 2]) {
    let check = r#"! nbdcopy "$uri" - | cmp -s - disk"#;
    let mut command = place.crashtest(&["--size=1M", "--log=log", "--max-failures=1"]);
    let report = finds(command.args(["--check", check]));
    assert_eq!(report["failures"][0]["lost"].as_array().map(Vec::len), Some(0));
    assert_eq!(["writes", "marks"].map(|key| report[key].as_u64().unwrap()), entries);
}

#[test]
fn a_log_of_qemu_is_read_and_never_overwritten() {
    for sector_bytes in [512, 4096] {
        let place = Place::new();
        sparse_file(&place.0.path().join("disk"), MIB);
        sparse_file(&place.0.path().join("log"), 0);
        let commands = ["write -P 1 0 16k", "flush", "write -z 4k 4k", "write -P 2 512k 4k"];
        qemu(&place, &format!("log-sector-size={sector_bytes}"), &commands);
        assert_log_leads_to_disk(&place, [3, 0]);

        place.crashtest(&["--log=log", "--check=true"]).fails_with("give --size");
        let mut recording = place.crashtest(&["--size=1M", "--log=log", "--check=true"]);
        recording.arg("--workload=true").fails_with("raidd did not write it");
        let log = fs::read(place.0.path().join("log")).unwrap();
        fs::write(place.0.path().join("log"), &log[..3 * sector_bytes]).unwrap();
        place.crashtest(&["--size=1M", "--log=log", "--check=true"]).fails_with("ends in entry 1");
    }
}

#[test]
fn qemu_appends_to_our_log() {
    let place = Place::new();
    let setup = nbdsh(r#"h.pwrite(sector("s") * 9, 0)"#);
    let workload = nbdsh(
        r#"h.trim(1024, 512); h.pwrite(sector("a"), 8192, nbd.CMD_FLAG_FUA); mark("m")
h.zero(512, 4096); h.flush()"#,
    );
    let workload = format!(r#"{workload} && nbdcopy "$uri" disk"#);
    let mut command = place.crashtest(&["--size=1M", "--log=log", "--check=true"]);
    let recorded = command.args(["--setup", &setup, "--workload", &workload]).json();
    let replayed = place.crashtest(&["--log=log", "--check=true"]).json();
    assert_eq!(replayed["states"], recorded["states"]);

    // QEMU finds the end by walking through every entry.
    qemu(&place, "log-append=on", &["write -P 7 64k 512"]);
    assert_log_leads_to_disk(&place, [5, 1]);
}

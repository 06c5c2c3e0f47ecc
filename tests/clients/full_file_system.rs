//! The file system under sparse members fills up.

use std::fs;
use std::path::PathBuf;

use crate::harness::{
    CONSISTENCIES, Daemon, MIB, RAIDD, Run, TempArray, assert_same_bytes, random_bytes, temp_dir,
    tool,
};

/// Runs in a mount namespace of its own, where even an ordinary user may mount a tmpfs.
const SERVE_ON_A_SMALL_TMPFS: &str = r#"
    set -e
    raidd=$1 folder=$2 level=$3 consistency=$4
    shift 4
    mount -t tmpfs -o size=160M small "$folder"
    cd "$folder"
    "$raidd" create --level "$level" --consistency "$consistency" --member-size 64M d0 d1 d2 d3
    exec "$raidd" serve "$@" d0 d1 d2 d3
"#;

/// Writes parts of stripes that are holes, and prints the error that stops it.
const WRITE_UNTIL_REFUSED: &str = r#"
try:
    for offset in range(4 << 20, h.get_size() - (1 << 20), 300 << 10):
        h.pwrite(bytes([offset % 251 + 1]) * 100_000, offset)
        h.flush()
except nbd.Error as error:
    print(error.errno)
"#;

fn fills_up_and_recovers(level: &str, consistency: &str) {
    println!("level {level}, {consistency}");
    let array = TempArray::unborn(0);
    let folder = array.path("").display().to_string();
    let script = ["--map-root-user", "--mount", "sh", "-c", SERVE_ON_A_SMALL_TMPFS, "sh"];
    let mut daemon =
        Daemon::serve(tool("unshare", &script).args([RAIDD, &folder, level, consistency]));
    let inside = PathBuf::from(format!("/proc/{}/cwd", daemon.process.id()));
    let early = random_bytes(1, 3 * MIB as usize);
    daemon.write_all(&early);

    let room = rustix::fs::statvfs(&inside).unwrap();
    let ballast = inside.join("ballast");
    fs::write(&ballast, vec![1; (room.f_bavail * room.f_bsize - 3 * MIB / 2) as usize]).unwrap();
    assert_eq!(daemon.nbdsh(WRITE_UNTIL_REFUSED).trim(), "ENOSPC");
    assert_eq!(daemon.status()["health"], "healthy");
    assert_same_bytes(&daemon.read_all()[..early.len()], &early, "while full");

    fs::remove_file(ballast).unwrap();
    daemon.nbdsh("h.pwrite(b'room again', h.get_size() - 100); h.flush()");
    daemon.wait_until_settled();
    assert_eq!(daemon.command(&["scrub", "--json"]).json()["mismatches"], 0);
    let whole = daemon.read_all();
    daemon
        .command(&["fail"])
        .arg(daemon.status()["members"][0]["path"].as_str().unwrap())
        .succeeds();
    assert_same_bytes(&daemon.read_all(), &whole, "from the redundancy");
    daemon.stop();
}

#[test]
fn the_client_gets_enospc_no_member_fails_and_redundancy_is_right_afterwards() {
    if tool("unshare", &["--map-root-user", "--mount", "true"]).outcome().code != 0 {
        return eprintln!("skipped: this user cannot make a mount namespace");
    }
    for level in ["5", "6", "10"] {
        for consistency in CONSISTENCIES {
            fills_up_and_recovers(level, consistency);
        }
    }
}

/// Runs `script` in a folder on a tmpfs of `size`. It has `serve ARGUMENTS PYTHON`, which runs a
/// daemon for as long as libnbd's shell takes over the Python.
fn on_a_small_tmpfs(size: &str, script: &str) {
    if tool("unshare", &["--map-root-user", "--mount", "true"]).outcome().code != 0 {
        return eprintln!("skipped: this user cannot make a mount namespace");
    }
    let folder = temp_dir();
    let prelude = format!(
        r#"mount -t tmpfs -o size={size} small "$PWD"; cd "$PWD"
        raidd() {{ "$0" "$@"; }}
        serve() {{ python=$2 raidd serve $1 --run '/usr/bin/python3 -m nbd -u "$uri" -c "$python"'; }}"#
    );
    let mut shell = tool("unshare", &["--map-root-user", "--mount", "bash", "-ec"]);
    shell.args([&format!("{prelude}\n{script}"), RAIDD]).current_dir(&folder).succeeds();
}

#[test]
fn zeros_that_can_never_fit_are_refused_and_the_array_goes_on() {
    on_a_small_tmpfs(
        "32M",
        r#"raidd create --member-size 200M a b c
        serve "a b c" "h.pwrite(b'a' * (1 << 20), 0); h.flush()
try: h.zero(256 << 20, 64 << 20, nbd.CMD_FLAG_NO_HOLE); assert False
except nbd.Error as error: assert error.errno == 'ENOSPC'
h.pwrite(b'b' * 4096, 0); h.flush()"
        serve "a b c" "assert h.pread(8192, 0) == b'b' * 4096 + b'a' * 4096""#,
    );
}

#[test]
fn a_degraded_bitmap_array_that_is_stopped_while_full_keeps_its_other_data() {
    on_a_small_tmpfs(
        "16M",
        r#"raidd create --consistency bitmap --member-size 32M a b c
        serve "a b c" "h.pwrite(b'b' * 65536, 65536)"
        serve "a c" "import os; os.system('cat /dev/zero >ballast')
try: h.pwrite(b'a' * 65536, 0); assert False
except nbd.Error as error: assert error.errno == 'ENOSPC'"
        rm ballast
        serve "a c" "assert h.pread(65536, 65536) == b'b' * 65536""#,
    );
}

//! The file system under sparse members fills up.

use std::fs;
use std::path::PathBuf;

use crate::harness::{
    CONSISTENCIES, Daemon, MIB, RAIDD, Run, TempArray, assert_same_bytes, random_bytes, tool,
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

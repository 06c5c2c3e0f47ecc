//! Real programs on the kernel's file systems: known bugs are found, and sound programs pass.

use std::process::Command;

use super::{Place, finds};
use crate::harness::*;

/// Demands that `test` finds something in `unsafe_way`, and nothing in `safe_way`.
#[track_caller]
fn tells_apart(unsafe_way: &str, safe_way: &str, test: impl Fn(&Place, &str) -> Command) {
    let place = Place::new();
    if place.has_file_systems() {
        finds(test(&place, unsafe_way).arg("--max-failures=1"));
        test(&place, safe_way).arg("--states=40").succeeds();
    }
}

#[test]
fn sqlite_needs_synchronous() {
    let setup = r#"sqlite3 "$dir/db" 'create table t(n integer primary key, filler)'"#;
    let check = r#"found=$(sqlite3 "$dir/db" 'pragma integrity_check; select count(*) from t') &&
        set -- $found && [ "$1" = ok ] && [ "$2" -ge "${mark:-0}" ]"#;
    tells_apart("off", "full", |place, synchronous| {
        let workload = format!(
            r#"for n in 1 2 3; do
                sqlite3 "$dir/db" "pragma journal_mode=truncate; pragma synchronous={synchronous};
                    insert into t values($n, randomblob(9000))" && raidd mark $n
            done"#
        );
        place.crashtest(&[
            "--size=16M",
            "--fs=ext4",
            "--setup",
            setup,
            "--workload",
            &workload,
            "--check",
            check,
        ])
    });
}

#[test]
fn replacing_a_file_needs_fsync() {
    tells_apart("true", "sync", |place, sync| {
        let workload = format!(r#"cd "$dir" && echo new >draft && {sync} draft && mv draft file"#);
        let check = r#"grep -x -e old -e new "$dir/file""#;
        let mut command = place.crashtest(&["--size=300M", "--fs=xfs", "--workload", &workload]);
        command.args(["--setup", r#"echo old >"$dir/file""#, "--check", check]);
        command
    });
}

#[test]
fn ext4_needs_barriers() {
    let workload =
        r#"cd "$dir" && for n in 1 2; do mkdir $n && seq 999 >$n/file && sync -f .; done"#;
    tells_apart("barrier=0", "barrier=1", |place, options| {
        let mut command = place.crashtest(&["--size=16M", "--fs=ext4", "--fsck", "--check=true"]);
        command.args(["--mount-options", options, "--workload", workload]);
        command
    });
}

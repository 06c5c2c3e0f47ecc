//! One array through everything that can befall it, with fio checking the data.

use crate::cli::{blank_disk, state};
use crate::harness::*;

#[test]
fn data_survives_kill_9_a_lost_member_a_rebuild_and_a_second_loss() {
    let mut array = TempArray::create(4, &[]);
    let flushed = Fio::mixed(8 * MIB);
    let busy = |seed: &str| {
        let forever = ["--time_based", "--runtime=1h", "--verify_backlog=64", "--fsync=32"];
        Fio::new(4 * MIB, 2).with(&["--offset=8M", seed]).with(&forever)
    };
    let wait_for_writes = |daemon: &mut Daemon| {
        let enough = daemon.status()["journal_commits"].as_u64().unwrap() + 5;
        daemon
            .wait_for_status("writes", |status| status["journal_commits"].as_u64() > Some(enough));
    };

    let mut daemon = array.serve(&[]);
    flushed.write(&daemon.uri());
    let writer = busy("--randseed=2").start(&daemon.uri());
    wait_for_writes(&mut daemon);
    daemon.kill();
    drop(writer);

    let mut daemon = array.serve_without(&[1], &[]);
    flushed.verify(&daemon.uri());

    // fio never reconnects, and exits on the first error or wrong byte.
    let mut client = busy("--randseed=3").start(&daemon.uri());
    wait_for_writes(&mut daemon);
    let new = blank_disk(&array, "new.img", 64 * MIB);
    let rebuilt = daemon.command(&["add", &new, "--wait", "--json"]).json();
    assert_eq!(state(&rebuilt, &new), "active");
    daemon.command(&["status", "--wait"]).succeeds();
    daemon.command(&["fail", array.member(3)]).succeeds();
    wait_for_writes(&mut daemon);
    flushed.verify(&daemon.uri());
    assert!(client.is_running(), "fio has stopped");
    daemon.kill();
    drop(client);

    array.members[1] = new.into();
    let daemon = array.serve(&[]);
    flushed.verify(&daemon.uri());
    daemon.command(&["add", array.member(3), "--wait"]).succeeds();
    daemon.stop();
    array.assert_consistent();
}

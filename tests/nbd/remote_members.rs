//! Arrays whose members are other servers' exports.

use super::support::Peer;
use crate::harness::{Daemon, Fio, MIB, Run, TempArray, raidd, sparse_file};

/// Kills each kind of server under load, and starts it again.
fn survives_restarts(consistency: &str) {
    let files = TempArray::unborn(3);
    files.members.iter().for_each(|file| sparse_file(file, 48 * MIB));
    // This cache holds writes until a flush, so killing the server really loses some.
    let mut peers = [
        Peer::nbdkit(&["--filter=cache"], &files.members[0], &["cache=writeback"]),
        Peer::qemu_nbd(&[], &files.members[1]),
    ];
    let members = [peers[0].uri(), peers[1].uri(), files.member(2).to_owned()];
    raidd(&["create", "--level", "5", "--consistency", consistency]).args(&members).succeeds();
    let mut daemon = Daemon::serve(raidd(&["serve"]).args(&members));
    daemon.wait_until_settled();

    let job = |seed: usize| Fio::mixed(8 * MIB).with(&[&format!("--randseed={seed}"), "--rate=2m"]);
    for (seed, peer) in peers.iter_mut().enumerate() {
        let writes = |daemon: &Daemon| {
            daemon.metric("raidd_request_duration_seconds_count", &[r#"op="write""#])
        };
        let before = writes(&daemon);
        let mut fio = job(seed).start(&daemon.uri());
        fio.wait_until("some writes", |_| writes(&daemon) > before + 4.0);
        peer.kill();
        daemon.wait_for_status("the loss to be noticed", |status| status["health"] == "degraded");
        peer.restart();
        fio.wait().expect_code(0);
        daemon.wait_until_settled();
    }
    daemon.stop();

    // The files hold everything, even with no help from the member that never left.
    drop(peers);
    files.assert_consistent();
    job(1).with(&["--rate=0"]).verify(&files.serve_without(&[2], &[]).uri());
}

#[test]
fn a_bitmap_array_survives_restarts_of_its_servers() {
    survives_restarts("bitmap");
}

#[test]
fn a_journal_array_survives_restarts_of_its_servers() {
    survives_restarts("journal");
}

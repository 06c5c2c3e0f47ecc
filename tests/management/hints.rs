//! Servers whose "this is a hole" and "I can zero" are not to be relied on.

use super::returning::nbdkit;
use crate::cli::{assert_holds, beside, filled};
use crate::harness::*;

#[test]
fn a_rebuild_copies_what_a_server_calls_a_hole() {
    for consistency in CONSISTENCIES {
        let options = ["--level=1", "--member-size=16M", "--consistency", consistency];
        let (array, data) = filled(TempArray::create(2, &options));
        // With an empty list, this filter calls everything a hole.
        std::fs::write(array.path("extents"), "").unwrap();
        let list = format!("extentlist={}", beside(&array, "extents"));
        let (_server, liar) = nbdkit(&array, 0, &["--filter=extentlist", &list]);
        let daemon = Daemon::serve(&mut raidd(&["serve", &liar]));
        let new = beside(&array, "new.img");
        daemon.command(&["add", &new, "--member-size=16M", "--wait"]).succeeds();
        daemon.stop();
        assert_holds(&Daemon::serve(&mut raidd(&["serve", &new])), &data);
    }
}

#[test]
fn zeroing_at_the_pace_of_writes_costs_no_member() {
    let array = TempArray::create(2, &["--level=1", "--member-size=72M"]);
    // 10 MB a second, so the whole member in one command would take twice the deadline.
    let slow =
        ["--filter=nozero", "--filter=rate", "zeromode=emulate", "rate=80M", "burstiness=0.1"];
    let (_server, uri) = nbdkit(&array, 0, &slow);
    let daemon = array.serve_without(&[0], &[&uri, "--write-deadline=3s"]);
    daemon.nbdsh("h.trim(h.get_size(), 0); h.flush()");
    assert_eq!(daemon.status()["health"], "healthy");
    daemon.stop();
}

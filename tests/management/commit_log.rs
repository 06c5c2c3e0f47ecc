//! `--commit log`, with the real daemon.

use crate::harness::*;

#[test]
fn flushed_writes_outlive_the_host_and_a_member() {
    let array = TempArray::create(3, &[]);
    // With a volatile cache, a kill loses what a power cut would.
    let daemon = array.serve(&["--commit=log", "--emulate=instant", "--volatile-cache=16M"]);
    let pid = daemon.process.id();
    daemon.nbdsh(&format!(
        "import os\nfor n in range(20): h.pwrite(b'x' * 1000, n * 1000); h.flush()\nos.kill({pid}, 9)"
    ));
    daemon.process.wait().expect_code(128 + 9);
    assert_eq!(array.status()["clean"], false);

    let daemon = array.serve_without(&[0], &[]);
    assert_same_bytes(&daemon.read_all()[..20_000], &[b'x'; 20_000], "the logged writes");
    daemon.stop();
}

#[test]
fn an_array_with_no_journal_is_refused() {
    let array = TempArray::create(2, &["--level=1", "--consistency=bitmap"]);
    let before = array.fingerprint();
    raidd(&["serve", "--commit=log", "--run=true"])
        .args(&array.members)
        .fails_with("leave out --commit log");
    assert_eq!(array.fingerprint(), before);
}

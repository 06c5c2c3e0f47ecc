//! A daemon on a host that is short of something.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;

use super::{assert_mentions, beside, shell};
use crate::harness::*;

#[test]
fn a_log_that_nobody_reads_holds_up_nothing() {
    let array = TempArray::create(3, &[]);
    let pipe = beside(&array, "pipe");
    tool("mkfifo", &[&pipe]).succeeds();
    let mut options = File::options();
    let mut full =
        options.read(true).write(true).custom_flags(libc::O_NONBLOCK).open(&pipe).unwrap();
    while full.write(b"\n").is_ok() {}

    let mut serve = tool("sh", &["-c", r#"exec "$@" 2>"$0""#, &pipe, RAIDD, "serve"]);
    let daemon = Daemon::serve(serve.args(&array.members));
    daemon.command(&["fail", array.member(1)]).succeeds();
    daemon.write_all(b"still served");
    assert_eq!(daemon.status()["health"], "degraded");
    daemon.stop();
}

#[test]
fn running_out_of_descriptors_is_not_taken_for_a_missing_member() {
    let array = TempArray::create(12, &["--level=1", "--member-size=8M"]);
    let before = array.fingerprint();
    let mut serve = shell("ulimit -n 28; raidd serve --run true d*.img");
    assert_mentions(&serve.current_dir(array.path("")).fails(), "out of descriptors");
    assert_eq!(array.fingerprint(), before);
}

#[test]
fn a_limit_on_the_size_of_files_is_not_taken_for_bad_members() {
    let array = TempArray::create(3, &["--member-size=8M"]);
    let mut serve = shell("ulimit -f 2048; raidd serve --run true d*.img");
    assert_mentions(&serve.current_dir(array.path("")).fails(), "file size; see `ulimit -a`");
    assert_eq!(array.status()["health"], "healthy");
}

#[test]
fn running_out_of_memory_is_said_in_words() {
    let array = TempArray::create(3, &["--member-size=8M"]);
    let outcomes = (2..16).map(|mib| {
        let script = format!("ulimit -d {}; raidd serve --run true d*.img", mib << 10);
        shell(&script).current_dir(array.path("")).outcome()
    });
    let outcomes: Vec<_> = outcomes.collect();
    assert!(outcomes.iter().any(|outcome| outcome.stderr.contains("out of memory")));
    outcomes.iter().for_each(|outcome| assert!(!outcome.stderr.contains("panicked"), "{outcome}"));
}

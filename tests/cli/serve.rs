//! `raidd serve`: its sockets, `--run`, and how it stops.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::process::Signal;

use super::{assert_holds, assert_mentions, beside, filled_array};
use crate::harness::*;

#[test]
fn run_gets_private_sockets_and_sets_the_exit_status() {
    let array = TempArray::create(3, &[]);
    let run = |script| raidd(&["serve", "--run", script]).args(&array.members).outcome();
    let script =
        r#"nbdinfo --size "$uri" && stat -c %a "$unixsocket" "$control" && echo "$control""#;
    let printed = run(script).expect_code(0).stdout;
    let lines: Vec<_> = printed.lines().collect();
    assert_eq!(lines[..3], [&array.status()["size_bytes"].to_string(), "600", "600"]);
    assert!(!Path::new(lines[3]).parent().unwrap().exists());
    run("exit 42").expect_code(42);
    run("kill -9 $$").expect_code(137);
    run("no-such-command").expect_code(127);
    assert_eq!(array.status()["clean"], true);
}

#[test]
fn run_is_told_the_port_that_the_kernel_chose() {
    let array = TempArray::create(3, &[]);
    let script = r#"nbdinfo --size "$uri" && echo "$uri $metrics""#;
    let mut serve = raidd(&["serve", "--listen=0", "--metrics=0", "--name=a b", "--run", script]);
    let printed = serve.args(&array.members).succeeds();
    assert_mentions(&printed, "/a%20b http://127.0.0.1:");
}

#[test]
fn a_signal_reaches_the_command_of_run() {
    let array = TempArray::create(3, &[]);
    let mut serve = raidd(&["serve", "--run", "echo started; exec sleep 1000"]);
    let mut process = Process::spawn(serve.args(&array.members));
    process.wait_until("the command to start", |process| process.stdout().contains("started"));
    process.signal(Signal::TERM);
    process.wait().expect_code(128 + 15);
}

#[test]
fn sigterm_keeps_unflushed_writes_and_leaves_a_clean_array() {
    let array = TempArray::create(3, &[]);
    let socket = beside(&array, "nbd.sock");
    let daemon = array.serve(&["--unix", &socket]);
    assert_eq!(fs::metadata(&socket).unwrap().mode() & 0o777, 0o600);
    daemon.nbdsh("h.pwrite(b'x' * 5000, 0)");
    daemon.stop();
    assert!(!Path::new(&socket).exists());
    assert_eq!(array.status()["clean"], true);
    assert_holds(&array.serve(&[]), &[b'x'; 5000]);
}

#[test]
fn a_stale_socket_is_replaced_and_a_live_one_is_not() {
    let [first, second] = [(); 2].map(|()| TempArray::create(3, &[]));
    let (socket, control) = (beside(&first, "nbd.sock"), beside(&first, "control.sock"));
    let sockets = ["--unix", &socket, "--control", &control];
    first.serve(&sockets).kill();
    assert!(Path::new(&socket).exists());
    let daemon = first.serve(&sockets);
    raidd(&["serve"])
        .args(sockets)
        .args(&second.members)
        .fails_with("another process is listening");
    assert_eq!(daemon.status()["uuid"], first.status()["uuid"]);
    assert_holds(&daemon, &[0; 512]);
}

#[test]
fn a_bad_option_is_refused_before_any_member_is_written() {
    let (array, _) = filled_array(&[]);
    let busy = TcpListener::bind("127.0.0.1:0").unwrap();
    let busy = busy.local_addr().unwrap().to_string();
    let (socket, long) = (beside(&array, "s"), beside(&array, &"x".repeat(120)));
    let cases: [(&[&str], &str); 15] = [
        (&["--listen", &busy], "in use"),
        (&["--listen", "nonsense"], "HOST:PORT"),
        (&["--listen", "0.0.0.0:0"], "--allow-unauthenticated"),
        (&["--unix", &socket, "--metrics", &busy], "in use"),
        (&["--unix", array.member(0)], "not a socket"),
        (&["--unix", &long], "107 bytes"),
        (&["--unix", "/nonexistent/s"], "directory"),
        (&["--unix", &socket, "--control", &socket], "same path"),
        (&["--unix", &socket, "--emulate", "cheeta-ultra1"], "cheetah-ultra1"),
        (&["--unix", &socket, "--scheduler", "best"], "fifo"),
        (&["--unix", &socket, "--max-in-flight", "1M"], "allow at least"),
        (&["--unix", &socket, "nbd://:port"], "not a usable NBD URI"),
        (&["--unix", &socket, "--read-deadline", "0"], "above zero"),
        (&["--unix", &socket, "--spare", array.member(1)], "twice"),
        (&["--unix", &socket, "--tls-certificate", &long, "--tls-key", &long], &long),
    ];
    let before = array.fingerprint();
    for (options, words) in cases {
        // Degraded, so that a start would mark the third member stale.
        raidd(&["serve"]).args(options).args(&array.members[..2]).fails_with(words);
    }
    assert_eq!(array.fingerprint(), before);
    assert!(!Path::new(&socket).exists());
}

#[test]
fn read_only_writes_no_byte_even_after_a_crash() {
    let array = TempArray::create(3, &[]);
    let data = random_bytes(2, MIB as usize);
    let daemon = array.serve(&[]);
    daemon.write_all(&data);
    daemon.kill();
    let before = array.fingerprint();
    let daemon = array.serve(&["--read-only"]);
    assert_holds(&daemon, &data);
    tool("nbdinfo", &["--is", "read-only", &daemon.uri()]).succeeds();
    daemon.command(&["scrub", "--repair"]).fails_with("read-only");
    daemon.command(&["fail", array.member(0)]).outcome();
    daemon.stop();
    assert_eq!(array.fingerprint(), before);
}

#[test]
fn every_scheduler_and_engine_serves_the_same_bytes() {
    let (array, data) = filled_array(&[]);
    let cases: [&[&str]; 4] = [
        &["--scheduler=fifo", "--io-engine=threads"],
        &["--scheduler=sorted", "--io-engine=uring"],
        &["--scheduler=pipeline", "--emulate=cheetah-ultra1"],
        &["--scheduler=auto", "--caching=direct", "--rig=sata-7200"],
    ];
    for options in cases {
        let daemon = array.serve(options);
        assert_holds(&daemon, &data);
        daemon.stop();
    }
}

//! `raidd demo`.

use std::fs;

use rustix::process::Signal;

use super::{assert_mentions, shell};
use crate::harness::*;

fn start(temporary: &tempfile::TempDir) -> (Process, String) {
    let mut demo = Process::spawn(raidd(&["demo"]).env("TMPDIR", temporary.path()));
    demo.wait_until("its welcome", |demo| demo.stdout().contains("raidd replace"));
    let welcome = demo.stdout();
    (demo, welcome)
}

#[test]
fn its_commands_work_beside_another_demo_and_it_leaves_nothing() {
    let temporary = temp_dir();
    let (first, first_welcome) = start(&temporary);
    let (second, welcome) = start(&temporary);
    let line =
        |text: &str, label| text.lines().find(|line| line.contains(label)).unwrap().to_owned();
    for label in ["NBD", "Metrics"] {
        assert_ne!(line(&first_welcome, label), line(&welcome, label));
    }

    let commands: Vec<_> = welcome.split_once("terminal:").unwrap().1.trim().lines().collect();
    let [nbdinfo, fio, fail, status, replace] = commands[..] else { panic!("{welcome}") };
    shell(nbdinfo).succeeds();
    shell(&format!("{fio} --number_ios=20")).succeeds();
    shell(fail).succeeds();
    assert_mentions(&shell(status).outcome().expect_code(1).stdout, "RAID 5");
    // The rebuild itself takes a minute on these drives.
    assert_mentions(&shell(&replace.replace(" --wait", "")).succeeds(), "new.img");

    for (mut demo, signal) in [(first, Signal::INT), (second, Signal::TERM)] {
        demo.signal(signal);
        demo.wait().expect_code(0);
    }
    assert_eq!(fs::read_dir(&temporary).unwrap().count(), 0);
}

#[test]
fn under_run_stdout_is_the_commands() {
    let printed = raidd(&["demo", "--run", "nbdinfo --size \"$uri\""]).succeeds();
    assert!(printed.trim().parse::<u64>().unwrap() > 512 * MIB);
}

#[test]
fn load_gives_the_metrics_something_to_show() {
    for (load, op) in [("--load", "op=\"read\""), ("--load=mixed", "op=\"write\"")] {
        let daemon = Daemon::serve(&mut raidd(&["demo", load]));
        wait_until("requests", || {
            daemon.metric("raidd_request_duration_seconds_count", &[op]) > 5.0
        });
        daemon.stop();
    }
}

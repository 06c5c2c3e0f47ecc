//! QEMU with `reconnect-delay`, through restarts of the daemon.

use std::fs::File;
use std::io::Write;

use crate::cli::beside;
use crate::harness::*;

/// A qemu-io that takes one command at a time.
struct Qemu {
    process: Process,
    commands: File,
    asked: usize,
}

impl Qemu {
    fn connect(array: &TempArray, socket: &str) -> Self {
        let pipe = beside(array, "commands");
        tool("mkfifo", &[&pipe]).succeeds();
        let commands = File::options().read(true).write(true).open(&pipe).unwrap();
        let image = format!("driver=nbd,server.type=unix,server.path={socket},reconnect-delay=300");
        let script = r#"exec qemu-io --cache writeback --image-opts "$0" <"$1" 2>&1"#;
        Self {
            process: Process::spawn(&mut tool("sh", &["-c", script, &image, &pipe])),
            commands,
            asked: 0,
        }
    }

    fn run(&mut self, command: &str) {
        writeln!(self.commands, "{command}").unwrap();
        self.asked += 1;
        self.process
            .wait_until("its prompt", |it| it.stdout().matches("qemu-io> ").count() > self.asked);
        assert!(!self.process.stdout().contains("failed"), "{command}: {}", self.process.stdout());
    }
}

#[test]
fn an_acknowledged_write_outlives_kill_9() {
    for consistency in CONSISTENCIES {
        let array = TempArray::create(3, &["--consistency", consistency]);
        let socket = beside(&array, "nbd");
        let mut daemon = array.serve(&["--unix", &socket]);
        let mut qemu = Qemu::connect(&array, &socket);
        for pattern in 1..=3 {
            qemu.run(&format!("write -P {pattern} 4k 200k"));
            qemu.run("write -z 100k 104k");
            daemon.kill();
            daemon = array.serve(&["--unix", &socket]);
            qemu.run("flush");
            qemu.run(&format!("read -P {pattern} 4k 96k"));
            qemu.run("read -P 0 100k 104k");
        }
        daemon.stop();
    }
}

#[test]
fn a_stop_gives_a_busy_client_no_error() {
    let array = TempArray::create(3, &[]);
    let socket = beside(&array, "nbd");
    let mut daemon = array.serve(&["--unix", &socket, "--emulate=sata-7200"]);
    daemon.command(&["fault", "slow", "--all", "--delay=1s"]).succeeds();
    let mut qemu = Qemu::connect(&array, &socket);
    qemu.run("aio_read 0 4k");
    daemon.process.signal(rustix::process::Signal::TERM);
    wait_until("the stop to begin", || daemon.log().contains("stopping"));
    qemu.run("aio_read 64k 4k");
    daemon.process.wait().expect_code(0);
    let _daemon = array.serve(&["--unix", &socket]);
    qemu.run("aio_flush");
    assert_eq!(qemu.process.stdout().matches("read 4096/4096").count(), 2);
}

#[test]
fn a_write_log_in_an_unfit_place_is_refused() {
    let array = TempArray::create(3, &[]);
    raidd(&["serve", "--run=true", "--write-log=/dev/shm"])
        .args(&array.members)
        .fails_with("other users");
}

//! fio checks its own data on every level: whole, after restarts, and with members missing.

use crate::harness::*;

const PART_BYTES: u64 = 16 * MIB;

/// At random, fio cuts a large block short where it meets a written one. In order, it does not.
fn jobs(seed: u64) -> [Fio; 2] {
    let random = Fio::mixed(PART_BYTES).with(&[&format!("--randseed={seed}")]);
    let in_order = random.clone().with(&["--rw=write", &format!("--offset={PART_BYTES}")]);
    [random, in_order]
}

fn survives_every_tolerated_loss(shape: Shape, consistency: &str) {
    let array = TempArray::of_shape(shape, consistency, &[]);
    let daemon = array.serve(&[]);
    jobs(1).iter().for_each(|job| job.write(&daemon.uri()));
    daemon.stop();
    array.assert_consistent();

    // Read-only, so that the members left out stay current.
    for missing in std::iter::once(&[][..]).chain(shape.losses.iter().copied()) {
        println!("{consistency}, without roles {missing:?}");
        let daemon = array.serve_without(missing, &["--read-only"]);
        jobs(1).iter().for_each(|job| job.verify(&daemon.uri()));
        daemon.stop();
    }

    let Some(missing) = shape.losses.last() else { return };
    let daemon = array.serve_without(missing, &[]);
    jobs(2).iter().for_each(|job| job.write(&daemon.uri()));
    let written = daemon.read_all();
    daemon.stop();
    let daemon = array.serve(&["--read-only"]);
    assert_eq!(daemon.status()["health"], "degraded");
    assert_same_bytes(&daemon.read_all(), &written, "beside the members that missed the writes");
}

fn check(level: &str) {
    for consistency in CONSISTENCIES {
        survives_every_tolerated_loss(Shape::of_level(level), consistency);
    }
}

#[test]
fn raid0() {
    let array = TempArray::create(3, &["--level", "0"]);
    let daemon = array.serve(&[]);
    jobs(1).iter().for_each(|job| job.write(&daemon.uri()));
    daemon.stop();
    let daemon = array.serve(&[]);
    jobs(1).iter().for_each(|job| job.verify(&daemon.uri()));
}

#[test]
fn raid1() {
    check("1");
}

#[test]
fn raid4() {
    check("4");
}

#[test]
fn raid5() {
    check("5");
}

#[test]
fn raid6() {
    check("6");
}

#[test]
fn raid10() {
    check("10");
}

#[test]
fn every_back_end_serves_the_same_data() {
    for consistency in CONSISTENCIES {
        let array = TempArray::of_shape(Shape::of_level("5"), consistency, &[]);
        let mut earlier: Option<Fio> = None;
        let back_ends = [
            ("uring", "direct"),
            ("threads", "buffered"),
            ("threads", "direct"),
            ("uring", "buffered"),
        ];
        for (seed, (engine, caching)) in back_ends.into_iter().enumerate() {
            let daemon = array.serve(&["--io-engine", engine, "--caching", caching]);
            earlier.inspect(|job| job.verify(&daemon.uri()));
            let job = Fio::mixed(4 * MIB).with(&[&format!("--randseed={seed}")]);
            job.write(&daemon.uri());
            earlier = Some(job);
            daemon.stop();
        }
        array.assert_consistent();
    }
}

/// Runs a command under a seccomp filter that forbids one system call, as containers do.
const FORBID_AND_RUN: &str = "
import errno, os, seccomp, sys
rules = seccomp.SyscallFilter(seccomp.ALLOW)
rules.add_rule(seccomp.ERRNO(errno.EPERM), sys.argv[1])
rules.load()
os.execv(sys.argv[2], sys.argv[2:])";

#[test]
fn threads_take_over_where_the_kernel_refuses_io_uring() {
    for forbidden in ["io_uring_setup", "io_uring_enter"] {
        let array = TempArray::create(3, &[]);
        let mut serve = tool("/usr/bin/python3", &["-c", FORBID_AND_RUN, forbidden, RAIDD]);
        serve.args(["serve", "--io-engine", "uring", "--caching", "direct"]).args(&array.members);
        let (daemon, job) = (Daemon::serve(&mut serve), Fio::mixed(2 * MIB));
        job.write(&daemon.uri());
        wait_until("a warning", || daemon.log().contains("io_uring is not available"));
        daemon.stop();
        job.verify(&array.serve_without(&[0], &[]).uri());
    }
}

#[test]
fn the_check_notices_a_changed_byte() {
    let array = TempArray::create(3, &[]);
    let daemon = array.serve(&[]);
    let job = Fio::mixed(2 * MIB);
    job.write(&daemon.uri());
    daemon.nbdsh("h.pwrite(bytes([h.pread(1, 70000)[0] ^ 1]), 70000)");
    job.command(&daemon.uri()).arg("--verify_only").fails_with("verify failed");
}

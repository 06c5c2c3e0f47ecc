//! One client cannot take the server from the others.

use std::time::Duration;

use raidd::nbd::Limits;

use super::support::wire::*;
use super::support::{MIB, Setup, TestServer};
use crate::harness::{TempArray, assert_same_bytes, random_bytes, wait_until};

fn server_with(change: impl FnOnce(&mut Limits)) -> TestServer {
    let mut setup = Setup::default();
    change(&mut setup.limits);
    TestServer::with(setup)
}

/// Case 5.
#[test]
fn clients_that_read_no_replies_cost_bounded_memory() {
    let array = TempArray::create(4, &["--consistency", "bitmap"]);
    let daemon = array.serve(&[]);
    let connect = || Wire::unix(&daemon.socket).open("");
    let data = random_bytes(1, 32 * MIB as usize);
    assert_eq!(connect().write(0, &data), 0);

    let mut deaf: Vec<_> = (0..24).map(|_| connect()).collect();
    deaf[0].send(&[&request(READ, 0, 0, 32 * MIB).repeat(128)]);
    deaf[0].await_input();
    let mut other = connect();
    assert_same_bytes(&other.read(0, 32 * MIB), &data, "beside one such client");

    for wire in &mut deaf[1..] {
        wire.send(&[&request(READ, 0, 0, 32 * MIB).repeat(128)]);
    }
    for round in 0..32 {
        let part = &data[round << 20..][..MIB as usize];
        assert_eq!(other.write(0, part), 0);
        assert_same_bytes(&other.read(0, MIB), part, "beside many");
    }
    assert!(daemon.peak_memory_bytes() < 320 << 20, "{} bytes", daemon.peak_memory_bytes());
    drop(deaf);
    daemon.stop();
}

/// Case 5: every shared byte is promised to a payload that never comes.
#[test]
fn small_requests_never_wait_for_other_clients() {
    let server = TestServer::start();
    let _mute: Vec<_> = (0..40)
        .map(|index| {
            let mut wire = server.connect();
            wire.submit(WRITE, 0, 0, if index < 8 { 32 * MIB } else { 4 * MIB });
            wire
        })
        .collect();
    let mut other = server.connect();
    assert_eq!(other.write(0, &[7; 128 << 10]), 0);
    assert_eq!(other.read(0, 128 << 10), [7; 128 << 10]);
}

/// Case 5.
#[test]
fn a_stalled_client_is_dropped_only_when_another_needs_its_memory() {
    const STALL: Duration = Duration::from_millis(100);
    let server =
        server_with(|limits| (limits.in_flight_bytes, limits.stall_timeout) = (64 << 20, STALL));
    let mut slow = server.connect();
    slow.submit(READ, 1, 0, 32 * MIB);
    slow.await_input();
    std::thread::sleep(5 * STALL);
    assert_eq!(slow.reply(), (1, 0));
    slow.take(32 * MIB);

    for command in [READ, WRITE] {
        let mut stalled = server.connect();
        // One write, so the reply to the first request shows that the second has been seen.
        stalled.send(&[&request(READ, 0, 0, 0), &request(command, 1, 0, 32 * MIB)]);
        stalled.await_input();
        assert_eq!(slow.read(0, 8 * MIB).len(), 8 * MIB as usize);
        assert!(stalled.drain() < 32 * MIB as usize);
    }
}

/// Case 5.
#[test]
fn the_stalls_of_a_crowd_do_not_add_up() {
    const STALL: Duration = Duration::from_secs(3);
    let server =
        server_with(|limits| (limits.in_flight_bytes, limits.stall_timeout) = (64 << 20, STALL));
    let crowd = 40;
    let _stalled: Vec<_> = (0..crowd)
        .map(|_| {
            let mut wire = server.connect();
            wire.send(&[&request(READ, 0, 0, 0), &request(WRITE, 1, 0, 32 * MIB)]);
            wire.await_input();
            wire
        })
        .collect();
    let start = std::time::Instant::now();
    assert_eq!(server.connect().read(0, 8 * MIB).len(), 8 * MIB as usize);
    // Timers alone set this time, and in turn they would take twice as long.
    assert!(start.elapsed() < crowd * STALL / 2, "{:?}", start.elapsed());
}

#[test]
fn clients_that_want_more_than_the_budget_all_get_their_turn() {
    let server = server_with(|limits| limits.in_flight_bytes = 64 << 20);
    std::thread::scope(|scope| {
        for _ in 0..6 {
            let mut wire = server.connect();
            scope.spawn(move || {
                let lens = [4096, 4 * MIB, 12 * MIB, MIB].repeat(3);
                lens.iter().for_each(|&len| wire.submit(READ, len.into(), 0, len));
                for _ in lens {
                    let (len, error) = wire.reply();
                    assert_eq!(error, 0);
                    wire.take(len as u32);
                }
            });
        }
    });
}

#[test]
fn busy_connections_leave_turns_for_a_quiet_one() {
    let server = TestServer::start();
    // More than the server has threads, and each always has a request waiting.
    let busy: Vec<_> = (0..3).map(|_| server.connect()).collect();
    std::thread::scope(|scope| {
        for wire in &busy {
            let (mut input, mut output) = (&wire.stream, &wire.stream);
            let burst = request(READ, 0, 0, 512).repeat(4096);
            scope.spawn(move || std::io::copy(&mut input, &mut std::io::sink()));
            scope.spawn(move || while std::io::Write::write_all(&mut output, &burst).is_ok() {});
        }
        wait_until("the flood", || server.seen.finished.lock().len() > 1000);
        let mut quiet = server.connect();
        let errors: Vec<_> = (0..5).map(|_| quiet.write(1 << 20, &[7; 512])).collect();
        for wire in &busy {
            rustix::net::shutdown(&wire.stream, rustix::net::Shutdown::Both).unwrap();
        }
        assert_eq!(errors, [0; 5]);
    });
}

#[test]
fn a_client_beyond_the_limit_is_told_why() {
    let server = server_with(|limits| limits.max_connections = 2);
    let [first, _second] = server.connect_both_ways();
    let try_another = || server.dial().greet(3).option(GO, &export_query(""));
    let (reply, text) = try_another();
    assert_eq!(reply, ERR_POLICY);
    assert!(String::from_utf8(text).unwrap().contains("too many connections"));
    drop(first);
    wait_until("a free seat", || try_another().0 == ACK);
}

#[test]
fn a_silent_handshake_is_closed() {
    let server = server_with(|limits| limits.handshake_timeout = Duration::from_millis(100));
    assert!(server.dial().drain() <= 18);
}

//! What happens to requests when their connection ends, or the server does.

use emudisk::faults::Fault;
use raidd::nbd::Limits;
use rustix::process::Signal;

use super::support::wire::*;
use super::support::{MIB, Setup, TestServer};
use crate::harness::{TempArray, wait_until};

const OLD: [u8; 4096] = [1; 4096];
const NEW: [u8; 4096] = [2; 4096];

/// Sends a write, and makes sure that it has reached the array and is held up there.
fn stall_write(wire: &mut Wire, cookie: u64, data: &[u8]) {
    wire.submit_write(cookie, 0, data);
    wire.submit(READ, 99, 0, 0);
    assert_eq!(wire.reply(), (99, 0), "a later request overtakes it");
}

/// Case 1, with the write stalled on a disk.
#[test]
fn a_stalled_write_of_a_dead_connection_lands_before_newer_ones() {
    let server = TestServer::start();
    server.inject(Fault::Hung);
    stall_write(&mut server.connect(), 1, &OLD);

    let mut second = server.connect();
    stall_write(&mut second, 2, &OLD);
    stall_write(&mut second, 3, &NEW);
    server.inject(Fault::Clear);
    assert_eq!([second.reply().1, second.reply().1], [0; 2]);
    wait_until("the dead connection to finish", || *server.seen.connections.lock() == 1);
    assert_eq!(second.read(0, 4096), NEW);
}

/// Some of these are handed to other threads, and the small ones are not.
#[test]
fn overlapping_writes_take_effect_in_the_order_of_arrival() {
    for consistency in ["bitmap", "journal"] {
        let array = TempArray::create(4, &["--consistency", consistency]);
        let daemon = array.serve(&[]);
        let mut wire = Wire::unix(&daemon.socket).open("");
        let mut expected = vec![0; MIB as usize];
        for round in 0..8 {
            for (index, kib) in [900, 700, 500, 4, 300, 200, 130, 2].into_iter().enumerate() {
                let (tag, len) = (8 * round + index, kib << 10);
                expected[..len].fill(tag as u8 + 1);
                wire.submit_write(tag as u64, 0, &expected[..len]);
            }
            (0..8).for_each(|_| assert_eq!(wire.reply().1, 0));
            assert!(wire.read(0, MIB) == expected, "{consistency}, round {round}");
        }
    }
}

/// Case 1, with the change stalled in a buffer behind replies that were not read.
#[test]
fn a_buffered_change_of_a_dead_connection_never_lands() {
    let server = TestServer::start();
    let write = [request(WRITE, 1, 0, 4096), OLD.to_vec()].concat();
    for change in [write, request(WRITE_ZEROES, 1, 0, MIB), request(TRIM, 1, 0, MIB)] {
        for mut first in server.connect_both_ways() {
            first.send(&[&request(READ, 0, 0, 4 * MIB).repeat(12), &change]);
            first.await_input();
            first.hang_up();

            let mut second = server.connect();
            assert_eq!(second.write(0, &NEW), 0);
            first.drain();
            assert_eq!(second.read(0, 4096), NEW);
        }
    }
}

/// Case 1, with the whole daemon stalled.
#[test]
fn a_write_abandoned_while_the_daemon_was_frozen_never_lands() {
    let array = TempArray::create(3, &[]);
    let mut daemon = array.serve(&[]);
    let mut first = Wire::unix(&daemon.socket).open("");
    daemon.process.signal(Signal::STOP);
    let threads = format!("/proc/{}/task", daemon.process.id());
    wait_until("every thread to stop", || {
        let mut threads = std::fs::read_dir(&threads).unwrap();
        threads.all(|it| {
            std::fs::read_to_string(it.unwrap().path().join("stat"))
                .is_ok_and(|stat| stat.contains(") T "))
        })
    });
    first.submit_write(1, 0, &OLD);
    first.hang_up();
    daemon.process.signal(Signal::CONT);
    assert_eq!(first.drain(), 0);
    assert_eq!(Wire::unix(&daemon.socket).open("").read(0, 4096), [0; 4096]);
}

#[test]
fn everything_before_a_disconnect_request_is_done() {
    let server = TestServer::start();
    for (mut wire, data) in server.connect_both_ways().into_iter().zip([OLD, NEW]) {
        // The replies to these hold the writes back until we have hung up.
        wire.send(&[&request(READ, 0, 0, 4 * MIB).repeat(6)]);
        (0..8).for_each(|block| wire.submit_write(block, block * 4096, &data));
        wire.submit(DISC, 0, 0, 0);
        wire.hang_up();
        assert_eq!(wire.drain(), 6 * (16 + 4 * MIB as usize) + 8 * 16);
        assert_eq!(server.connect().read(0, 8 * 4096), data.repeat(8));
    }
}

#[test]
fn a_stopping_server_finishes_old_requests_and_leaves_new_ones_for_the_next() {
    let server = TestServer::start();
    let (mut busy, mut idle, mut greeted) =
        (server.connect(), server.connect(), server.dial().greet(3));
    server.inject(Fault::Hung);
    stall_write(&mut busy, 1, &NEW);
    server.stop.cancel();
    assert_eq!((idle.drain(), greeted.drain()), (0, 0));

    busy.submit_write(2, 4096, &OLD);
    assert!(!server.task.is_finished());
    server.inject(Fault::Clear);
    assert_eq!(busy.reply(), (1, 0));
    assert_eq!(busy.drain(), 0);
    wait_until("the server to return", || server.task.is_finished());
    let data = server.runtime.block_on(server.array.read(raidcore::ArrayOffset(0), 8192));
    assert_eq!(data.unwrap().into_bytes(), [NEW, [0; 4096]].concat());
}

#[test]
fn stuck_clients_cannot_keep_the_server_from_stopping() {
    let setup = Setup::default();
    let limits = Limits { drain_timeout: std::time::Duration::from_millis(100), ..setup.limits };
    let server = TestServer::with(Setup { limits, ..setup });
    let (mut deaf, mut mute) = (server.connect(), server.connect());
    deaf.submit(READ, 0, 0, 32 * MIB);
    deaf.await_input();
    mute.submit(WRITE, 0, 0, MIB);
    server.stop.cancel();
    wait_until("the server to return", || server.task.is_finished());
    assert!(deaf.drain() < 32 * MIB as usize);
}

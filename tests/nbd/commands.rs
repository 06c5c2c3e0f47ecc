//! Each command, valid and not.

use raidd::nbd::{Op, Outcome};
use rand::{Rng, SeedableRng};

use super::support::wire::*;
use super::support::{MIB, TestServer, nbdsh};
use crate::harness::{CONSISTENCIES, TempArray, assert_same_bytes, random_bytes, wait_until};

/// Case 3.
#[test]
fn a_refused_write_has_its_payload_drained() {
    let server = TestServer::start();
    let size = server.array.size_bytes();
    // Were it taken for requests, this payload would end the connection.
    let payload = request(DISC, 0, 0, 0).repeat(10_000);
    let mut wire = server.connect();
    assert_eq!(wire.write(size - 1, &payload), ENOSPC);
    assert_eq!(wire.write(u64::MAX, &payload), ENOSPC);
    assert_eq!(wire.write(0, &vec![1; 32 * MIB as usize + 1]), EINVAL);
    assert_eq!(wire.read(size - 1, 1), [0]);

    let mut view = server.dial().open("view");
    assert_eq!(view.write(0, &payload), EPERM);
    assert_eq!([TRIM, WRITE_ZEROES].map(|command| view.command(command, 0, 512)), [EPERM; 2]);
    assert_eq!(view.read(0, 512), [0; 512]);
}

#[test]
fn bad_requests_get_their_errors_and_keep_the_connection() {
    let server = TestServer::start();
    let size = server.array.size_bytes();
    let mut wire = server.connect();
    for (command, offset, len, error) in [
        (READ, size, 1, EINVAL),
        (READ, u64::MAX, 2, EINVAL),
        (READ, 0, 32 * MIB + 1, EINVAL),
        (READ | 4 << 16, 0, 512, EINVAL),
        (TRIM | 1 << 31, 0, 512, EINVAL),
        (TRIM, size - 1, 2, EINVAL),
        (CACHE, size, 1, EINVAL),
        (WRITE_ZEROES, size - 1, 2, ENOSPC),
        (BLOCK_STATUS, 0, 512, EINVAL),
        (99, 0, 0, EINVAL),
    ] {
        assert_eq!(wire.command(command, offset, len), error, "{command:#x} at {offset}");
    }
    for command in [READ, WRITE, FLUSH, TRIM, CACHE, WRITE_ZEROES] {
        assert_eq!(wire.command(command | FUA, 0, 0), 0, "empty command {command}");
    }
}

#[test]
fn a_stream_that_cannot_be_followed_is_closed() {
    let server = TestServer::start();
    for header in [vec![0; 28], request(WRITE, 0, 0, u32::MAX)] {
        let mut wire = server.connect();
        wire.send(&[&header]);
        assert_eq!(wire.drain(), 0);
    }
}

/// Case 7: nbd-client's 512 bytes, and any other size, however the stream is cut up.
#[test]
fn pipelined_writes_of_any_size_survive_any_fragmentation() {
    let server = TestServer::start();
    for (seed, mut wire) in server.connect_both_ways().into_iter().enumerate() {
        let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(seed as u64);
        let data = random_bytes(seed as u64, 4 * MIB as usize);
        let (mut stream, mut offset, mut count) = (Vec::new(), 0, 0);
        while offset < data.len() {
            let lens = [1, 27, 512, 2047, 4096, 32_767, 32_768, 131_072, 300_001];
            let len = lens[random.random_range(..lens.len())].min(data.len() - offset);
            stream.extend(request(WRITE, count, offset as u64, len as u32));
            stream.extend(&data[offset..offset + len]);
            (offset, count) = (offset + len, count + 1);
        }
        let mut rest = &stream[..];
        while !rest.is_empty() {
            let len = (1 << random.random_range(..18usize)).min(rest.len());
            wire.send(&[rest.split_off(..len).unwrap()]);
        }
        let mut replies: Vec<_> = (0..count).map(|_| wire.reply()).collect();
        replies.sort_unstable();
        assert!(replies.into_iter().eq((0..count).map(|cookie| (cookie, 0))), "seed {seed}");
        assert_same_bytes(&wire.read(0, 4 * MIB), &data, &format!("seed {seed}"));
    }
}

/// Case 2.
#[test]
fn the_longest_trims_and_zeroes_take_little_memory() {
    for consistency in CONSISTENCIES {
        let array = TempArray::create(4, &["--member-size", "3G", "--consistency", consistency]);
        let daemon = array.serve(&[]);
        let mut wire = Wire::unix(&daemon.socket).open("");
        for len in [0x8000_0000, 0xffff_fe00] {
            let edges = [0, u64::from(len)];
            assert_eq!(wire.command(TRIM, 512, len), 0);
            assert_eq!(edges.map(|edge| wire.write(edge, &[7; 1024])), [0; 2]);
            assert_eq!(wire.command(WRITE_ZEROES, 512, len), 0);
            assert_eq!(wire.read(edges[0], 1024), [[7; 512], [0; 512]].concat());
            assert_eq!(wire.read(edges[1], 1024), [[0; 512], [7; 512]].concat());
        }
        assert!(daemon.peak_memory_bytes() < 256 << 20, "{consistency}");
        daemon.stop();
    }
}

#[test]
fn libnbd_gets_structured_data_extents_and_errors() {
    let server = TestServer::start();
    let script = r#"
h.set_strict_mode(0)
h.add_meta_context("base:allocation")
h.connect_uri(uri)
assert h.get_structured_replies_negotiated()
stripe = 3 << 16
h.pwrite(b"x" * stripe, 10 * stripe, nbd.CMD_FLAG_FUA)

chunks = []
data = h.pread_structured(stripe, 10 * stripe, lambda *chunk: chunks.append(chunk), nbd.CMD_FLAG_DF)
assert data == b"x" * stripe and len(chunks) == 1
assert h.pread(0, 0) == b""

def extents(offset, length, flags=0):
    found = []
    h.block_status(length, offset, lambda context, start, entries, error: found.extend(entries), flags)
    return found
assert extents(0, 20 * stripe) == [10 * stripe, 3, stripe, 0, 9 * stripe, 3], extents(0, 20 * stripe)
assert extents(1, 20 * stripe, nbd.CMD_FLAG_REQ_ONE) == [10 * stripe - 1, 3]

h.cache(stripe, 0)
h.zero(stripe - 1, 10 * stripe + 1, nbd.CMD_FLAG_NO_HOLE)
assert h.pread(2, 10 * stripe) == b"x\0"
h.zero(stripe, 10 * stripe, nbd.CMD_FLAG_FAST_ZERO | nbd.CMD_FLAG_FUA)
assert h.pread(stripe, 10 * stripe) == bytes(stripe)

for length, offset in (1, h.get_size()), (33 << 20, 0):
    try:
        h.pread(length, offset)
    except nbd.Error as error:
        print(error.errno)
h.shutdown()
"#;
    assert_eq!(nbdsh(&server.uri(""), script), "EINVAL\nEOVERFLOW\n");
}

#[test]
fn the_observer_sees_each_request_and_its_outcome() {
    let server = TestServer::start();
    let mut wire = server.connect();
    wire.write(4096, &[1; 100]);
    wire.command(FLUSH, 0, 0);
    wire.command(READ, u64::MAX, 1);
    server.inject(emudisk::faults::Fault::Dead);
    assert_eq!(wire.command(READ, 1 << 20, 512), EIO);
    assert_eq!(*server.seen.connections.lock(), 1);
    drop(wire);
    wait_until("the disconnect", || *server.seen.connections.lock() == 0);

    let started = [(Op::Write, 4096, 100), (Op::Flush, 0, 0), (Op::Read, 1 << 20, 512)];
    assert_eq!(*server.seen.started.lock(), started);
    let finished: Vec<_> =
        server.seen.finished.lock().iter().map(|it| (it.op, it.len, it.outcome)).collect();
    let expected = [
        (Op::Write, 100, Outcome::Done),
        (Op::Flush, 0, Outcome::Done),
        (Op::Read, 1, Outcome::Refused),
        (Op::Read, 512, Outcome::Failed),
    ];
    assert_eq!(finished, expected);
}

//! What clients see of power cuts and failing members.

use std::sync::Arc;
use std::time::Duration;

use emudisk::faults::Fault;
use raidcore::array::{Consistency, OpenOptions};
use raidcore::{Array, ArrayOffset, Disk};
use raidd::service::runtime;

use super::support::wire::*;
use super::support::{Setup, TestServer};
use crate::harness::{TempArray, assert_same_bytes, random_bytes, sparse_file, wait_until};

fn each_consistency() -> impl Iterator<Item = TestServer> {
    let start = |consistency| TestServer::with(Setup { consistency, ..Setup::default() });
    [Consistency::Bitmap, Consistency::Journal].into_iter().map(start)
}

/// The start of the array after a power cut that loses everything unflushed.
fn survivors(server: &TestServer, len: usize) -> Vec<u8> {
    server.inject(Fault::Dead);
    let disks = server.media.iter().map(|medium| Arc::new(medium.snapshot()) as Arc<dyn Disk>);
    server.runtime.block_on(async {
        let array = Array::open(disks.collect(), OpenOptions::default(), runtime::current()).await;
        array.unwrap().read(ArrayOffset(0), len).await.unwrap().into_bytes().to_vec()
    })
}

/// Case 4.
#[test]
fn a_flush_covers_the_writes_of_other_connections() {
    for server in each_consistency() {
        let data = random_bytes(1, 300_000);
        let [mut writer, mut flusher] = server.connect_both_ways();
        assert_eq!((writer.write(0, &data), flusher.command(FLUSH, 0, 0)), (0, 0));
        assert_same_bytes(&survivors(&server, data.len()), &data, "flushed data");
    }
}

#[test]
fn fua_makes_writes_and_zeroes_durable() {
    for server in each_consistency() {
        let mut wire = server.connect();
        wire.send(&[&request(WRITE | FUA, 0, 0, 8192), &[7; 8192]]);
        assert_eq!((wire.reply().1, wire.command(WRITE_ZEROES | FUA, 0, 4096)), (0, 0));
        assert_eq!(survivors(&server, 8192), [[0; 4096], [7; 4096]].concat());
    }
}

#[test]
fn a_disconnect_flushes() {
    for server in each_consistency() {
        assert_eq!(server.connect().write(0, &[7; 4096]), 0);
        wait_until("the disconnect", || *server.seen.connections.lock() == 0);
        assert_eq!(survivors(&server, 4096), [7; 4096]);
    }
}

/// Case 4.
#[test]
fn after_a_flush_that_failed_the_next_fails_too() {
    for server in each_consistency() {
        let [mut first, mut second] = server.connect_both_ways();
        assert_eq!(first.write(0, &random_bytes(1, 3 << 16)), 0);
        server.inject(Fault::FailFlush);
        assert_eq!([first.command(FLUSH, 0, 0), second.command(FLUSH, 0, 0)], [EIO; 2]);
    }
}

/// Case 6. The member never answers, so every reply is owed to a deadline.
#[test]
fn a_hung_member_delays_replies_only_until_its_deadline() {
    let defaults = OpenOptions::default();
    assert!(defaults.read_deadline + defaults.write_deadline < Duration::from_secs(20));
    let mut setup = Setup::default();
    setup.open.read_deadline = Duration::from_secs(1);
    setup.open.write_deadline = Duration::from_secs(3);
    let server = TestServer::with(setup);
    let (old, new) = (random_bytes(1, 1 << 20), random_bytes(2, 1 << 20));
    let mut wire = server.connect();
    assert_eq!(wire.write(0, &old), 0);

    server.disks[1].inject(Fault::Hung);
    assert_same_bytes(&wire.read(0, 1 << 20), &old, "a read beside the hung member");
    assert_eq!((wire.write(0, &new), wire.command(FLUSH, 0, 0)), (0, 0));
    assert_same_bytes(&wire.read(0, 1 << 20), &new, "a write beside the hung member");
}

/// Case 7.
#[test]
fn one_connection_outlives_a_failure_a_rebuild_and_a_replacement() {
    use crate::harness::Run;

    let array = TempArray::create(4, &[]);
    let spares = ["a.img", "b.img"].map(|name| array.path(name));
    spares.iter().for_each(|spare| sparse_file(spare, 64 << 20));
    let [first, second] = spares.each_ref().map(|spare| spare.to_str().unwrap());
    let mut daemon = array.serve(&[]);
    let mut wire = Wire::unix(&daemon.socket).open("");
    let mut written = Vec::new();
    let steps: [&[&str]; 5] = [
        &["fail", array.member(1)],
        &["remove", array.member(1)],
        &["add", first],
        &["status"],
        &["replace", array.member(2), second],
    ];
    for (seed, step) in steps.into_iter().enumerate() {
        if step == ["status"] {
            daemon.wait_until_settled();
        }
        daemon.command(step).succeeds();
        for sector in random_bytes(seed as u64, 160 * 512).chunks(512) {
            assert_eq!(wire.write(written.len() as u64, sector), 0);
            written.extend(sector);
        }
        assert_same_bytes(&wire.read(0, written.len() as u32), &written, step[0]);
    }
    daemon.wait_until_settled();
    assert_same_bytes(&wire.read(0, written.len() as u32), &written, "at the end");
}

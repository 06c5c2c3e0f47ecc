//! Our client, against nbdkit and qemu-nbd.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use raidcore::array::Access;
use raidcore::disk::{Content, DiskError, Durability, Provision};
use raidcore::{Disk, Payload};
use raidd::nbd::client::{self, ClientOptions, RemoteDisk};
use rand::{Rng, SeedableRng};
use rustix::process::Signal;
use tempfile::TempDir;

use super::support::{Peer, Pki};
use crate::harness::{PATIENCE, assert_same_bytes, free_port, random_bytes, sparse_file, temp_dir};

const SIZE_BYTES: usize = 4 << 20;
const PATIENT: ClientOptions = ClientOptions {
    access: Access::ReadWrite,
    connect_timeout: PATIENCE,
    command_timeout: PATIENCE,
    flush_timeout: PATIENCE,
};

fn image() -> (TempDir, PathBuf) {
    let folder = temp_dir();
    let file = folder.path().join("disk.img");
    sparse_file(&file, SIZE_BYTES as u64);
    (folder, file)
}

async fn connect(uri: &str, options: ClientOptions) -> Result<Arc<RemoteDisk>, String> {
    client::connect(&uri.parse().unwrap(), &options).await.map_err(|error| error.to_string())
}

fn sector(byte: u8) -> Payload {
    Bytes::from(vec![byte; 512]).into()
}

/// Covers the disk with adjacent commands, all in flight together, and compares it with `file`.
async fn exercise(uri: &str, file: &PathBuf) {
    let disk = connect(uri, PATIENT).await.unwrap();
    assert_eq!((disk.info().name.as_str(), disk.info().size_bytes), (uri, SIZE_BYTES as u64));
    let mut model = Vec::new();
    for seed in 0..2 {
        let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(seed);
        model = random_bytes(seed, SIZE_BYTES);
        let (mut changes, mut ranges, mut offset) = (Vec::new(), Vec::new(), 0);
        while offset < SIZE_BYTES {
            let len = (512 * [1, 3, 8, 17, 128, 601][random.random_range(..6usize)])
                .min(SIZE_BYTES - offset);
            let part = &mut model[offset..offset + len];
            changes.push(match random.random_range(..12usize) {
                choice @ 0..4 => {
                    part.fill(0);
                    disk.zero(
                        offset as u64,
                        len as u64,
                        [Provision::Keep, Provision::Release][choice % 2],
                    )
                }
                choice => {
                    let durability =
                        if choice == 4 { Durability::Stable } else { Durability::Cached };
                    disk.write(
                        offset as u64,
                        part.chunks(1000).map(Bytes::copy_from_slice).collect(),
                        durability,
                    )
                }
            });
            ranges.push((offset as u64, len));
            offset += len;
        }
        try_join_all(changes).await.unwrap();
        disk.prefetch(512, 8192).await.unwrap();
        let parts = try_join_all(ranges.iter().map(|&(offset, len)| disk.read(offset, len))).await;
        assert_same_bytes(&parts.unwrap().concat(), &model, &format!("seed {seed}"));
    }
    disk.flush().await.unwrap();
    assert_same_bytes(&disk.read(0, SIZE_BYTES).await.unwrap(), &model, "one long read");
    assert_same_bytes(&fs::read(file).unwrap(), &model, "the server's file");
}

#[tokio::test]
async fn nbdkit_and_qemu_nbd_keep_what_was_written() {
    let (_folder, file) = image();
    exercise(&Peer::nbdkit(&[], &file, &[]).uri(), &file).await;
    exercise(&Peer::qemu_nbd(&[], &file).uri(), &file).await;
}

#[tokio::test]
async fn block_sizes_are_honoured() {
    let (_folder, file) = image();
    let policy =
        ["blocksize-minimum=4096", "blocksize-maximum=64K", "blocksize-error-policy=error"];
    exercise(&Peer::nbdkit(&["--filter=blocksize-policy"], &file, &policy).uri(), &file).await;
}

#[tokio::test]
async fn a_server_with_no_extras_will_do() {
    let (_folder, file) = image();
    let bare =
        ["--no-sr", "--mask-handshake=0", "--filter=nozero", "--filter=fua", "--filter=nocache"];
    exercise(&Peer::nbdkit(&bare, &file, &[]).uri(), &file).await;
}

#[tokio::test]
async fn without_fua_a_stable_write_is_followed_by_a_flush() {
    let (folder, file) = image();
    let log = folder.path().join("log");
    let peer = Peer::nbdkit(
        &["--filter=log", "--filter=fua"],
        &file,
        &[&format!("logfile={}", log.display())],
    );
    let disk = connect(&peer.uri(), PATIENT).await.unwrap();
    disk.write(0, sector(1), Durability::Stable).await.unwrap();
    let log = fs::read_to_string(log).unwrap();
    assert!(log.split_once("...Write").unwrap().1.contains("...Flush"), "{log}");
}

#[tokio::test]
async fn tls_works_both_ways_and_checks_the_server() {
    let ((_folder, file), pki) = (image(), Pki::new());
    let certificates = format!("--tls-certificates={}", pki.folder().display());
    let nbdkit = Peer::nbdkit(&["--tls=require", "--tls-verify-peer", &certificates], &file, &[]);
    exercise(&pki.uri(nbdkit.port), &file).await;

    let credentials =
        format!("--object=tls-creds-x509,id=tls,endpoint=server,dir={}", pki.folder().display());
    let qemu = Peer::qemu_nbd(&[&credentials, "--tls-creds=tls"], &file);
    exercise(&pki.uri(qemu.port), &file).await;

    let (plain, stranger) = (Peer::nbdkit(&["--tls=off"], &file, &[]), Pki::new());
    for (uri, complaint) in [
        (nbdkit.uri(), "requires TLS"),
        (qemu.uri(), "requires TLS"),
        (pki.uri(plain.port), "does not offer TLS"),
        (stranger.uri(nbdkit.port), "invalid peer certificate"),
        (pki.uri(nbdkit.port) + "&tls-hostname=another.invalid", "not valid for name"),
    ] {
        let error = connect(&uri, PATIENT).await.err().unwrap();
        assert!(error.contains(complaint), "{error}");
    }
}

#[tokio::test]
async fn holes_are_reported() {
    let (_folder, file) = image();
    let peer = Peer::nbdkit(&[], &file, &[]);
    let disk = connect(&peer.uri(), PATIENT).await.unwrap();
    disk.write(2 << 20, sector(1), Durability::Stable).await.unwrap();
    let hole = disk.allocation(512, 3 << 20).await.unwrap();
    assert_eq!((hole.content, hole.len), (Content::Hole, (2 << 20) - 512));
    let data = disk.allocation(2 << 20, 512).await.unwrap();
    assert_eq!((data.content, data.len), (Content::Data, 512));
}

#[tokio::test]
async fn an_error_fails_only_its_command() {
    let (_folder, file) = image();
    let errors = [
        "error-pread=EIO",
        "error-pread-rate=100%",
        "error-pwrite=ENOSPC",
        "error-pwrite-rate=100%",
    ];
    let peer = Peer::nbdkit(&["--filter=error"], &file, &errors);
    let disk = connect(&peer.uri(), PATIENT).await.unwrap();
    assert!(matches!(disk.read(0, 512).await, Err(DiskError::Io(_))));
    assert!(matches!(disk.write(0, sector(1), Durability::Cached).await, Err(DiskError::NoSpace)));
    assert!(matches!(disk.write(0, sector(1), Durability::Stable).await, Err(DiskError::NoSpace)));
    disk.flush().await.unwrap();
}

#[tokio::test]
async fn a_flush_that_finds_no_room_is_not_taken_for_a_write_that_can_be_repeated() {
    for fua in ["can_fua=echo none", "can_fua=echo emulate"] {
        let peer = Peer::scripted(&["pwrite=cat >/dev/null", "flush=echo ENOSPC >&2; exit 1", fua]);
        let disk = connect(&peer.uri(), PATIENT).await.unwrap();
        let outcome = disk.write(0, sector(1), Durability::Stable).await;
        assert!(matches!(outcome, Err(DiskError::Io(_))), "{fua}: {outcome:?}");
    }
}

#[tokio::test]
async fn a_flush_fails_with_one_that_the_server_answers_later() {
    let folder = temp_dir();
    let first = folder.path().join("first");
    let flush = format!("flush=mkdir {first:?} || exit 0; sleep 0.3; echo EIO >&2; exit 1");
    let peer = Peer::scripted(&["pwrite=cat >/dev/null", &flush, "thread_model=echo parallel"]);
    let disk = connect(&peer.uri(), PATIENT).await.unwrap();
    let (one, other) = tokio::join!(disk.flush(), disk.flush());
    assert!(one.is_err() && other.is_err(), "{one:?}, {other:?}");
}

#[tokio::test]
async fn a_stable_write_that_only_lacked_room_can_be_repeated() {
    let folder = temp_dir();
    let first = folder.path().join("first");
    let write =
        format!("pwrite=cat >/dev/null; mkdir {first:?} || exit 0; echo ENOSPC >&2; exit 1");
    let peer = Peer::scripted(&[&write, "flush=true", "can_fua=echo native"]);
    let disk = connect(&peer.uri(), PATIENT).await.unwrap();
    assert!(matches!(disk.write(0, sector(1), Durability::Stable).await, Err(DiskError::NoSpace)));
    disk.write(0, sector(1), Durability::Stable).await.unwrap();
}

#[tokio::test]
async fn no_flush_succeeds_after_a_write_that_may_be_lost() {
    let peer = Peer::scripted(&["pwrite=cat >/dev/null; echo EIO >&2; exit 1", "flush=true"]);
    let disk = connect(&peer.uri(), PATIENT).await.unwrap();
    disk.flush().await.unwrap();
    disk.write(0, sector(1), Durability::Cached).await.unwrap_err();
    assert!(matches!(disk.flush().await, Err(DiskError::Io(_))));
}

#[tokio::test]
async fn a_flush_may_take_longer_than_other_commands() {
    let peer = Peer::scripted(&["pwrite=cat >/dev/null", "flush=sleep 0.5"]);
    let hasty = ClientOptions { command_timeout: Duration::from_millis(100), ..PATIENT };
    connect(&peer.uri(), hasty).await.unwrap().flush().await.unwrap();
    let hasty = ClientOptions { flush_timeout: Duration::from_millis(100), ..PATIENT };
    let outcome = connect(&peer.uri(), hasty).await.unwrap().flush().await;
    assert!(matches!(outcome, Err(DiskError::Gone(_))), "{outcome:?}");
}

#[tokio::test]
async fn refusals_name_their_cause() {
    let (_folder, file) = image();
    let peer = Peer::qemu_nbd(&["--read-only", "--export-name=disk"], &file);
    for (uri, complaint) in [
        (format!("nbd://127.0.0.1:{}", free_port()), "that the server is running"),
        (peer.uri() + "/other", "refused the export"),
        (peer.uri() + "/disk", "read-only"),
    ] {
        let error = connect(&uri, PATIENT).await.err().unwrap();
        assert!(error.contains(complaint) && error.contains(&uri), "{error}");
    }
    let reading = ClientOptions { access: Access::ReadOnly, ..PATIENT };
    assert_eq!(
        connect(&(peer.uri() + "/disk"), reading).await.unwrap().read(0, 512).await.unwrap(),
        vec![0; 512]
    );

    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let hasty = ClientOptions { connect_timeout: Duration::from_millis(50), ..PATIENT };
    let error =
        connect(&format!("nbd://{}", silent.local_addr().unwrap()), hasty).await.err().unwrap();
    assert!(error.contains("no answer within 50ms"), "{error}");
}

#[tokio::test]
async fn a_lost_disk_stays_gone_when_its_server_returns() {
    let (_folder, file) = image();
    let mut peer = Peer::nbdkit(&["--filter=delay"], &file, &["delay-read=1000"]);
    let disk = connect(&peer.uri(), PATIENT).await.unwrap();
    let read = disk.read(0, 512);
    disk.write(512, sector(1), Durability::Cached).await.expect("it overtakes the read");
    peer.restart();
    assert!(matches!(read.await, Err(DiskError::Gone(_))));
    disk.closed().await;
    assert!(disk.is_gone() && matches!(disk.flush().await, Err(DiskError::Gone(_))));
}

#[tokio::test]
async fn after_a_missed_deadline_the_connection_lasts_while_a_write_could_land() {
    let (_folder, file) = image();
    let mut peer = Peer::nbdkit(&["--filter=delay"], &file, &["delay-write=1"]);
    let hasty = ClientOptions { command_timeout: Duration::from_millis(100), ..PATIENT };
    let disk = connect(&peer.uri(), hasty).await.unwrap();
    peer.signal(Signal::STOP);
    assert!(matches!(disk.write(0, sector(1), Durability::Cached).await, Err(DiskError::Gone(_))));
    assert!(tokio::time::timeout(Duration::from_millis(200), disk.closed()).await.is_err());
    peer.signal(Signal::CONT);
    disk.closed().await;
}

#[tokio::test]
async fn a_server_that_is_stopping_is_asked_to_disconnect() {
    let peer = Peer::scripted(&["--verbose", "pwrite=echo ESHUTDOWN >&2; exit 1"]);
    let disk = connect(&peer.uri(), PATIENT).await.unwrap();
    let refused = disk.write(0, sector(1), Durability::Cached).await;
    assert!(matches!(refused, Err(DiskError::Gone(_))), "{refused:?}");
    disk.closed().await;
    assert!(peer.log().contains("NBD_CMD_DISC"), "{}", peer.log());
}

//! What the system tests share. Every helper panics on failure, with the output that explains it.
//!
//! ```ignore
//! let array = TempArray::create(4, &["--level", "5"]);
//! let daemon = array.serve(&[]);
//! Fio::mixed(8 * MIB).write(&daemon.uri());
//! daemon.stop();
//! Fio::mixed(8 * MIB).verify(&array.serve_without(&[2], &[]).uri());
//! ```

mod array;
mod certificates;
mod command;
mod daemon;
mod fio;
mod guest;
mod process;

use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

pub(crate) use array::{CONSISTENCIES, SHAPES, Shape, TempArray, sparse_file};
pub(crate) use certificates::make_certificates;
pub(crate) use command::{Outcome, RAIDD, Run, raidd, tool};
pub(crate) use daemon::Daemon;
pub(crate) use fio::Fio;
pub(crate) use guest::Guest;
pub(crate) use process::Process;
use rand::{RngCore, SeedableRng};
use tempfile::TempDir;

pub(crate) const MIB: u64 = 1 << 20;

/// How long anything may take. It is there to end a hang, so it allows for a very busy machine.
pub(crate) const PATIENCE: Duration = Duration::from_secs(300);

/// The top of the checkout.
pub(crate) fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// A file of reference data beside the checkout, or `None` after saying that it is absent.
pub(crate) fn reference_data(relative: &str) -> Option<PathBuf> {
    let path = repository().join("../shared").join(relative);
    if !path.exists() {
        eprintln!("skipped: {} is absent", path.display());
    }
    path.exists().then_some(path)
}

/// A private folder whose path is short enough for sockets.
pub(crate) fn temp_dir() -> TempDir {
    tempfile::Builder::new().prefix("raidd-test-").tempdir_in("/tmp").unwrap()
}

/// Polls until `condition` holds. `what` completes the sentence "waiting for ...".
#[track_caller]
pub(crate) fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "timed out waiting for {what}");
        let pause = start.elapsed() / 10;
        std::thread::sleep(pause.clamp(Duration::from_millis(2), Duration::from_millis(250)));
    }
}

/// A loopback port that is free, that no other test is given, and that lies below those which the
/// kernel picks for outgoing connections.
pub(crate) fn free_port() -> u16 {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    let next = || std::process::id() * 211 + TAKEN.fetch_add(1, Ordering::Relaxed);
    let mut ports = (0..1000).map(|_| (12_000 + next() % 20_000) as u16);
    ports.find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok()).expect("a free port")
}

/// Bytes that depend only on `seed`.
pub(crate) fn random_bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rand_chacha::ChaCha8Rng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

/// Like `assert_eq!`, but names the first difference instead of printing megabytes.
#[track_caller]
pub(crate) fn assert_same_bytes(found: &[u8], expected: &[u8], what: &str) {
    if found != expected {
        let offset = found.iter().zip(expected).position(|(a, b)| a != b);
        let (found, expected) = (found.len(), expected.len());
        panic!("{what}: first difference at {offset:?}; {found} bytes, {expected} expected");
    }
}

//! What the NBD tests share.

mod peer;
mod pki;
mod server;
pub mod wire;

pub use peer::Peer;
pub use pki::Pki;
pub use server::{Setup, TestServer};

use crate::harness::{Run, tool};

pub const MIB: u32 = 1 << 20;

/// Runs Python in libnbd's shell, with `h` not yet connected and `uri` set.
#[track_caller]
pub fn nbdsh(uri: &str, script: &str) -> String {
    let preamble = format!("uri = {uri:?}; h.set_uri_allow_local_file(True)");
    tool("/usr/bin/python3", &["-m", "nbd", "-c", &preamble, "-c", script]).succeeds()
}

//! What the NBD tests share.

mod peer;
mod pki;
mod server;
pub(crate) mod wire;

pub(crate) use peer::Peer;
pub(crate) use pki::Pki;
pub(crate) use server::{Setup, TestServer};

use crate::harness::{Run, tool};

pub(crate) const MIB: u32 = 1 << 20;

/// Runs Python in libnbd's shell, with `h` not yet connected and `uri` set.
#[track_caller]
pub(crate) fn nbdsh(uri: &str, script: &str) -> String {
    let preamble = format!("uri = {uri:?}; h.set_uri_allow_local_file(True)");
    tool("/usr/bin/python3", &["-m", "nbd", "-c", &preamble, "-c", script]).succeeds()
}

//! What the daemon arranges with the kernel and with systemd.

use std::os::fd::{FromRawFd, OwnedFd};

use anyhow::Context;
use rustix::process::{Resource, Rlimit, configure_io_flusher_behavior, getrlimit, setrlimit};
use sd_notify::NotifyState;

/// Readies the process and returns the sockets that systemd passed to it.
///
/// Call it before any thread starts: threads inherit the I/O flusher flag, and the variables
/// that describe the sockets are removed from the environment.
pub fn prepare() -> anyhow::Result<Vec<OwnedFd>> {
    // Without the flag, an allocation of ours can wait for writeback to /dev/nbd0, which waits for us.
    if let Err(error) = configure_io_flusher_behavior(true) {
        tracing::debug!(%error, "not marked as an I/O flusher, which takes CAP_SYS_RESOURCE");
    }
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        tracing::debug!(%error, "the limit on open files stays as it was");
    }
    let sockets = activated_sockets();
    crate::text::stderr::write_in_background();
    sockets
}

#[allow(unsafe_code)]
fn activated_sockets() -> anyhow::Result<Vec<OwnedFd>> {
    let passed = sd_notify::listen_fds().context("cannot take the sockets in LISTEN_FDS")?;
    // SAFETY: `listen_fds` has checked that each descriptor is open and meant for this process. It
    // has also unset the variables, so nothing else will take them.
    Ok(passed.map(|fd| unsafe { OwnedFd::from_raw_fd(fd) }).collect())
}

/// Tells systemd that clients can connect.
pub fn notify_ready(status: &str) {
    notify(&[NotifyState::Ready, NotifyState::Status(status)]);
}

/// Tells systemd that a clean stop has begun.
pub fn notify_stopping() {
    notify(&[NotifyState::Stopping]);
}

fn notify(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(false, states) {
        tracing::warn!(%error, "cannot reach systemd at NOTIFY_SOCKET");
    }
}

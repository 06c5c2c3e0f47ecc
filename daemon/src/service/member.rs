//! Opening a member by name, whether it is a file, a device or a remote export.

use std::path::Path;
use std::sync::Arc;

use raidcore::{Disk, array};
use rustix::fs::{FlockOperation, Mode, OFlags, flock};
use rustix::io::Errno;

use crate::disks::{self, Access};
use crate::names;
use crate::nbd::client::{self, ClientOptions, ConnectError, ConnectFailure, RemoteDisk};

pub struct Opened {
    pub disk: Arc<dyn Disk>,
    /// The same disk, if it is a connection that can be lost.
    pub remote: Option<Arc<RemoteDisk>>,
}

/// Opens a member. A remote one gets the default timeouts.
pub async fn open(name: &str, options: disks::Options) -> anyhow::Result<Opened> {
    let access = match options.access {
        Access::ReadWrite => array::Access::ReadWrite,
        Access::ReadOnly | Access::Observe => array::Access::ReadOnly,
    };
    open_with(name, options, &ClientOptions { access, ..ClientOptions::default() }).await
}

pub async fn open_with(
    name: &str,
    local: disks::Options,
    remote: &ClientOptions,
) -> anyhow::Result<Opened> {
    if client::is_uri(name) {
        let remote = client::connect(&name.parse()?, remote).await?;
        return Ok(Opened { disk: remote.clone(), remote: Some(remote) });
    }
    let name = name.to_owned();
    let disk = tokio::task::spawn_blocking(move || disks::open(Path::new(&name), local)).await??;
    Ok(Opened { disk, remote: None })
}

/// Opens every disk among `members`, or none.
pub async fn open_all(members: &[String], access: Access) -> anyhow::Result<Vec<Arc<dyn Disk>>> {
    names::ensure_distinct(members)?;
    let mut opened = Vec::new();
    for name in names::without_empty_roles(members) {
        opened.push(open(&name, disks::Options::new(access)).await?.disk);
    }
    Ok(opened)
}

/// Whether [`open`] failed because someone else is using the disk.
pub fn is_busy(error: &anyhow::Error) -> bool {
    error.downcast_ref().is_some_and(disks::OpenError::is_busy)
}

/// Whether [`open`] failed for want of descriptors or memory, which says nothing of the disk.
pub(crate) fn is_host_exhausted(error: &anyhow::Error) -> bool {
    let local = error.downcast_ref().and_then(disks::OpenError::io_error);
    let remote = error.downcast_ref().and_then(|error: &ConnectError| match &error.reason {
        ConnectFailure::Unreachable(cause) => Some(cause),
        _ => None,
    });
    let errno = local.or(remote).and_then(Errno::from_io_error);
    matches!(errno, Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM))
}

/// What to add to such an error.
pub(crate) const HOST_EXHAUSTED: &str = "out of descriptors or memory; see `ulimit -a`";

/// Whether this user may not read the path.
pub fn is_forbidden(name: &str) -> bool {
    rustix::fs::access(name, rustix::fs::Access::READ_OK) == Err(Errno::ACCESS)
}

/// Whether a process has the path open as a member that it may write to. Whoever wants it during
/// the moment that we hold it tries again.
pub fn is_locked_for_writing(name: &str) -> bool {
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    rustix::fs::open(name, flags, Mode::empty()).is_ok_and(|file| {
        flock(file, FlockOperation::NonBlockingLockShared) == Err(Errno::WOULDBLOCK)
    })
}

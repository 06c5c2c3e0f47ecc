//! Opening a member by name, whether it is a file, a device or a remote export.

use std::sync::Arc;

use anyhow::Context;
use raidcore::{Disk, array};
use rustix::fs::{FlockOperation, Mode, OFlags, flock};
use rustix::io::Errno;

use crate::config::RescueMaps;
use crate::disks::{self, Access};
use crate::images::{self, ShortImages};
use crate::names;
use crate::nbd::client::{self, ClientOptions, ConnectError, ConnectFailure, RemoteDisk};
use crate::text::{path_of, quote_path};

const TABLE_PATIENCE: std::time::Duration = std::time::Duration::from_secs(30);

pub struct Opened {
    pub disk: Arc<dyn Disk>,
    /// The same disk, if it is a connection that can be lost.
    pub remote: Option<Arc<RemoteDisk>>,
}

/// Opens a member. A remote one gets the default timeouts.
pub async fn open(name: &str, options: disks::Options) -> anyhow::Result<Opened> {
    open_mapped(name, options, &client_options(options), &RescueMaps::default()).await
}

/// Opens the md member that `name` is, or has in a partition.
pub(crate) async fn find(name: &str, options: disks::Options) -> anyhow::Result<Arc<dyn Disk>> {
    images::sole_member(open(name, options).await?.disk, ShortImages::Leave).await
}

/// Opens a disk to look at it, taking no lock.
pub(crate) async fn observe(name: &str, maps: &RescueMaps) -> anyhow::Result<Arc<dyn Disk>> {
    let options = disks::Options::new(Access::Observe);
    Ok(open_mapped(name, options, &client_options(options), maps).await?.disk)
}

fn client_options(options: disks::Options) -> ClientOptions {
    let access = match options.access {
        Access::ReadWrite => array::Access::ReadWrite,
        Access::ReadOnly | Access::Observe => array::Access::ReadOnly,
    };
    ClientOptions { access, ..ClientOptions::default() }
}

/// Opens a disk or one of its partitions. What its map does not vouch for is unreadable.
pub(crate) async fn open_mapped(
    name: &str,
    local: disks::Options,
    remote: &ClientOptions,
    maps: &RescueMaps,
) -> anyhow::Result<Opened> {
    let (whole, number) = names::split_partition(name);
    let Opened { mut disk, remote } = open_with(whole, local, remote).await?;
    if let Some((_, map)) = maps.of(whole) {
        disk = map.apply(&disk);
    }
    if let Some(number) = number {
        let partitions = crate::clock::timeout(TABLE_PATIENCE, images::partitions(&disk)).await;
        let partitions = partitions.with_context(|| format!("{whole} does not answer"))?;
        let partition = partitions.iter().find(|it| it.number == number).with_context(|| {
            let scan = format!("raidd scan {}", quote_path(whole));
            format!("{whole} has no partition {number}; `{scan}` lists those that it has")
        })?;
        disk = partition.open(&disk);
    }
    Ok(Opened { disk, remote })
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
    let path = path_of(name);
    let disk = tokio::task::spawn_blocking(move || disks::open(&path, local)).await??;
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

/// As [`open_all`], with each member found as by [`find`].
pub(crate) async fn find_all(
    members: &[String],
    access: Access,
) -> anyhow::Result<Vec<Arc<dyn Disk>>> {
    let disks = open_all(members, access).await?.into_iter();
    futures_util::future::try_join_all(
        disks.map(|disk| images::sole_member(disk, ShortImages::Leave)),
    )
    .await
}

/// Whether [`open`] failed because someone else is using the disk.
pub fn is_busy(error: &anyhow::Error) -> bool {
    error.downcast_ref().is_some_and(disks::OpenError::is_busy)
}

/// Whether [`open`] failed for a limit of this host, which says nothing of the disk.
pub(crate) fn is_host_exhausted(error: &anyhow::Error) -> bool {
    let local = error.downcast_ref().and_then(disks::OpenError::io_error);
    let remote = error.downcast_ref().and_then(|error: &ConnectError| match &error.reason {
        ConnectFailure::Unreachable(cause) => Some(cause),
        _ => None,
    });
    let errno = local.or(remote).and_then(Errno::from_io_error);
    matches!(errno, Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM | Errno::FBIG))
}

/// What to add to such an error.
pub(crate) const HOST_EXHAUSTED: &str = "out of descriptors, memory or file size; see `ulimit -a`";

/// Whether this user may not read the path.
pub fn is_forbidden(name: &str) -> bool {
    rustix::fs::access(path_of(names::split_partition(name).0), rustix::fs::Access::READ_OK)
        == Err(Errno::ACCESS)
}

/// Whether a process has the path open as a member that it may write to. Whoever wants it during
/// the moment that we hold it tries again.
pub fn is_locked_for_writing(name: &str) -> bool {
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    rustix::fs::open(path_of(names::split_partition(name).0), flags, Mode::empty()).is_ok_and(
        |file| flock(file, FlockOperation::NonBlockingLockShared) == Err(Errno::WOULDBLOCK),
    )
}

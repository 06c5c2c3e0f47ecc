//! Long work on an array that no daemon serves.

use std::sync::Arc;

use anyhow::{Context, bail};
use raidcore::array::{Access, Health, OpenOptions, Status};
use raidcore::{Array, Disk};
use tokio_util::sync::CancellationToken;

use super::progress;
use crate::disks;
use crate::service::{member, runtime};

/// Opens the array, lets any recovery finish, does `work` with a progress bar, and closes it.
/// `stop` interrupts it cleanly.
pub(crate) async fn with_array<T>(
    disks: Vec<Arc<dyn Disk>>,
    access: Access,
    stop: &CancellationToken,
    work: impl AsyncFnOnce(&Array) -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    let mut options = OpenOptions::default();
    options.access = access;
    options.write_log = Some(Arc::new(disks::LogDirectory::new(None)));
    let array = Array::open(disks, options, runtime::current()).await?;
    let mut work = std::pin::pin!(progress::follow(&array, async {
        array.settled().await;
        work(&array).await
    }));
    if let Some(outcome) = stop.run_until_cancelled(&mut work).await {
        let closed = array.close().await.context("the array was not stopped cleanly");
        return outcome.and_then(|value| closed.map(|()| value));
    }
    // Closing ends the work, which must be polled until then.
    tokio::join!(array.close(), work).0?;
    bail!(
        "interrupted; the array is intact, and any resync or reshape carries on when it is next served"
    )
}

/// Reads the members' superblocks, taking no lock.
pub(crate) async fn examine(members: &[String]) -> anyhow::Result<Status> {
    let disks = member::find_all(members, disks::Access::Observe).await?;
    Ok(Array::examine(&disks, &runtime::current()).await?)
}

/// Locks the members. An incomplete array is not opened for writing, since a member that the user
/// merely forgot would become stale.
pub(crate) async fn lock(members: &[String], access: Access) -> anyhow::Result<Vec<Arc<dyn Disk>>> {
    let disk_access = match access {
        Access::ReadOnly => disks::Access::ReadOnly,
        Access::ReadWrite => disks::Access::ReadWrite,
    };
    let disks = member::find_all(members, disk_access).await?;
    let health = Array::examine(&disks, &runtime::current()).await?.health;
    if access == Access::ReadWrite && health != Health::Healthy {
        bail!("these members are not a complete array; `raidd status` on them says what to do");
    }
    Ok(disks)
}

//! Serves the target to this same process for a moment, to learn what a request costs.

use std::sync::Arc;

use raidcore::array::{Access, OpenOptions};
use raidcore::layout::{Geometry, Level};
use raidcore::{Array, Disk};
use raidlab::advice::calibration::Calibration;
use rustix::time::{ClockId, clock_gettime};
use tokio::net::UnixListener;
use tokio_util::sync::CancellationToken;

use crate::disks;
use crate::export::Export;
use crate::nbd::client::{self, ClientOptions, Uri, is_uri};
use crate::nbd::{Limits, Server};
use crate::service::{runtime, sockets};

/// Each local member has a thread of its own, and waking those is much of the cost.
const MEMBERS: usize = 4;
const CHUNK_BYTES: u64 = 256 << 10;

/// Adds the cost to `measured`. The target, which is open as `disk`, is only read.
pub(super) async fn measure(
    measured: &mut Calibration,
    target: &str,
    disk: &Arc<dyn Disk>,
) -> anyhow::Result<()> {
    let mut members = vec![Some(disk.clone()); MEMBERS];
    // A server may take only one client.
    for member in members.iter_mut().skip(1).filter(|_| !is_uri(target)) {
        *member = Some(super::open(target, disks::Access::Observe).await?);
    }
    let (runtime, mut options) = (runtime::current(), OpenOptions::default());
    options.access = Access::ReadOnly;
    let geometry = Geometry::new(Level::Raid0, MEMBERS, CHUNK_BYTES);
    let mut export = Export::new("", Array::bare(geometry, members, options, runtime.clone())?);
    export.access = Access::ReadOnly;

    let directory = sockets::private_directory()?;
    let (socket, done) = (directory.path().join("nbd"), CancellationToken::new());
    let listeners = vec![UnixListener::bind(&socket)?.into()];
    let serving = Server::new(vec![export], Limits::default())?.run(listeners, done.cancelled());
    let reading = async {
        let _stop_serving = done.drop_guard_ref();
        let options = ClientOptions { access: Access::ReadOnly, ..ClientOptions::default() };
        let export = client::connect(&Uri::unix(&socket, ""), &options).await?;
        let processors = std::thread::available_parallelism()?.get();
        let used = || clock_gettime(ClockId::ProcessCPUTime).try_into().unwrap_or_default();
        Ok(measured.time_serving(&*export, &runtime, processors, used).await?)
    };
    tokio::join!(serving, reading).1
}

//! An array as a block device of this host, from the daemon's start to its stop.

use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use raidcore::Array;
use tokio::task::{JoinHandle, spawn_blocking};

use crate::clock;
use crate::export::Export;
use crate::nbd::KernelConnector;
use crate::nbd::kernel::Device;

const SIZE_INTERVAL: Duration = Duration::from_millis(100);
const CLOSE_PATIENCE: Duration = Duration::from_secs(10);

pub(crate) struct Attachment {
    device: Device,
    resizing: JoinHandle<()>,
}

impl Attachment {
    pub(crate) async fn start(
        path: &Path,
        export: &Export,
        connector: &KernelConnector,
    ) -> anyhow::Result<Self> {
        let device = Device::new(path, export.array.status().uuid)?;
        let shown = export.clone();
        let socket = on(&device, move |device| device.connect(&shown));
        let socket = socket.await.with_context(|| format!("cannot attach {}", device.path()))?;
        connector.serve(socket, export.clone(), device.path())?;
        if let Err(error) = on(&device, Device::resend_promptly).await {
            tracing::warn!("a restart may stall {} for 30 s: {error}", device.path());
        }
        tracing::info!("attached {}", device.path());
        let resizing = tokio::spawn(follow_size(device.clone(), export.array.clone()));
        Ok(Self { device, resizing })
    }

    /// Detaches the device if nobody has it open. Otherwise it waits for the next daemon, and goes
    /// with its last user. Requests must still be served.
    pub(crate) async fn leave(self) {
        self.resizing.abort();
        let (device, path) = (&self.device, self.device.path());
        if !device.is_ours() || on(device, Device::disconnect_on_close).await.is_err() {
            return;
        }
        // In a process of its own: ours could never be killed while it waited for its own answer.
        let mut glance = tokio::process::Command::new("/bin/sh");
        clock::timeout(CLOSE_PATIENCE, glance.args(["-c", ": <\"$0\"", &path]).status()).await;
        if device.is_ours() {
            tracing::info!("{path} is in use, so it waits for the next start");
        }
    }
}

/// The array may also have grown while no daemon ran.
async fn follow_size(device: Device, array: Array) {
    let mut told_bytes = 0;
    loop {
        let size_bytes = array.size_bytes();
        if std::mem::replace(&mut told_bytes, size_bytes) != size_bytes
            && let Err(error) = on(&device, move |device| device.resize(size_bytes)).await
        {
            tracing::warn!("cannot resize {}: {error}", device.path());
        }
        tokio::time::sleep(SIZE_INTERVAL).await;
    }
}

async fn on<T: Send + 'static>(
    device: &Device,
    call: impl FnOnce(&Device) -> T + Send + 'static,
) -> T {
    let device = device.clone();
    spawn_blocking(move || call(&device)).await.expect("the call does not panic")
}

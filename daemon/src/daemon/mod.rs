//! The daemon's life: check everything, start the arrays, listen, and stop in the reverse order.

mod child;

use std::os::fd::OwnedFd;
use std::pin::pin;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use futures_util::future::join_all;
use raidcore::array::{Access, Assembly, ScrubMode};
use tokio::task::{JoinHandle, JoinSet};
use tokio_util::sync::CancellationToken;

use crate::config::{ArrayConfig, Config};
use crate::export::Export;
use crate::monitor::Monitor;
use crate::nbd::KernelConnector;
use crate::service::attachment::Attachment;
use crate::service::endpoints::{Addresses, Listening, NbdAddress, Reserved, dialable};
use crate::service::events::Notifier;
use crate::service::sockets::SocketFile;
use crate::service::volume::{Assembler, Volume};
use crate::service::{host, scrub_schedule};
use crate::{control, nbd};

const SLOW_STOP: Duration = Duration::from_secs(15);

pub struct Daemon {
    pub addresses: Addresses,
    volumes: Arc<[Arc<Volume>]>,
    has_tls: bool,
    attachments: Vec<Attachment>,
    notifiers: Vec<Notifier>,
    /// Ends the NBD server and the arrays' chores.
    stopping: CancellationToken,
    nbd: JoinHandle<()>,
    /// The control socket and the metrics port, which answer until the arrays are closed.
    _services: JoinSet<()>,
    _files: Vec<SocketFile>,
}

impl Daemon {
    /// Returns once clients can connect.
    pub async fn start(
        config: &Config,
        assembly: Assembly,
        activated: Vec<OwnedFd>,
    ) -> anyhow::Result<Self> {
        config.check()?;
        let limits = config.limits()?;
        let reserved = Reserved::new(config, activated).await?;
        let volumes = start_arrays(&config.arrays, assembly).await?;
        let monitor = Monitor::default();
        let exports = volumes.iter().zip(&config.arrays);
        let exports: Vec<_> =
            exports.map(|(volume, array)| export(volume, array, &monitor)).collect();
        let open = || anyhow::Ok((nbd::Server::new(exports.clone(), limits)?, reserved.listen()?));
        let (server, mut listening) = match open() {
            Ok(opened) => opened,
            Err(error) => return close(&volumes).await.and(Err(error)),
        };
        let (connector, listener) = KernelConnector::new();
        listening.nbd.push(listener);
        let mut daemon = Self::serve(config, volumes.into(), server, monitor, listening);
        for (index, (array, export)) in config.arrays.iter().zip(&exports).enumerate() {
            let Some(path) = &array.attach else { continue };
            match array.in_context(Attachment::start(path, export, index, &connector).await) {
                Ok(attachment) => daemon.attachments.push(attachment),
                Err(error) => return daemon.stop().await.and(Err(error)),
            }
        }
        daemon.announce();
        Ok(daemon)
    }

    fn serve(
        config: &Config,
        volumes: Arc<[Arc<Volume>]>,
        server: nbd::Server,
        monitor: Monitor,
        listening: Listening,
    ) -> Self {
        let Listening { addresses, nbd, control, metrics, files } = listening;
        let stopping = CancellationToken::new();
        let mut services = JoinSet::new();
        if let Some(listener) = control {
            services.spawn(control::serve(listener, volumes.clone()));
        }
        if let Some(listener) = metrics {
            services.spawn(monitor.serve(listener));
        }
        let mut notifiers = Vec::new();
        for (volume, array) in volumes.iter().zip(&config.arrays) {
            let command = array.on_event.clone();
            notifiers.extend(command.map(|it| Notifier::start(it, &volume.name, &volume.array)));
            start_chores(volume, array, &stopping);
        }
        let nbd = tokio::spawn(server.run(nbd, stopping.clone().cancelled_owned()));
        let has_tls = config.tls.is_some();
        Self {
            addresses,
            volumes,
            has_tls,
            attachments: Vec::new(),
            notifiers,
            stopping,
            nbd,
            _services: services,
            _files: files,
        }
    }

    fn announce(&self) {
        if let Some(url) = self.metrics_url() {
            tracing::info!("metrics and the status page at {url}");
        }
        if let Some(path) = &self.addresses.control {
            tracing::info!("control socket at {}", path.display());
        }
        for address in &self.addresses.nbd {
            for volume in self.volumes.iter() {
                tracing::info!("serving {}", address.uri(&volume.name, self.has_tls));
            }
        }
        host::notify_ready(&format!("serving {}", self.uri()));
    }

    /// Where to find the first array.
    pub fn uri(&self) -> String {
        self.addresses.nbd[0].uri(&self.volumes[0].name, self.has_tls)
    }

    pub fn metrics_url(&self) -> Option<String> {
        self.addresses.metrics.map(|address| format!("http://{}", dialable(address)))
    }

    /// Serves until `stop`, or until `script` ends.
    pub async fn run(
        &self,
        script: Option<&str>,
        stop: &CancellationToken,
    ) -> anyhow::Result<ExitCode> {
        match script {
            Some(script) => child::run(script, self.variables(), stop).await,
            None => {
                stop.cancelled().await;
                Ok(ExitCode::SUCCESS)
            }
        }
    }

    /// The script's environment. What does not apply is empty, so that an outer raidd's is hidden.
    fn variables(&self) -> Vec<(&'static str, String)> {
        let (socket, port) = match &self.addresses.nbd[0] {
            NbdAddress::Unix(path) => (path.display().to_string(), String::new()),
            NbdAddress::Tcp(address) => (String::new(), address.port().to_string()),
        };
        let control = self.addresses.control.as_ref().map(|path| path.display().to_string());
        vec![
            ("uri", self.uri()),
            ("unixsocket", socket),
            ("port", port),
            ("control", control.unwrap_or_default()),
            ("metrics", self.metrics_url().unwrap_or_default()),
        ]
    }

    /// Answers the requests in flight, then flushes the arrays and marks them clean.
    pub async fn stop(self) -> anyhow::Result<()> {
        tracing::info!("stopping");
        host::notify_stopping();
        join_all(self.attachments.into_iter().map(Attachment::leave)).await;
        self.stopping.cancel();
        let mut stopped = pin!(async {
            let drained = self.nbd.await.context("the NBD server failed");
            let closed = close(&self.volumes).await;
            join_all(self.notifiers.into_iter().map(Notifier::finish)).await;
            closed.and(drained)
        });
        loop {
            match tokio::time::timeout(SLOW_STOP, &mut stopped).await {
                Ok(outcome) => return outcome,
                Err(_) => tracing::warn!("still waiting for the members; signal again to exit now"),
            }
        }
    }
}

/// Starts all of the arrays, or none.
async fn start_arrays(
    arrays: &[ArrayConfig],
    assembly: Assembly,
) -> anyhow::Result<Vec<Arc<Volume>>> {
    let mut assemblers = Vec::new();
    for array in arrays {
        assemblers.push(array.in_context(Assembler::gather(array).await)?);
    }
    let mut volumes = Vec::new();
    for (array, assembler) in arrays.iter().zip(assemblers) {
        match array.in_context(assembler.start(assembly).await) {
            Ok(volume) => volumes.push(Arc::new(volume)),
            Err(error) => return close(&volumes).await.and(Err(error)),
        }
    }
    Ok(volumes)
}

fn start_chores(volume: &Arc<Volume>, config: &ArrayConfig, stopping: &CancellationToken) {
    tokio::spawn(volume.clone().supervise(stopping.clone()));
    tokio::spawn(volume.clone().watch_for_risks(stopping.clone()));
    if let Some(interval) = config.scrub_every {
        let mode = if config.scrub_repair { ScrubMode::Repair } else { ScrubMode::Check };
        tokio::spawn(scrub_schedule::run(volume.array.clone(), interval, mode, stopping.clone()));
    }
}

async fn close(volumes: &[Arc<Volume>]) -> anyhow::Result<()> {
    let close = async |volume: &Arc<Volume>| {
        let uuid = volume.array.status().uuid;
        let overlay =
            if volume.array.status().read_only { volume.front.close().await } else { Ok(()) };
        volume
            .array
            .close()
            .await
            .and(overlay)
            .with_context(|| format!("array {uuid} was not stopped cleanly"))
    };
    join_all(volumes.iter().map(close)).await.into_iter().collect()
}

fn export(volume: &Volume, config: &ArrayConfig, monitor: &Monitor) -> Export {
    let Volume { name, array, rig, .. } = volume;
    let status = array.status();
    let observer = monitor.register(name, array.clone(), rig.clone(), volume.emulator());
    let mut export = Export::new(name, volume.front.clone());
    export.description = format!("{}, {}", status.level, status.uuid);
    export.access =
        if volume.front.status().read_only { Access::ReadOnly } else { Access::ReadWrite };
    export.write_cache = config.write_cache;
    export.sector_bytes = config.sector_size.map(|bytes| bytes as u32);
    export.clients = volume.clients.clone();
    export.observer = Some(observer);
    export
}

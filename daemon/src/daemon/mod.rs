//! The daemon's life: check everything, start the arrays, listen, and stop in the reverse order.

mod child;
mod running;
mod served;
mod volume_file;

use std::os::fd::OwnedFd;
use std::pin::pin;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use futures_util::future::join_all;
use raidcore::array::Assembly;
use running::Running;
use served::Served;
use tokio::sync::{Mutex, watch};
use tokio::task::{JoinHandle, spawn_blocking};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::config::Config;
use crate::control::protocol::Reloaded;
use crate::control::{self, Managed, Reload};
use crate::monitor::Monitor;
use crate::nbd::{self, KernelConnector};
use crate::service::endpoints::{Addresses, Listening, NbdAddress, Reserved, dialable};
use crate::service::host;
use crate::service::sockets::SocketFile;
use crate::text::printable;

const SLOW_STOP: Duration = Duration::from_secs(15);

/// Reads the configuration as it is now. It may block.
pub(crate) type ConfigSource = Arc<dyn Fn() -> anyhow::Result<Config> + Send + Sync>;

pub struct Daemon {
    pub addresses: Addresses,
    /// The first array's, at the start.
    uri: String,
    running: Arc<Mutex<Running>>,
    /// Ends the NBD server.
    stopping: CancellationToken,
    nbd: JoinHandle<()>,
    /// It answers until the arrays are closed, and so does the metrics port.
    _control: Option<AbortOnDropHandle<()>>,
    _files: Vec<SocketFile>,
}

impl Daemon {
    /// Returns once clients can connect.
    pub async fn start(
        config: &Config,
        assembly: Assembly,
        activated: Vec<OwnedFd>,
    ) -> anyhow::Result<Self> {
        Self::start_with(config, None, assembly, activated).await
    }

    /// The same for a daemon that can be reloaded from `source`.
    pub(crate) async fn start_with(
        config: &Config,
        source: Option<ConfigSource>,
        assembly: Assembly,
        activated: Vec<OwnedFd>,
    ) -> anyhow::Result<Self> {
        config.check()?;
        let limits = config.limits()?;
        let reserved = Reserved::new(config, activated).await?;
        let monitor = Monitor::new(reserved.addresses.control.as_deref());
        let arrays = served::start_all(&config.arrays, assembly, &monitor).await?;
        let exports = arrays.iter().map(|array| array.export.clone()).collect();
        let open = || anyhow::Ok((nbd::Server::new(exports, limits)?, reserved.listen()?));
        let daemon = match open() {
            Ok((server, listening)) => {
                Self::serve(config, source, arrays, monitor, server, listening)
            }
            Err(error) => return served::close_all(arrays).await.and(Err(error)),
        };
        let attached = daemon.running.lock().await.attach(config).await;
        if let Err(error) = attached {
            return daemon.stop().await.and(Err(error));
        }
        daemon.announce(config);
        Ok(daemon)
    }

    fn serve(
        config: &Config,
        source: Option<ConfigSource>,
        arrays: Vec<Served>,
        monitor: Monitor,
        server: nbd::Server,
        listening: Listening,
    ) -> Self {
        let Listening { addresses, mut nbd, control, metrics, files, tls } = listening;
        let (connector, listener) = KernelConnector::new();
        nbd.push(listener);
        let (volumes, managed_volumes) = watch::channel(Arc::default());
        let uri = addresses.nbd[0].uri(&config.arrays[0].name, tls.is_some());
        let mut running = Running {
            config: config.clone(),
            arrays,
            exports: server.exports(),
            volumes,
            connector,
            nbd_addresses: addresses.nbd.clone(),
            tls,
            monitor,
            sampling: None,
            http: None,
        };
        running.publish();
        running.serve_http(metrics);
        running.arrays.iter_mut().for_each(Served::start_chores);
        let running = Arc::new(Mutex::new(running));
        let reload = source.map(|source| -> Reload {
            let running = running.clone();
            Arc::new(move || Box::pin(reload(running.clone(), source.clone())))
        });
        let managed = Managed { volumes: managed_volumes, reload };
        let control = control.map(|it| tokio::spawn(control::serve_managed(it, managed)));
        let stopping = CancellationToken::new();
        let nbd = tokio::spawn(server.run(nbd, stopping.clone().cancelled_owned()));
        let _control = control.map(AbortOnDropHandle::new);
        Self { addresses, uri, running, stopping, nbd, _control, _files: files }
    }

    fn announce(&self, config: &Config) {
        if let Some(url) = self.metrics_url() {
            tracing::info!("metrics and the status page at {url}");
        }
        if let Some(path) = &self.addresses.control {
            tracing::info!("control socket at {}", path.display());
        }
        for address in &self.addresses.nbd {
            for array in &config.arrays {
                tracing::info!("serving {}", address.uri(&array.name, config.tls.is_some()));
            }
        }
        host::notify_ready(&format!("serving {}", self.uri));
    }

    /// Where to find the first array.
    pub fn uri(&self) -> String {
        self.uri.clone()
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
        let mut running = self.running.lock().await;
        join_all(running.arrays.iter_mut().map(Served::detach)).await;
        running.arrays.iter().for_each(Served::stop_chores);
        self.stopping.cancel();
        let mut stopped = pin!(async {
            let drained = self.nbd.await.context("the NBD server failed");
            served::close_all(std::mem::take(&mut running.arrays)).await.and(drained)
        });
        loop {
            match tokio::time::timeout(SLOW_STOP, &mut stopped).await {
                Ok(outcome) => return outcome,
                Err(_) => tracing::warn!("still waiting for the members; signal again to exit now"),
            }
        }
    }
}

async fn reload(running: Arc<Mutex<Running>>, source: ConfigSource) -> anyhow::Result<Reloaded> {
    let mut running = running.lock().await;
    ensure!(!running.arrays.is_empty(), "the daemon is stopping");
    let outcome = async { running.reload(spawn_blocking(move || source()).await??).await };
    let outcome = outcome.await.context("the daemon runs on as it was");
    match &outcome {
        Ok(reloaded) => tracing::info!("{reloaded}"),
        Err(error) => {
            tracing::warn!("a reload is refused, and {}", printable(&format!("{error:#}")))
        }
    }
    outcome
}

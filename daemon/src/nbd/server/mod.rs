//! The server. Each connection is one task: a [`handshake`], then a [`session`].

mod command;
mod handshake;
mod listener;
pub(super) mod negotiation;
mod session;
mod settings;
pub(super) mod terms;
mod threads;

use std::io;
use std::sync::Arc;
use std::time::Duration;

pub(super) use command::check as check_request;
use futures_util::future::join_all;
use listener::Accepted;
pub(crate) use listener::KernelConnector;
pub use listener::Listener;
use negotiation::Availability;
use parking_lot::Mutex;
pub use settings::{Limits, ServerError};
use terms::Terms;
use threads::{ThreadLease, Threads};
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tracing::{debug, warn};

use super::{ServerTls, transport};
use crate::export::{Budget, Export, Peer, Registration};

/// How many clients beyond the limit are told why they are refused. Any more are just closed.
const MAX_POLITE_REFUSALS: usize = 32;

/// The pause after `accept` fails, as it does while descriptors or memory are short.
const ACCEPT_PAUSE: Duration = Duration::from_millis(200);

/// What a server offers to the clients that come from now on. Clones share it.
#[derive(Clone)]
pub(crate) struct Exports(Arc<Mutex<Arc<[Export]>>>);

impl Exports {
    pub(crate) fn replace(&self, exports: Arc<[Export]>) {
        *self.0.lock() = exports;
    }

    fn now(&self) -> Arc<[Export]> {
        self.0.lock().clone()
    }
}

/// An NBD server.
pub struct Server {
    exports: Exports,
    limits: Limits,
    budget: Budget,
    connections: Arc<Semaphore>,
    refusals: Arc<Semaphore>,
    stopping: CancellationToken,
}

/// A connection that has been accepted.
struct Client {
    peer: Peer,
    tls: Option<ServerTls>,
    availability: Availability,
    thread: ThreadLease,
    /// The runtime that the server was started on, which takes work off busy connections.
    workers: Handle,
    /// Its place among the connections, or among those being refused. The kernel needs none.
    _place: Option<OwnedSemaphorePermit>,
}

/// A connection that has opened an export.
struct Opened {
    stream: transport::Stream,
    export: Export,
    terms: Terms,
    registration: Option<Registration>,
}

impl Server {
    /// The first of `exports` also answers to the empty name.
    pub fn new(exports: Vec<Export>, limits: Limits) -> Result<Self, ServerError> {
        settings::check_exports(&exports)?;
        limits.check()?;
        Ok(Self {
            exports: Exports(Arc::new(Mutex::new(exports.into()))),
            limits,
            budget: Budget::new(limits.in_flight_bytes, limits.max_connections),
            connections: Arc::new(Semaphore::new(
                limits.max_connections.min(Semaphore::MAX_PERMITS),
            )),
            refusals: Arc::new(Semaphore::new(MAX_POLITE_REFUSALS)),
            stopping: CancellationToken::new(),
        })
    }

    pub(crate) fn exports(&self) -> Exports {
        self.exports.clone()
    }

    /// Serves until `stop` completes, then drains: it returns once every request that reached an
    /// array has finished and every connection is closed.
    pub async fn run(self, listeners: Vec<Listener>, stop: impl Future<Output = ()>) {
        let server = Arc::new(self);
        let (threads, tasks) = (Threads::new(), TaskTracker::new());
        let accepting = async {
            join_all(
                listeners.iter().map(|listener| server.accept_from(listener, &threads, &tasks)),
            )
            .await;
            std::future::pending().await
        };
        tokio::select! {
            () = accepting => {}
            () = stop => {}
        }
        server.stopping.cancel();
        drop(listeners);
        tasks.close();
        tasks.wait().await;
    }

    async fn accept_from(
        self: &Arc<Self>,
        listener: &Listener,
        threads: &Threads,
        tasks: &TaskTracker,
    ) {
        loop {
            match listener.accept().await.and_then(|arrival| Ok((arrival, threads.lease()?))) {
                Ok(((accepted, peer), thread)) => {
                    let runtime = thread.runtime().clone();
                    if let Some(client) = self.admit(&accepted, peer, listener, thread) {
                        tasks.spawn_on(Arc::clone(self).serve(accepted, client), &runtime);
                    }
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    warn!("cannot accept an NBD connection: {error}");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }

    fn admit(
        &self,
        accepted: &Accepted,
        peer: Peer,
        listener: &Listener,
        thread: ThreadLease,
    ) -> Option<Client> {
        let (availability, _place) = match Arc::clone(&self.connections).try_acquire_owned() {
            _ if matches!(accepted, Accepted::Kernel { .. }) => (Availability::Open, None),
            Ok(place) => (Availability::Open, Some(place)),
            Err(_) => {
                (Availability::Full, Some(Arc::clone(&self.refusals).try_acquire_owned().ok()?))
            }
        };
        let (tls, workers) = (listener.tls.clone(), Handle::current());
        Some(Client { peer, tls, availability, thread, workers, _place })
    }

    async fn serve(self: Arc<Self>, accepted: Accepted, client: Client) {
        let agreed = match &accepted {
            Accepted::Kernel { export, .. } => Some(export.for_client()),
            Accepted::Tcp(_) | Accepted::Unix(_) => None,
        };
        let socket = match accepted.into_socket() {
            Ok(socket) => socket,
            Err(error) => return warn!("cannot set up an NBD connection: {error}"),
        };
        if let Some(export) = agreed {
            // Its device exists already, so it is served whoever else has come.
            let registration = export.clients.register(&client.peer, export.access);
            let terms = Terms::of_kernel(&export);
            let opened = Opened { stream: transport::plain(socket), export, terms, registration };
            return session::run(&self, &client, opened).await;
        }
        match handshake::run(&self, &client, socket).await {
            Ok(Some(opened)) => session::run(&self, &client, opened).await,
            Ok(None) => debug!(peer = client.peer.name, "a client left without opening an export"),
            // Port scanners and health checks end up here.
            Err(error) => debug!(peer = client.peer.name, "an NBD handshake failed: {error}"),
        }
    }
}

//! The daemon's end of the control socket.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use futures_util::future::BoxFuture;
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::watch;

use super::dispatch::dispatch;
use super::protocol::{Reloaded, Reply, Request};
use crate::service::volume::Volume;

const MAX_REQUEST_BYTES: u64 = 1 << 20;
const REQUEST_DEADLINE: Duration = Duration::from_secs(10);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// Reads the configuration again, and applies it.
pub(crate) type Reload =
    Arc<dyn Fn() -> BoxFuture<'static, anyhow::Result<Reloaded>> + Send + Sync>;

/// What a control socket manages.
#[derive(Clone)]
pub(crate) struct Managed {
    pub volumes: watch::Receiver<Arc<[Arc<Volume>]>>,
    pub reload: Option<Reload>,
}

/// Answers requests until dropped. A command runs to its end even if its client leaves.
pub async fn serve(listener: UnixListener, volumes: Arc<[Arc<Volume>]>) {
    serve_managed(listener, Managed { volumes: watch::channel(volumes).1, reload: None }).await;
}

pub(crate) async fn serve_managed(listener: UnixListener, managed: Managed) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => drop(tokio::spawn(answer(stream, managed.clone()))),
            Err(error) => {
                tracing::warn!(%error, "cannot accept on the control socket");
                tokio::time::sleep(ACCEPT_RETRY).await;
            }
        }
    }
}

async fn answer(mut stream: UnixStream, managed: Managed) {
    let outcome = async { dispatch(&managed, receive(&mut stream).await?).await }.await;
    let reply: Reply<Value> =
        outcome.map_or_else(|error| Reply::Refused(format!("{error:#}")), Reply::Done);
    let line = serde_json::to_string(&reply).expect("a JSON value can be written") + "\n";
    if let Err(error) = stream.write_all(line.as_bytes()).await {
        tracing::debug!(%error, "a control client left before its answer");
    }
}

async fn receive(stream: &mut UnixStream) -> anyhow::Result<Request> {
    let peer = stream.peer_cred()?.uid();
    let mut line = Vec::new();
    let mut reader = BufReader::new(stream.take(MAX_REQUEST_BYTES));
    let read = crate::clock::timeout(REQUEST_DEADLINE, reader.read_until(b'\n', &mut line));
    read.await.context("no request came")??;
    // The file's mode says the same, but anyone who can manage an array can overwrite our files.
    let is_owner = peer == 0 || peer == rustix::process::geteuid().as_raw();
    ensure!(is_owner, "only the user who runs the daemon can manage it");
    serde_json::from_slice(&line)
        .context("the daemon does not know this request; use the same version of raidd")
}

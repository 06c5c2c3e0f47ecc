//! Where clients arrive.

use std::io;

use tokio::net::{TcpListener, TcpStream, UnixListener, UnixStream};
use tokio::sync::{Mutex, mpsc};

use crate::export::{Export, Peer};
use crate::nbd::ServerTls;
use crate::nbd::transport::Socket;

/// A listening socket, and whether its clients must use TLS.
pub struct Listener {
    source: Source,
    pub(super) tls: Option<ServerTls>,
}

enum Source {
    Tcp(TcpListener),
    Unix(UnixListener),
    Kernel(Mutex<mpsc::UnboundedReceiver<(Accepted, Peer)>>),
}

/// The way into a server for connections of this host's own NBD driver.
pub(crate) struct KernelConnector(mpsc::UnboundedSender<(Accepted, Peer)>);

impl KernelConnector {
    pub(crate) fn new() -> (Self, Listener) {
        let (sender, receiver) = mpsc::unbounded_channel();
        (Self(sender), Listener { source: Source::Kernel(Mutex::new(receiver)), tls: None })
    }

    pub(crate) fn serve(
        &self,
        socket: std::os::unix::net::UnixStream,
        export: Export,
        device: String,
    ) -> io::Result<()> {
        socket.set_nonblocking(true)?;
        let accepted =
            Accepted::Kernel { stream: UnixStream::from_std(socket)?, export: Box::new(export) };
        self.0
            .send((accepted, Peer { name: device, pid: None }))
            .map_err(|_| io::ErrorKind::BrokenPipe.into())
    }
}

/// A connection that has yet to move to its own thread.
pub(super) enum Accepted {
    Tcp(TcpStream),
    Unix(UnixStream),
    /// It starts with requests.
    Kernel {
        stream: UnixStream,
        export: Box<Export>,
    },
}

impl Accepted {
    /// Registers it with the caller's runtime.
    pub(super) fn into_socket(self) -> io::Result<Socket> {
        match self {
            Self::Tcp(stream) => Socket::tcp(stream),
            Self::Unix(stream) | Self::Kernel { stream, .. } => Socket::unix(stream),
        }
    }
}

impl Listener {
    /// Refuses every client that does not start TLS.
    pub fn with_tls(self, tls: ServerTls) -> Self {
        Self { tls: Some(tls), ..self }
    }

    /// The next client, and who it is.
    pub(super) async fn accept(&self) -> io::Result<(Accepted, Peer)> {
        match &self.source {
            Source::Tcp(listener) => {
                let (stream, address) = listener.accept().await?;
                Ok((Accepted::Tcp(stream), Peer { name: address.to_string(), pid: None }))
            }
            Source::Unix(listener) => {
                let (stream, _) = listener.accept().await?;
                let pid = stream.peer_cred().ok().and_then(|peer| peer.pid());
                // A process in another namespace has none here.
                let pid = pid.filter(|&pid| pid != 0);
                let name = pid.map_or_else(|| "local".to_owned(), |pid| format!("pid {pid}"));
                Ok((Accepted::Unix(stream), Peer { name, pid }))
            }
            Source::Kernel(arrivals) => match arrivals.lock().await.recv().await {
                Some(arrival) => Ok(arrival),
                None => std::future::pending().await,
            },
        }
    }
}

impl From<TcpListener> for Listener {
    fn from(listener: TcpListener) -> Self {
        Self { source: Source::Tcp(listener), tls: None }
    }
}

impl From<UnixListener> for Listener {
    fn from(listener: UnixListener) -> Self {
        Self { source: Source::Unix(listener), tls: None }
    }
}

//! Where clients arrive.

use std::io;

use tokio::net::{TcpListener, TcpStream, UnixListener, UnixStream};

use crate::nbd::ServerTls;
use crate::nbd::transport::Socket;

/// A listening socket, and whether its clients must use TLS.
pub struct Listener {
    door: Door,
    pub(super) tls: Option<ServerTls>,
}

enum Door {
    Tcp(TcpListener),
    Unix(UnixListener),
}

/// A connection that has yet to move to its own thread.
pub(super) enum Accepted {
    Tcp(TcpStream),
    Unix(UnixStream),
}

impl Accepted {
    /// Registers it with the caller's runtime.
    pub(super) fn into_socket(self) -> io::Result<Socket> {
        match self {
            Self::Tcp(stream) => Socket::tcp(stream),
            Self::Unix(stream) => Socket::unix(stream),
        }
    }
}

impl Listener {
    /// Refuses every client that does not start TLS.
    pub fn with_tls(self, tls: ServerTls) -> Self {
        Self { tls: Some(tls), ..self }
    }

    /// The next client, and what to call it in the log.
    pub(super) async fn accept(&self) -> io::Result<(Accepted, String)> {
        match &self.door {
            Door::Tcp(listener) => {
                let (stream, address) = listener.accept().await?;
                Ok((Accepted::Tcp(stream), address.to_string()))
            }
            Door::Unix(listener) => {
                let (stream, _) = listener.accept().await?;
                let pid = stream.peer_cred().ok().and_then(|peer| peer.pid());
                let peer = pid.map_or_else(|| "local".to_owned(), |pid| format!("pid {pid}"));
                Ok((Accepted::Unix(stream), peer))
            }
        }
    }
}

impl From<TcpListener> for Listener {
    fn from(listener: TcpListener) -> Self {
        Self { door: Door::Tcp(listener), tls: None }
    }
}

impl From<UnixListener> for Listener {
    fn from(listener: UnixListener) -> Self {
        Self { door: Door::Unix(listener), tls: None }
    }
}

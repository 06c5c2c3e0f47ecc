//! A remote export as a [`raidcore::Disk`].
//!
//! A disk is one connection. A server that comes back may have lost its unflushed writes, so
//! nothing here reconnects: the disk stays gone, and its owner adds a new one to the array.

mod disk;
pub(super) mod handshake;
mod link;
mod remote_export;
pub(super) mod replies;
mod uri;

use std::io;
use std::sync::Arc;
use std::time::Duration;

pub use disk::RemoteDisk;
use handshake::Description;
use raidcore::array::{Access, OpenOptions};
use rustls::pki_types::ServerName;
use tokio::net::{TcpStream, UnixStream};
use uri::{Address, TlsSettings};
pub use uri::{Uri, UriError, is_uri};

use super::TlsError;
use super::protocol::{Features, Violation};
use super::transport::{self, Socket, Stream, tls};

/// How a remote export is used.
#[derive(Clone, Copy, Debug)]
pub struct ClientOptions {
    pub access: Access,
    /// For the connection and the whole handshake.
    pub connect_timeout: Duration,
    /// A command that is unanswered for this long costs the connection.
    pub command_timeout: Duration,
    /// The same for a flush, which may have a large cache to write out.
    pub flush_timeout: Duration,
}

impl ClientOptions {
    /// Timeouts that keep a connection for as long as an array with `options` would wait for it.
    pub fn for_array(options: &OpenOptions) -> Self {
        Self {
            access: options.access,
            connect_timeout: Duration::from_secs(10),
            command_timeout: options.longest_command_wait(),
            flush_timeout: options.longest_flush_wait(),
        }
    }
}

impl Default for ClientOptions {
    fn default() -> Self {
        Self::for_array(&OpenOptions::default())
    }
}

/// Why an export could not be opened.
#[derive(Debug, thiserror::Error)]
#[error("cannot open {uri}: {reason}")]
pub struct ConnectError {
    uri: String,
    pub reason: ConnectFailure,
}

/// The cause of a [`ConnectError`].
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ConnectFailure {
    #[error("{0}; check the address, and that the server is running")]
    Unreachable(io::Error),
    #[error("no answer within {}; check the server, and that it takes another client", humantime::format_duration(*.0))]
    TimedOut(Duration),
    #[error("the handshake broke off: {0}; see the server's log")]
    Interrupted(io::Error),
    #[error("{0}; check that this is an NBD server with the newstyle handshake")]
    Protocol(&'static str),
    #[error("the server requires TLS; change nbd to nbds, and add tls-certificates=DIRECTORY")]
    TlsRequired,
    #[error("the server does not offer TLS; switch it on there, or change nbds to nbd")]
    TlsUnavailable,
    #[error(
        "TLS failed: {0}; check tls-certificates and tls-hostname, and the server's certificates"
    )]
    Tls(io::Error),
    #[error(transparent)]
    Certificates(TlsError),
    #[error("the server refused the export{0}; `nbdinfo --list` shows what it has")]
    Refused(String),
    #[error("the export is read-only; make it writable, or use --read-only")]
    ReadOnly,
}

impl From<io::Error> for ConnectFailure {
    fn from(error: io::Error) -> Self {
        // With TLS 1.3, a client hears that its certificate was refused only at its first read.
        let is_tls = error.get_ref().is_some_and(|cause| cause.is::<rustls::Error>());
        if is_tls { Self::Tls(error) } else { Self::Interrupted(error) }
    }
}

impl From<Violation> for ConnectFailure {
    fn from(violation: Violation) -> Self {
        Self::Protocol(violation.0)
    }
}

/// Opens an export. The disk works for as long as the current tokio runtime does.
pub async fn connect(uri: &Uri, options: &ClientOptions) -> Result<Arc<RemoteDisk>, ConnectError> {
    let failed = |reason| ConnectError { uri: uri.to_string(), reason };
    let limit = options.connect_timeout;
    let opened = crate::clock::timeout(limit, open(uri)).await;
    let (stream, export) =
        opened.unwrap_or(Err(ConnectFailure::TimedOut(limit))).map_err(failed)?;
    // Made before the check, so that dropping it takes proper leave of the server.
    let disk = RemoteDisk::start(uri, stream, export, options);
    if options.access == Access::ReadWrite && export.features.has(Features::READ_ONLY) {
        return Err(failed(ConnectFailure::ReadOnly));
    }
    Ok(Arc::new(disk))
}

async fn open(uri: &Uri) -> Result<(Stream, Description), ConnectFailure> {
    let mut socket = dial(&uri.address).await.map_err(ConnectFailure::Unreachable)?;
    let server_flags = handshake::greet(&mut socket).await?;
    let mut stream = match &uri.tls {
        Some(settings) => {
            handshake::ask_for_tls(&mut socket, server_flags).await?;
            encrypt(socket, &uri.address, settings).await?
        }
        None => transport::plain(socket),
    };
    let export = handshake::open_export(&mut stream, server_flags, &uri.export).await?;
    Ok((stream, export))
}

async fn dial(address: &Address) -> io::Result<Socket> {
    match address {
        Address::Tcp { host, port } => {
            Socket::tcp(TcpStream::connect((host.as_str(), *port)).await?)
        }
        Address::Unix(path) => Socket::unix(UnixStream::connect(path).await?),
    }
}

async fn encrypt(
    socket: Socket,
    address: &Address,
    settings: &TlsSettings,
) -> Result<Stream, ConnectFailure> {
    let connector =
        tls::connector(settings.certificates.as_deref()).map_err(ConnectFailure::Certificates)?;
    let name = match (&settings.hostname, address) {
        (Some(host), _) | (None, Address::Tcp { host, .. }) => host.as_str(),
        (None, Address::Unix(_)) => "localhost",
    };
    let name = ServerName::try_from(name.to_owned())
        .map_err(|error| ConnectFailure::Tls(io::Error::other(error)))?;
    connector.connect(name, socket).await.map(transport::encrypted).map_err(ConnectFailure::Tls)
}

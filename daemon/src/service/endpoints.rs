//! Where the daemon can be reached: NBD, the control socket and the metrics port.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use rustix::net::{AddressFamily, sockopt};
use tokio::net::{TcpListener, UnixListener};

use super::sockets::{ReservedPath, ReservedPort, SocketFile};
use crate::config::Config;
use crate::nbd::client::Uri;
use crate::nbd::{DEFAULT_PORT, Listener, ServerTls};

/// Where NBD clients connect.
#[derive(Clone, Debug)]
pub enum NbdAddress {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl NbdAddress {
    pub fn uri(&self, export: &str, has_tls: bool) -> String {
        let uri = match self {
            Self::Tcp(address) => Uri::tcp(dialable(*address), export),
            Self::Unix(path) => Uri::unix(path, export),
        };
        if has_tls { uri.with_tls() } else { uri }.to_string()
    }
}

/// The address at which this host reaches a listener.
pub fn dialable(address: SocketAddr) -> SocketAddr {
    match address {
        _ if !address.ip().is_unspecified() => address,
        SocketAddr::V4(_) => (Ipv4Addr::LOCALHOST, address.port()).into(),
        SocketAddr::V6(_) => (Ipv6Addr::LOCALHOST, address.port()).into(),
    }
}

/// The addresses, with the ports that the kernel chose.
pub struct Addresses {
    /// Never empty.
    pub nbd: Vec<NbdAddress>,
    pub control: Option<PathBuf>,
    pub metrics: Option<SocketAddr>,
}

/// Endpoints that are checked, and not yet open.
pub struct Reserved {
    pub addresses: Addresses,
    tls: Option<ServerTls>,
    activated: Vec<Listener>,
    tcp: Option<ReservedPort>,
    unix: Option<ReservedPath>,
    control: Option<ReservedPath>,
    metrics: Option<ReservedPort>,
}

pub struct Listening {
    pub addresses: Addresses,
    pub nbd: Vec<Listener>,
    pub control: Option<UnixListener>,
    pub metrics: Option<TcpListener>,
    pub files: Vec<SocketFile>,
    pub(crate) tls: Option<ServerTls>,
}

impl Reserved {
    /// Sockets that systemd has `activated` take the place of the NBD addresses in `config`.
    pub async fn new(config: &Config, activated: Vec<OwnedFd>) -> anyhow::Result<Self> {
        let activated = activated.into_iter().map(adopt).collect::<anyhow::Result<Vec<_>>>();
        let (activated, mut nbd): (Vec<_>, Vec<_>) =
            activated.context("cannot use a socket from systemd")?.into_iter().unzip();
        let (listen, unix) = match (config.listen, config.unix.as_deref()) {
            _ if !activated.is_empty() => (None, None),
            (None, None) => (Some((Ipv4Addr::LOCALHOST, DEFAULT_PORT).into()), None),
            named => named,
        };
        let mut exposed = nbd.iter().cloned().chain(listen.map(NbdAddress::Tcp));
        exposed.try_for_each(|address| check_exposure(&address, config))?;

        let (tcp, unix) = (listen.map(ReservedPort::new).transpose()?, reserve_path(unix).await?);
        nbd.extend(unix.iter().map(|unix| NbdAddress::Unix(unix.path.clone())));
        nbd.extend(tcp.iter().map(|tcp| NbdAddress::Tcp(tcp.address)));
        let control = reserve_path(config.control.as_deref()).await?;
        let metrics = config.metrics.map(ReservedPort::new).transpose()?;
        let addresses = Addresses {
            nbd,
            control: control.as_ref().map(|control| control.path.clone()),
            metrics: metrics.as_ref().map(|metrics| metrics.address),
        };
        Ok(Self { addresses, tls: config.load_tls()?, activated, tcp, unix, control, metrics })
    }

    /// Opens NBD last, since scripts take its socket to mean that everything is ready.
    pub fn listen(self) -> anyhow::Result<Listening> {
        let metrics = self.metrics.map(ReservedPort::listen).transpose()?;
        let (control, control_file) = self.control.map(ReservedPath::listen).transpose()?.unzip();
        let tcp = self.tcp.map(ReservedPort::listen).transpose()?;
        let (unix, unix_file) = self.unix.map(ReservedPath::listen).transpose()?.unzip();
        let mut nbd = self.activated;
        nbd.extend(tcp.map(Listener::from).into_iter().chain(unix.map(Listener::from)));
        if let Some(tls) = &self.tls {
            nbd = nbd.into_iter().map(|listener| listener.with_tls(tls.clone())).collect();
        }
        let files = control_file.into_iter().chain(unix_file).collect();
        Ok(Listening { addresses: self.addresses, nbd, control, metrics, files, tls: self.tls })
    }
}

async fn reserve_path(path: Option<&Path>) -> anyhow::Result<Option<ReservedPath>> {
    let Some(path) = path else { return Ok(None) };
    // Clients may be in other directories, but only a relative path may be short enough.
    let absolute = std::path::absolute(path).ok();
    let absolute = absolute.filter(|path| rustix::net::SocketAddrUnix::new(path).is_ok());
    ReservedPath::new(absolute.as_deref().unwrap_or(path)).await.map(Some)
}

pub(crate) fn check_exposure(address: &NbdAddress, config: &Config) -> anyhow::Result<()> {
    let NbdAddress::Tcp(address) = address else { return Ok(()) };
    let checks_clients = config.tls.as_ref().is_some_and(|tls| tls.client_ca.is_some());
    ensure!(
        address.ip().to_canonical().is_loopback() || checks_clients || config.allow_unauthenticated,
        "anyone who can reach {address} could read and write the array; require client \
         certificates with --tls-client-ca, or accept that with --allow-unauthenticated"
    );
    Ok(())
}

fn adopt(socket: OwnedFd) -> anyhow::Result<(Listener, NbdAddress)> {
    ensure!(sockopt::socket_acceptconn(&socket)?, "it is not listening; use ListenStream=");
    rustix::io::ioctl_fionbio(&socket, true)?;
    if sockopt::socket_domain(&socket)? == AddressFamily::UNIX {
        let listener = UnixListener::from_std(socket.into())?;
        let path = listener.local_addr()?.as_pathname().map(Path::to_owned).unwrap_or_default();
        Ok((listener.into(), NbdAddress::Unix(path)))
    } else {
        let listener = TcpListener::from_std(socket.into())?;
        let address = listener.local_addr()?;
        Ok((listener.into(), NbdAddress::Tcp(address)))
    }
}

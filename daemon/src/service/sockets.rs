//! Listening sockets, in two steps. An address is reserved before any member is touched, so that a
//! bad one changes nothing, and listened on once the arrays are ready.

use std::fs;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use rustix::fs::{Access, Mode};
use rustix::net::SocketAddrUnix;
use tokio::net::{TcpListener, TcpSocket, UnixListener, UnixSocket, UnixStream};

const BACKLOG: u32 = 1024;

/// A TCP port that is bound, and still refuses connections.
pub struct ReservedPort {
    socket: TcpSocket,
    pub address: SocketAddr,
}

impl ReservedPort {
    pub fn new(address: SocketAddr) -> anyhow::Result<Self> {
        let bind = || {
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(true)?;
            socket.bind(address)?;
            io::Result::Ok(Self { address: socket.local_addr()?, socket })
        };
        bind().map_err(|error| cannot_listen(address, &error))
    }

    pub fn listen(self) -> anyhow::Result<TcpListener> {
        self.socket.listen(BACKLOG).map_err(|error| cannot_listen(self.address, &error))
    }
}

fn cannot_listen(address: SocketAddr, error: &io::Error) -> anyhow::Error {
    anyhow::anyhow!("cannot listen on {address}: {error}; choose another address")
}

/// A path at which a Unix socket can be made.
pub struct ReservedPath {
    pub path: PathBuf,
}

impl ReservedPath {
    /// Checks `path`, and removes a socket that a dead process left there.
    pub async fn new(path: &Path) -> anyhow::Result<Self> {
        let checked = check(path).await;
        checked.with_context(|| format!("cannot listen on {}", path.display()))?;
        Ok(Self { path: path.to_owned() })
    }

    /// Makes the socket, which only its owner can open.
    pub fn listen(self) -> anyhow::Result<(UnixListener, SocketFile)> {
        let listen = || {
            let socket = UnixSocket::new_stream()?;
            // Linux gives the file the socket's mode, so it is never open to others.
            rustix::fs::fchmod(&socket, Mode::RUSR | Mode::WUSR)?;
            socket.bind(&self.path)?;
            let listener = socket.listen(BACKLOG)?;
            let inode = fs::symlink_metadata(&self.path)?.ino();
            io::Result::Ok((listener, SocketFile { path: self.path.clone(), inode }))
        };
        listen().with_context(|| format!("cannot listen on {}", self.path.display()))
    }
}

async fn check(path: &Path) -> anyhow::Result<()> {
    if SocketAddrUnix::new(path).is_err() {
        bail!("a socket's path can have at most 107 bytes; choose a shorter one");
    }
    let directory = path.parent().filter(|parent| *parent != Path::new(""));
    rustix::fs::access(directory.unwrap_or(Path::new(".")), Access::WRITE_OK)
        .context("its directory is missing or cannot be written")?;
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        Err(error) => return Err(error.into()),
        Ok(node) if node.file_type().is_socket() => {}
        Ok(_) => bail!("it exists and is not a socket; choose another path"),
    }
    match UnixStream::connect(path).await {
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
            fs::remove_file(path).context("cannot remove the stale socket")
        }
        Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error.into()),
        _ => bail!("another process is listening there; stop it, or choose another path"),
    }
}

/// A socket's file, removed on drop unless another has taken its place.
pub struct SocketFile {
    path: PathBuf,
    inode: u64,
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|node| node.ino() == self.inode) {
            // The next start removes it if this fails.
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// A temporary directory that only its owner can enter, with a path short enough for sockets.
pub fn private_directory() -> anyhow::Result<tempfile::TempDir> {
    use std::os::unix::fs::PermissionsExt;

    let preferred = std::path::absolute(std::env::temp_dir()).ok();
    let is_usable = |path: &PathBuf| path.to_str().is_some_and(|path| path.len() <= 72);
    let parent = preferred.filter(is_usable).unwrap_or_else(|| "/tmp".into());
    tempfile::Builder::new()
        .prefix("raidd-")
        .permissions(fs::Permissions::from_mode(0o700))
        .tempdir_in(&parent)
        .with_context(|| format!("cannot make a directory in {}; set TMPDIR", parent.display()))
}

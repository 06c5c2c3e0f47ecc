//! An export as `/dev/nbdN`, in such a way that the next process can take the device over.
//!
//! The device has one connection and no timeout. With either a timeout or several connections,
//! Linux would cut a connection whose request is merely slow. Without them it only looks, each time
//! a request's timer fires, whether the connection has been replaced, and then sends it again.

mod netlink;

use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use netlink::{Attribute, Command};
use raidcore::array::Access;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::server::terms::Terms;
use crate::export::Export;

const DEFAULT_SECTOR_BYTES: u32 = 512;
/// How long requests wait for the next process.
const RESTART_PATIENCE: Duration = Duration::from_secs(600);
/// The period of each request's timer. The kernel rounds it up to the next whole second.
const RESEND_AFTER: Duration = Duration::from_millis(900);
const TAKEOVER_ATTEMPTS: u32 = 250;
const TAKEOVER_INTERVAL: Duration = Duration::from_millis(20);

/// Why an array cannot be a block device.
#[derive(Debug, thiserror::Error)]
pub(crate) enum AttachError {
    #[error("{0:?} is not an NBD device; write a name such as /dev/nbd0")]
    Name(PathBuf),
    #[error("Linux's NBD driver is not loaded; run `modprobe nbd`")]
    NoDriver,
    #[error("that takes CAP_SYS_ADMIN; run raidd as root, or attach with nbd-client")]
    Denied,
    #[error("it is attached to something else; choose another, or free it with `nbd-client -d`")]
    Taken,
    #[error("another process still serves it; stop that first")]
    StillServed,
    #[error("it is in use with another {0}; keep that, or unmount it and run `nbd-client -d`")]
    Differs(&'static str),
    #[error("{0}; see `dmesg`. If it was detached while mounted, unmount it")]
    Kernel(io::Error),
}

impl From<io::Error> for AttachError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::NotFound => Self::NoDriver,
            io::ErrorKind::PermissionDenied => Self::Denied,
            io::ErrorKind::ResourceBusy => Self::Taken,
            _ => Self::Kernel(error),
        }
    }
}

/// The N of `/dev/nbdN`.
pub(crate) fn device_index(path: &Path) -> Result<u32, AttachError> {
    let digits = path.to_str().and_then(|path| path.strip_prefix("/dev/nbd"));
    let index =
        digits.and_then(|it| it.parse::<u16>().ok().filter(|index| index.to_string() == it));
    index.map(u32::from).ok_or_else(|| AttachError::Name(path.to_owned()))
}

/// One of the kernel's NBD devices. Every method blocks.
#[derive(Clone, Debug)]
pub(crate) struct Device {
    index: u32,
    /// The array that it is for. The kernel lets no other take it over.
    backend: String,
}

impl Device {
    pub(crate) fn new(path: &Path, array: uuid::Uuid) -> Result<Self, AttachError> {
        Ok(Self { index: device_index(path)?, backend: format!("raidd:{array}") })
    }

    pub(crate) fn path(&self) -> String {
        format!("/dev/nbd{}", self.index)
    }

    /// Makes the device, or takes over the one that an earlier process left. Returns our end of
    /// its connection, which needs no handshake.
    pub(crate) fn connect(&self, export: &Export) -> Result<UnixStream, AttachError> {
        let sector_bytes = export.sector_bytes.unwrap_or(DEFAULT_SECTOR_BYTES);
        if self.read("pid").is_some() {
            return self.take_over(export.access, sector_bytes);
        }
        let (ours, theirs) = UnixStream::pair()?;
        self.send(
            Command::Connect,
            &[
                Attribute::SizeBytes(export.array.size_bytes()),
                Attribute::SectorBytes(sector_bytes.into()),
                Attribute::ServerFlags(Terms::of_kernel(export).features().0.into()),
                Attribute::TimeoutSeconds(0),
                Attribute::DeadConnectionSeconds(RESTART_PATIENCE.as_secs()),
                Attribute::Socket(theirs.as_fd()),
            ],
        )?;
        Ok(ours)
    }

    fn take_over(&self, access: Access, sector_bytes: u32) -> Result<UnixStream, AttachError> {
        if !self.is_ours() {
            return Err(AttachError::Taken);
        } else if self.read("queue/logical_block_size") != Some(sector_bytes.to_string()) {
            return Err(AttachError::Differs("--sector-size"));
        } else if access == Access::ReadOnly && self.read("ro").is_some_and(|it| it == "0") {
            return Err(AttachError::Differs("choice of --read-only"));
        }
        for _ in 0..TAKEOVER_ATTEMPTS {
            let (ours, theirs) = UnixStream::pair()?;
            let attributes =
                [Attribute::DisconnectOnClose(false), Attribute::Socket(theirs.as_fd())];
            self.send(Command::Reconfigure, &attributes)?;
            drop(theirs);
            // Until the kernel has found the old socket dead, it closes a new one and says nothing.
            if !has_hung_up(&ours)? {
                return Ok(ours);
            }
            std::thread::sleep(TAKEOVER_INTERVAL);
        }
        Err(AttachError::StillServed)
    }

    /// Has requests that a process left unanswered sent to the next within a second, and not 30.
    /// Like [`resize`](Self::resize), it may wait for requests, so they must be served meanwhile.
    pub(crate) fn resend_promptly(&self) -> io::Result<()> {
        fs::write(self.attribute("queue/io_timeout"), RESEND_AFTER.as_millis().to_string())
    }

    pub(crate) fn resize(&self, size_bytes: u64) -> io::Result<()> {
        self.send(Command::Reconfigure, &[Attribute::SizeBytes(size_bytes)])
    }

    /// Has the device end at its last close, unless another process takes it over before.
    pub(crate) fn disconnect_on_close(&self) -> io::Result<()> {
        self.send(Command::Reconfigure, &[Attribute::DisconnectOnClose(true)])
    }

    pub(crate) fn is_ours(&self) -> bool {
        self.read("backend").is_some_and(|backend| backend == self.backend)
    }

    fn send(&self, command: Command, attributes: &[Attribute<'_>]) -> io::Result<()> {
        let identity = [Attribute::Index(self.index), Attribute::Backend(&self.backend)];
        netlink::send(command, &[&identity, attributes].concat())
    }

    fn attribute(&self, name: &str) -> String {
        format!("/sys/block/nbd{}/{name}", self.index)
    }

    fn read(&self, name: &str) -> Option<String> {
        Some(fs::read_to_string(self.attribute(name)).ok()?.trim().to_owned())
    }
}

fn has_hung_up(socket: &UnixStream) -> io::Result<bool> {
    let mut watched = [PollFd::new(socket, PollFlags::RDHUP)];
    Ok(rustix::io::retry_on_intr(|| poll(&mut watched, Some(&Timespec::default())))? > 0)
}

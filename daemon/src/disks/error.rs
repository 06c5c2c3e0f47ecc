//! Why a path cannot be a member.

use std::io;
use std::path::{Path, PathBuf};

/// A path that could not be opened, with the cause and the next step.
#[derive(Debug, thiserror::Error)]
#[error("cannot open {}: {cause}", crate::text::name_of(path))]
pub struct OpenError {
    path: PathBuf,
    cause: Cause,
}

impl OpenError {
    pub(super) fn new(path: &Path, cause: Cause) -> Self {
        Self { path: path.to_owned(), cause }
    }

    /// Whether there is nothing at the path.
    pub fn is_missing(&self) -> bool {
        matches!(self.cause, Cause::Missing)
    }

    /// Whether someone else is using it.
    pub fn is_busy(&self) -> bool {
        self.cause.is_busy()
    }

    /// What the system said, unless it was one of the usual causes.
    pub(crate) fn io_error(&self) -> Option<&io::Error> {
        if let Cause::Io(error) = &self.cause { Some(error) } else { None }
    }
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Cause {
    #[error("no such file or device; check the path")]
    Missing,
    #[error("permission denied; run as a user who may use it (for devices, one in group disk)")]
    Denied,
    #[error("it is write-protected; make it writable, or serve it with --read-only")]
    WriteProtected,
    #[error("it is {0}; a member is a regular file or a block device")]
    WrongKind(&'static str),
    #[error("it is in use, locked by process {0}; stop that process first")]
    LockedBy(u32),
    #[error("it is in use, locked by another process; stop that process first")]
    Locked,
    #[error("it is in use as an image, by QEMU or qemu-nbd; stop that first")]
    OpenInQemu,
    #[error("it is already in use by this raidd; name each member only once")]
    AlreadyOpen,
    #[error(
        "it is in use, held by md or mounted; look in /proc/mdstat and `lsblk`, \
         then `mdadm --stop` or unmount what holds it"
    )]
    Claimed,
    #[error("{0}")]
    Io(io::Error),
}

impl Cause {
    pub(super) fn is_busy(&self) -> bool {
        matches!(
            self,
            Self::LockedBy(_) | Self::Locked | Self::OpenInQemu | Self::AlreadyOpen | Self::Claimed
        )
    }
}

impl From<io::Error> for Cause {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::NotFound => Self::Missing,
            io::ErrorKind::PermissionDenied => Self::Denied,
            io::ErrorKind::ReadOnlyFilesystem => Self::WriteProtected,
            io::ErrorKind::ResourceBusy => Self::Claimed,
            _ => Self::Io(error),
        }
    }
}

impl From<rustix::io::Errno> for Cause {
    fn from(errno: rustix::io::Errno) -> Self {
        io::Error::from(errno).into()
    }
}

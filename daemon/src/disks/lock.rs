//! Keeping a second user off a member.
//!
//! `flock` keeps out other raidds and udev. On block devices `O_EXCL` also keeps out md, `mount`
//! and `mkfs`. QEMU has locks of its own (`image_lock`).

use std::fs::{self, File, TryLockError};
use std::io;
use std::ops::Deref;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use rustix::fs::{Mode, OFlags, major, minor};

use super::error::Cause;
use super::{Access, image_lock};

/// udev locks a device while it probes it, and a killed raidd's last commands keep its locks.
pub(super) const PATIENCE: Duration = Duration::from_secs(1);
pub(super) const RETRY_INTERVAL: Duration = Duration::from_millis(20);

/// An open file or device, with the locks that its [`Access`] calls for.
pub(super) struct LockedFile {
    file: File,
    /// The same file opened again, if it may be written.
    twin: Option<File>,
}

impl LockedFile {
    pub(super) fn open(path: &Path, access: Access) -> Result<Self, Cause> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            match Self::try_open(path, access) {
                Err(cause) if cause.is_busy() && Instant::now() < deadline => sleep(RETRY_INTERVAL),
                outcome => return outcome,
            }
        }
    }

    /// The descriptor to flush through. Linux reports a failed write-back once to each opening of a
    /// file, so a synchronous write through the same one could take the report from a flush.
    pub(super) fn for_flushes(&self) -> &File {
        self.twin.as_ref().unwrap_or(&self.file)
    }

    fn try_open(path: &Path, access: Access) -> Result<Self, Cause> {
        // Looking first, because opening a FIFO would wait for its other end.
        let metadata = fs::metadata(path)?;
        let claim = match metadata.file_type() {
            kind if kind.is_file() => OFlags::empty(),
            kind if kind.is_block_device() => OFlags::EXCL,
            kind if kind.is_dir() => return Err(Cause::WrongKind("a directory")),
            kind if kind.is_char_device() => return Err(Cause::WrongKind("a character device")),
            _ => return Err(Cause::WrongKind("a pipe or a socket")),
        };
        let locked = match access {
            Access::ReadWrite => Self::for_writing(path, claim),
            Access::ReadOnly => Self::for_reading(path, claim),
            Access::Observe => Self::unlocked(path, OFlags::RDONLY),
        };
        let locked = locked.and_then(|file| image_lock::take(&file, access).map(|()| file));
        locked.map_err(|cause| match holder(&metadata) {
            _ if matches!(cause, Cause::OpenInQemu) => cause,
            Some(pid) if cause.is_busy() && pid == std::process::id() => Cause::AlreadyOpen,
            Some(pid) if cause.is_busy() => Cause::LockedBy(pid),
            _ => cause,
        })
    }

    fn for_writing(path: &Path, claim: OFlags) -> Result<Self, Cause> {
        let mut file = Self::unlocked(path, OFlags::RDWR | claim)?;
        file.try_lock()?;
        let twin = open(path, OFlags::RDONLY)?;
        let identity = |file: &File| file.metadata().map(|it| (it.dev(), it.ino()));
        if identity(&twin)? != identity(&file)? {
            return Err(io::Error::other("it was replaced while it was being opened").into());
        }
        file.twin = Some(twin);
        Ok(file)
    }

    fn for_reading(path: &Path, claim: OFlags) -> Result<Self, Cause> {
        let file = match Self::unlocked(path, OFlags::RDONLY | claim) {
            // Only one opener can claim a device, so later readers shelter behind the first. A
            // claim with no `flock` beside it is md's or a file system's.
            Err(Cause::Claimed) => {
                let file = Self::unlocked(path, OFlags::RDONLY)?;
                if file.try_lock().is_ok() {
                    return Err(Cause::Claimed);
                }
                file
            }
            other => other?,
        };
        file.try_lock_shared()?;
        Ok(file)
    }

    fn unlocked(path: &Path, flags: OFlags) -> Result<Self, Cause> {
        Ok(Self { file: open(path, flags)?, twin: None })
    }
}

fn open(path: &Path, flags: OFlags) -> Result<File, Cause> {
    Ok(rustix::fs::open(path, flags | OFlags::CLOEXEC, Mode::empty())?.into())
}

impl Deref for LockedFile {
    type Target = File;

    fn deref(&self) -> &File {
        &self.file
    }
}

impl Drop for LockedFile {
    fn drop(&mut self) {
        // Closing is not enough while a child between fork and exec shares the descriptor.
        image_lock::release(&self.file);
        let _ = self.file.unlock();
    }
}

impl From<TryLockError> for Cause {
    fn from(error: TryLockError) -> Self {
        match error {
            TryLockError::WouldBlock => Self::Locked,
            TryLockError::Error(error) => Self::Io(error),
        }
    }
}

/// A process that holds an `flock` on the file, from lines such as
/// `1: FLOCK  ADVISORY  WRITE 359 00:13:11691 0 EOF`.
fn holder(file: &fs::Metadata) -> Option<u32> {
    let identity = format!("{:02x}:{:02x}:{}", major(file.dev()), minor(file.dev()), file.ino());
    fs::read_to_string("/proc/locks").ok()?.lines().find_map(|line| {
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            [_, "FLOCK", _, _, pid, locked, ..] if locked == identity => pid.parse().ok(),
            _ => None,
        }
    })
}

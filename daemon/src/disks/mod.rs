//! Files and block devices as members, and files in memory as write logs (`write_log`).
//!
//! [`open`] locks a path (`lock`), learns what it is (`probe`) and drops what the kernel has cached
//! of it (`page_cache`). The disk it returns (`local`) sends each command down the cheapest path
//! that cannot hold up its caller:
//!
//! | command | path |
//! |---|---|
//! | transfers on tmpfs, reads that hit the page cache | the caller's thread |
//! | writes into the page cache | the member's one writer thread (`writer`) |
//! | other transfers, and flushes | the member's io_uring (`ring`), or else its threads (`pool`) |
//! | zeroing, holes, advice, parts of a 4096-byte sector | the member's threads |
//!
//! Members share no thread and no queue, so one that hangs delays nobody else.

mod backing;
mod bus;
mod claims;
mod command;
mod error;
mod flushes;
mod image_lock;
mod local;
mod lock;
mod page_cache;
mod pool;
mod probe;
mod ring;
mod room;
mod site;
mod space;
#[cfg(test)]
mod tests;
mod write_log;
mod writer;

use std::path::Path;
use std::sync::Arc;

pub(crate) use bus::{bus_number, read_ahead_from};
use clap::ValueEnum;
pub use error::OpenError;
pub(crate) use flushes::Flushes;
use raidcore::Disk;
use serde::{Deserialize, Serialize};
pub(crate) use site::Site;
#[cfg(test)]
pub(crate) use site::Space;
pub(crate) use write_log::LogDirectory;

/// What the opener will do with a member, and whom it keeps out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Access {
    /// Reads and writes, and keeps everyone else out.
    #[default]
    ReadWrite,
    /// Reads, and keeps writers out.
    ReadOnly,
    /// Reads, takes no lock, and accepts that the contents may change meanwhile.
    Observe,
}

/// What carries out the commands that may have to wait.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Engine {
    /// The fastest for each member and command
    #[default]
    Auto,
    /// io_uring for all transfers that may wait, or threads where the kernel refuses it
    Uring,
    /// Threads; never io_uring
    Threads,
}

/// Whether a member's data passes through the kernel's page cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Caching {
    /// Direct I/O for block devices, the page cache for files
    #[default]
    Auto,
    /// Direct I/O wherever it is available
    Direct,
    /// The page cache
    Buffered,
}

/// How to open a member.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Options {
    pub access: Access,
    pub engine: Engine,
    pub caching: Caching,
    /// Whether a device that has no command for zeroing may be zeroed by a discard.
    pub discard_zeroes: bool,
}

impl Options {
    /// The defaults, with the given access.
    pub fn new(access: Access) -> Self {
        Self { access, ..Self::default() }
    }
}

/// Opens a file or block device. Blocks for up to a second while someone else holds it.
///
/// The lock lasts until the disk has been dropped and its last command has finished.
pub fn open(path: &Path, options: Options) -> Result<Arc<dyn Disk>, OpenError> {
    let opened = lock::LockedFile::open(path, options.access).and_then(|file| {
        let facts = probe::Facts::learn(&file, path, options)?;
        if options.access != Access::Observe && facts.transport != probe::Transport::Memory {
            page_cache::forget(&file, options.access)?;
        }
        Ok(local::LocalDisk::new(file, facts, options.engine))
    });
    match opened {
        Ok(disk) => Ok(Arc::new(disk)),
        Err(cause) => Err(OpenError::new(path, cause)),
    }
}

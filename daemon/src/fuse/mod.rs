//! An export as one file of fixed size, through FUSE. A loop device makes that a block device.
//!
//! | on the file | for the array |
//! |---|---|
//! | `fsync`, `fdatasync` | a flush; closing is none |
//! | a write under `O_SYNC` or `O_DSYNC` | FUA |
//! | `fallocate` that punches or zeroes | zeroing |
//! | `SEEK_DATA`, `SEEK_HOLE` | allocation |
//! | truncating | nothing, as on a block device |

mod client;
mod filesystem;

use std::io;
use std::path::Path;
use std::sync::Arc;

use filesystem::OneFile;
use fuser::{BackgroundSession, Config, MountOption};
use parking_lot::Mutex;
use raidcore::array::Access;

use crate::export::Export;

/// The file, which is unmounted when this is dropped.
pub(crate) struct MountedFile {
    export: Arc<Mutex<Export>>,
    _session: BackgroundSession,
}

impl MountedFile {
    /// Mounts `export` over the regular file at `path`. That takes `/dev/fuse`, and root or
    /// `fusermount3`. Requests that have to wait do so on the caller's tokio runtime.
    pub(crate) fn mount(export: Export, path: &Path) -> io::Result<Self> {
        let mut config = Config::default();
        config.mount_options = vec![
            MountOption::FSName("raidd".to_owned()),
            match export.access {
                Access::ReadWrite => MountOption::RW,
                Access::ReadOnly => MountOption::RO,
            },
        ];
        let export = Arc::new(Mutex::new(export));
        let _session = fuser::spawn_mount(OneFile::new(export.clone()), path, &config)?;
        Ok(Self { export, _session })
    }

    /// Whoever opens the file from now on gets `export`. Those who have it open keep theirs.
    pub(crate) fn replace(&self, export: Export) {
        *self.export.lock() = export;
    }
}

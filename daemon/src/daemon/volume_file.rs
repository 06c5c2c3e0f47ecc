//! `serve --fuse`: an array as a file.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};

use crate::export::Export;
use crate::fuse::MountedFile;
use crate::text::quote_path;

/// Dropping it unmounts the file, and then removes it if it was made for the purpose.
pub(crate) struct VolumeFile {
    _mounted: MountedFile,
    _made: Option<MadeFile>,
}

struct MadeFile(PathBuf);

impl VolumeFile {
    pub(crate) fn mount(export: &Export, path: &Path) -> anyhow::Result<Self> {
        let mount = || {
            let _made = mount_point(path)?;
            let mounted = MountedFile::mount(export.clone(), path);
            let _mounted = mounted.context("it takes /dev/fuse, and root or fusermount3")?;
            tracing::info!("the volume is the file {}", path.display());
            anyhow::Ok(Self { _mounted, _made })
        };
        mount().with_context(|| format!("cannot show the volume as {}", path.display()))
    }
}

fn mount_point(path: &Path) -> anyhow::Result<Option<MadeFile>> {
    match fs::metadata(path) {
        Ok(found) if found.is_file() && found.len() == 0 => Ok(None),
        // Hidden under the mount, a member or an overlay could be mistaken for the volume.
        Ok(_) => bail!("something is there already; name a new file"),
        Err(error) if error.kind() == ErrorKind::NotConnected => {
            let path = quote_path(path);
            bail!("a raidd that was killed left it mounted; run `fusermount3 -u {path}`")
        }
        Err(_) => {
            File::options().write(true).create_new(true).mode(0o600).open(path)?;
            Ok(Some(MadeFile(path.to_owned())))
        }
    }
}

impl Drop for MadeFile {
    fn drop(&mut self) {
        // An empty file that stays is taken again next time.
        let _ = fs::remove_file(&self.0);
    }
}

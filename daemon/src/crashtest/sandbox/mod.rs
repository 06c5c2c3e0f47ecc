//! Where the user's commands run: a private folder with the volume's socket, file and mount point.

mod disk;
mod file_system;
pub(crate) mod marks;
mod recorder;
pub(crate) mod shell;

use std::ffi::OsString;
use std::fs::{self, DirBuilder, Permissions};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt, symlink};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, ensure};
use disk::ImageDisk;
pub(crate) use file_system::{FileSystem, FileSystemKind};
pub(crate) use recorder::Recorder;
use shell::Variables;
use tempfile::TempDir;
use tokio::net::UnixListener;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::AbortOnDropHandle;

use super::image::Image;
use crate::export::Export;
use crate::fuse::MountedFile;
use crate::nbd::client::Uri;
use crate::nbd::{Limits, Server};

const NEEDS_OF_FS: &str = "--fs needs root, /dev/fuse and loop devices";

/// The fields are dropped in order, and the folder must go last.
pub(crate) struct Sandbox {
    server: Option<DropGuard>,
    marks: Option<AbortOnDropHandle<()>>,
    file: Option<MountedFile>,
    pub file_system: Option<FileSystem>,
    folder: TempDir,
}

impl Sandbox {
    pub(crate) fn new(file_system: Option<FileSystem>) -> anyhow::Result<Self> {
        let is_root = rustix::process::geteuid().is_root();
        ensure!(
            file_system.is_none() || is_root,
            "{NEEDS_OF_FS}; use sudo, or test on $file or $uri"
        );
        // A database may run as another user, who must get to the mount point and no further.
        let mut folder = tempfile::Builder::new();
        folder.prefix("raidd-crashtest-").permissions(Permissions::from_mode(0o711));
        let folder = folder.tempdir().context("cannot make a temporary folder; check $TMPDIR")?;
        let mut sandbox = Self { server: None, marks: None, file: None, file_system, folder };
        sandbox.furnish().context("cannot fill the temporary folder; check $TMPDIR")?;
        let blank = disk::export(Arc::new(ImageDisk::new(Image::blank(1))));
        match MountedFile::mount(blank, &sandbox.private("volume")) {
            Ok(file) => sandbox.file = Some(file),
            Err(error) if sandbox.file_system.is_some() => return Err(error).context(NEEDS_OF_FS),
            Err(error) => tracing::warn!(
                "there is $uri but no $file, which needs /dev/fuse, and root or the fuse3 package: {error}"
            ),
        }
        Ok(sandbox)
    }

    fn furnish(&self) -> std::io::Result<()> {
        fs::create_dir(self.mount_point())?;
        DirBuilder::new().mode(0o700).recursive(true).create(self.private("bin"))?;
        fs::write(self.private("volume"), "")?;
        symlink(std::env::current_exe()?, self.private("bin/raidd"))
    }

    fn private(&self, name: &str) -> PathBuf {
        self.folder.path().join("private").join(name)
    }

    fn mount_point(&self) -> PathBuf {
        self.folder.path().join("mnt")
    }

    /// Serves the recorder's volume, and passes marks to it.
    pub(crate) fn serve_recorded(&mut self, recorder: &Recorder) -> anyhow::Result<()> {
        self.serve(recorder.export())?;
        let marks = marks::listen(self.listen("marks.sock")?, recorder.clone());
        self.marks = Some(AbortOnDropHandle::new(tokio::spawn(marks)));
        Ok(())
    }

    /// Serves a copy of `image`, which is forgotten afterwards.
    pub(crate) fn serve_copy(&mut self, image: Image) -> anyhow::Result<()> {
        self.marks = None;
        self.serve(disk::export(Arc::new(ImageDisk::new(image))))
    }

    /// Clients that linger keep the volume that they opened, so they cannot touch this one.
    fn serve(&mut self, export: Export) -> anyhow::Result<()> {
        self.file.iter().for_each(|file| file.replace(export.clone()));
        let (server, stop) =
            (Server::new(vec![export], Limits::default())?, CancellationToken::new());
        let listener = self.listen("nbd.sock")?.into();
        tokio::spawn(server.run(vec![listener], stop.clone().cancelled_owned()));
        self.server = Some(stop.drop_guard());
        Ok(())
    }

    fn listen(&self, name: &str) -> anyhow::Result<UnixListener> {
        let path = self.private(name);
        // If it stays, binding will say so.
        _ = fs::remove_file(&path);
        let cannot = || format!("cannot listen on {}; try a shorter $TMPDIR", path.display());
        UnixListener::bind(&path).with_context(cannot)
    }

    /// Awaits `work` with the file system mounted, if there is one.
    pub(crate) async fn while_mounted(
        &self,
        work: impl Future<Output = anyhow::Result<()>>,
    ) -> anyhow::Result<()> {
        let Some(file_system) = &self.file_system else { return work.await };
        let variables = self.variables();
        let outcome = match file_system.mount_and_sync(&variables).await {
            Ok(()) => work.await,
            failure => failure,
        };
        outcome.and(file_system.unmount(&variables).await)
    }

    /// How the volume can be reached. What is not there is left out.
    pub(crate) fn addresses(&self) -> Variables {
        let socket = self.private("nbd.sock");
        let uri = Uri::unix(&socket, "").to_string();
        let mut variables = vec![("uri", uri.into()), ("unixsocket", socket.into())];
        variables.extend(self.file.as_ref().map(|_| ("file", self.private("volume").into())));
        variables.extend(self.file_system.as_ref().map(|_| ("dir", self.mount_point().into())));
        variables
    }

    /// The addresses, and what makes `raidd mark` and `mkfs` work.
    pub(crate) fn variables(&self) -> Variables {
        let mut path = OsString::from(self.private("bin"));
        path.push(":");
        path.push(std::env::var_os("PATH").unwrap_or_else(|| "/usr/bin:/bin".into()));
        path.push(":/usr/sbin:/sbin");
        let marks = self.marks.as_ref().map(|_| self.private("marks.sock")).unwrap_or_default();
        [self.addresses(), vec![("PATH", path), (marks::VARIABLE, marks.into())]].concat()
    }
}

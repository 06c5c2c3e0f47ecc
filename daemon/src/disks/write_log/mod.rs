//! Write logs as files in memory, where they outlive the process but not the machine.
//!
//! A log is locked while it is in use. The directory is locked while one is opened, made or swept
//! away, so that a glance from another process is never taken for use.

mod mapping;

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Once;
use std::time::{Duration, Instant};

use mapping::MappedLog;
use raidcore::write_log::{LogMemory, LogStore};
use rustix::process::geteuid;
use uuid::Uuid;

use super::lock::{PATIENCE, RETRY_INTERVAL};
use super::probe::FileSystem;

/// Names the directory for every command, and not for `serve` alone.
const VARIABLE: &str = "RAIDD_WRITE_LOG";

/// How long a log that holds writes waits for its array.
const KEPT_FOR: Duration = Duration::from_secs(7 * 24 * 3600);

/// A directory that cannot hold write logs.
#[derive(Debug, thiserror::Error)]
#[error("cannot keep a write log in {}: {cause}; name a directory on a tmpfs with --write-log", path.display())]
pub(crate) struct UnfitDirectory {
    path: PathBuf,
    cause: io::Error,
}

#[derive(Debug)]
pub(crate) struct LogDirectory {
    path: PathBuf,
    is_default: bool,
    warning: Once,
}

impl LogDirectory {
    /// At `path`, or else where the environment says, or else in `/dev/shm`.
    pub(crate) fn new(path: Option<&Path>) -> Self {
        let variable = || std::env::var_os(VARIABLE).filter(|path| !path.is_empty());
        let chosen = path.map(Path::to_owned).or_else(|| variable().map(PathBuf::from));
        let default = || format!("/dev/shm/raidd-{}", geteuid().as_raw()).into();
        Self {
            is_default: chosen.is_none(),
            path: chosen.unwrap_or_else(default),
            warning: Once::new(),
        }
    }

    /// Makes the directory if need be, and fails unless logs would be safe in it.
    pub(crate) fn prepare(&self) -> Result<(), UnfitDirectory> {
        self.make().map(drop).map_err(|cause| self.unfit(cause))
    }

    fn unfit(&self, cause: io::Error) -> UnfitDirectory {
        UnfitDirectory { path: self.path.clone(), cause }
    }

    fn make(&self) -> io::Result<File> {
        let mounts = || fs::read_to_string("/proc/self/mountinfo").unwrap_or_default();
        if self.is_default && is_a_containers_own(&mounts()) {
            return Err(io::Error::other("it ends with this container"));
        }
        match DirBuilder::new().mode(0o700).create(&self.path) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
            _ => self.lock(),
        }
    }

    /// Whoever could put a file here could have the array write it.
    fn lock(&self) -> io::Result<File> {
        let no_link = if self.is_default { libc::O_NOFOLLOW } else { 0 };
        let flags = libc::O_DIRECTORY | no_link;
        let directory = File::options().read(true).custom_flags(flags).open(&self.path)?;
        let metadata = directory.metadata()?;
        if metadata.uid() != geteuid().as_raw() || metadata.mode() & 0o022 != 0 {
            return Err(io::Error::other("other users can write to it"));
        }
        // On a disk, a power cut would leave some pages of a log and not others.
        if FileSystem::of(&directory)? != FileSystem::Memory {
            return Err(io::Error::other("it is not in memory"));
        }
        directory.lock()?;
        Ok(directory)
    }

    fn path_of(&self, name: Uuid) -> PathBuf {
        self.path.join(format!("{name}.log"))
    }

    fn try_open(&self, name: Uuid) -> io::Result<MappedLog> {
        let (_directory, path) = (self.lock()?, self.path_of(name));
        let file = take(&path)?;
        let _ = fs::remove_file(notice_of(&path));
        MappedLog::new(file, path)
    }

    fn try_create(&self, name: Uuid, size_bytes: usize) -> io::Result<MappedLog> {
        let (_directory, path) = (self.make()?, self.path_of(name));
        for entry in fs::read_dir(&self.path)?.flatten() {
            // What cannot be swept is in use, or not ours.
            let _ = sweep(&entry.path());
        }
        let file =
            File::options().read(true).write(true).create_new(true).mode(0o600).open(&path)?;
        file.try_lock()?;
        file.set_len(size_bytes as u64)?;
        MappedLog::new(file, path)
    }
}

impl LogStore for LogDirectory {
    fn open(&self, name: Uuid) -> io::Result<Option<Box<dyn LogMemory>>> {
        // A killed process may let go of its members a moment before its log.
        let (deadline, path) = (Instant::now() + PATIENCE, self.path_of(name));
        let is_ours = |log: fs::Metadata| log.is_file() && log.uid() == geteuid().as_raw();
        loop {
            match self.try_open(name) {
                Ok(log) => return Ok(Some(Box::new(log))),
                Err(error) if error.kind() != ErrorKind::WouldBlock => {
                    let error = io::Error::other(format!("{}: {error}", path.display()));
                    return if path.symlink_metadata().is_ok_and(is_ours) {
                        Err(error)
                    } else {
                        Ok(None)
                    };
                }
                Err(_) if Instant::now() < deadline => std::thread::sleep(RETRY_INTERVAL),
                Err(_) => {
                    tracing::warn!(log = ?path, "another process has the write log, so these members are a copy");
                    return Ok(None);
                }
            }
        }
    }

    fn create(&self, name: Uuid, size_bytes: usize) -> Option<Box<dyn LogMemory>> {
        match self.try_create(name, size_bytes) {
            Ok(log) => Some(Box::new(log)),
            Err(cause) => {
                let unfit = self.unfit(cause);
                self.warning.call_once(|| tracing::warn!("writes will be slow: {unfit}"));
                None
            }
        }
    }
}

/// Opens and locks a log, unless it is in use.
fn take(path: &Path) -> io::Result<File> {
    let file = File::options().read(true).write(true).custom_flags(libc::O_NOFOLLOW).open(path)?;
    file.try_lock()?;
    Ok(file)
}

/// An empty file whose date says when a log was first found without its process. The log's own
/// date may be that of a start long ago.
fn notice_of(log: &Path) -> PathBuf {
    log.with_extension("abandoned")
}

/// Deletes a log that nobody uses, if it holds nothing or its array has not come back.
fn sweep(path: &Path) -> io::Result<()> {
    let name = path.file_name().and_then(|name| name.to_str()?.strip_suffix(".log"));
    if name.is_none_or(|name| Uuid::try_parse(name).is_err()) {
        return Ok(());
    }
    let (file, notice, mut first_word) = (take(path)?, notice_of(path), [0; 8]);
    file.read_at(&mut first_word, 0)?;
    if first_word != [0; 8] {
        let noticed = File::options().append(true).create(true).open(&notice)?;
        if noticed.metadata()?.modified()?.elapsed().unwrap_or_default() < KEPT_FOR {
            return Ok(());
        }
    }
    fs::remove_file(path)?;
    fs::remove_file(notice)
}

/// Docker, Podman and containerd give each container a `/dev/shm` whose source is `shm`.
fn is_a_containers_own(mountinfo: &str) -> bool {
    let topmost = mountinfo.lines().rfind(|line| line.split(' ').nth(4) == Some("/dev/shm"));
    topmost.is_some_and(|line| line.contains(" - tmpfs shm "))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;
    use std::time::SystemTime;

    use super::*;

    const SIZE_BYTES: usize = 8 << 20;

    fn store() -> (tempfile::TempDir, LogDirectory) {
        let folder = tempfile::tempdir_in("/dev/shm").unwrap();
        let store = LogDirectory::new(Some(&folder.path().join("logs")));
        (folder, store)
    }

    fn create(store: &LogDirectory, name: u128, first_word: u64) -> Box<dyn LogMemory> {
        let mut log = store.create(Uuid::from_u128(name), SIZE_BYTES).unwrap();
        assert!(log.reserve(8));
        log.write(0, &first_word.to_le_bytes());
        log
    }

    #[test]
    fn a_log_outlives_its_user_and_takes_only_the_memory_that_is_reserved() {
        let (_folder, store) = store();
        let (name, mut log) = (Uuid::from_u128(1), create(&store, 1, 7));
        let taken_mib = || fs::metadata(store.path_of(name)).unwrap().blocks() >> 11;
        assert!(log.reserve(5 << 20));
        log.write((5 << 20) - 3, b"end");
        assert!(store.try_open(name).is_err_and(|error| error.kind() == ErrorKind::WouldBlock));
        drop(log);

        let (mut log, mut found) = (store.open(name).unwrap().unwrap(), [1; 5]);
        log.read((5 << 20) - 3, &mut found);
        assert_eq!((&found, log.size_bytes(), taken_mib()), (b"end\0\0", SIZE_BYTES, 5));
        log.release(2 << 20);
        assert_eq!(taken_mib(), 2);
        log.remove();
        assert!(store.open(name).unwrap().is_none());
    }

    #[test]
    fn only_logs_that_are_empty_or_long_abandoned_are_swept_away() {
        let (_folder, store) = store();
        let path = |name| store.path_of(Uuid::from_u128(name));
        let age = |path| File::open(path).unwrap().set_modified(SystemTime::now() - 2 * KEPT_FOR);
        let _in_use = create(&store, 1, 0);
        drop(create(&store, 2, 0));
        drop(create(&store, 3, 7));
        age(path(3)).unwrap();
        create(&store, 4, 0).remove();
        assert_eq!([1, 2, 3].map(|name| path(name).exists()), [true, false, true]);

        age(notice_of(&path(3))).unwrap();
        create(&store, 4, 0).remove();
        assert_eq!(fs::read_dir(&store.path).unwrap().count(), 1);
    }

    #[test]
    fn a_directory_that_others_can_write_to_is_not_used() {
        let (_folder, store) = store();
        drop(create(&store, 1, 7));
        fs::set_permissions(&store.path, fs::Permissions::from_mode(0o777)).unwrap();
        assert!(store.prepare().unwrap_err().to_string().contains("other users"));
        assert!(store.open(Uuid::from_u128(1)).is_err(), "its writes must not be passed over");
        assert!(store.open(Uuid::from_u128(2)).unwrap().is_none());
    }

    #[test]
    fn a_containers_own_memory_is_told_from_its_hosts() {
        let own = "31 26 0:28 / /dev/shm rw,nosuid - tmpfs shm rw,size=65536k\n";
        let hosts = "32 31 0:24 / /dev/shm rw shared:3 - tmpfs tmpfs rw\n";
        assert!(is_a_containers_own(own) && !is_a_containers_own(&[own, hosts].concat()));
    }
}

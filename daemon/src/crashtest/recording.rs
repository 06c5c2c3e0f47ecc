//! Where a history comes from: the workload, a log, or the copy that a failure has left.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, BufReader, BufWriter, Write};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};

use super::history::History;
use super::image::Image;
use super::log::{self, LogError, LogReader};
use super::sandbox::{Recorder, Sandbox, shell};
use super::{Test, unless_stopped};

/// Older copies are deleted.
const KEPT_COPIES: usize = 10;

impl Test {
    /// The history to test. To serve a state again it must be the one with that `fingerprint`.
    pub(super) async fn history(
        &self,
        sandbox: &mut Sandbox,
        fingerprint: Option<u32>,
    ) -> anyhow::Result<History> {
        if let Some(copy) = fingerprint.and_then(copy_path).filter(|copy| copy.exists()) {
            return self.read(sandbox, &copy, None).await;
        }
        let start_mark = self.start_mark.as_deref();
        match (&self.workload, &self.log) {
            (None, Some(log)) => self.read(sandbox, log, start_mark).await,
            (_, Some(log)) if fingerprint.is_some() && log.exists() => {
                self.read(sandbox, log, start_mark).await
            }
            (Some(workload), None) => self.record(sandbox, workload).await,
            (Some(workload), Some(log)) => {
                let draft = draft_of_log(log).with_context(|| cannot_write(log))?;
                let history = self.record(sandbox, workload).await?;
                store(&history, draft, log).with_context(|| cannot_write(log))?;
                Ok(history)
            }
            (None, None) => {
                bail!("the recording of that state is not on this host; give --workload or --log")
            }
        }
    }

    async fn read(
        &self,
        sandbox: &mut Sandbox,
        path: &Path,
        start_mark: Option<&str>,
    ) -> anyhow::Result<History> {
        let cannot_read = || format!("cannot read the log {}", path.display());
        let reader = open(path).with_context(cannot_read)?;
        let sectors = reader.volume_sectors(self.sectors).with_context(cannot_read)?;
        let base = match self.setup.as_ref().filter(|_| !reader.is_ours()) {
            None => History::new(Image::blank(sectors), None),
            Some(setup) => {
                let recorder = Recorder::new(sectors)?;
                sandbox.serve_recorded(&recorder)?;
                self.run(sandbox, "setup", setup).await?;
                recorder.finish()?
            }
        };
        reader.read(base, start_mark).with_context(cannot_read)
    }

    async fn record(&self, sandbox: &mut Sandbox, workload: &str) -> anyhow::Result<History> {
        let recorder = Recorder::new(self.sectors.context("give the volume's size, with --size")?)?;
        sandbox.serve_recorded(&recorder)?;
        let (sandbox, variables) = (&*sandbox, sandbox.variables());
        if let Some(file_system) = &sandbox.file_system {
            file_system.make(&variables).await?;
        }
        if let Some(setup) = &self.setup {
            sandbox.while_mounted(self.run(sandbox, "setup", setup)).await?;
        }
        let work = async {
            recorder.start()?;
            tokio::select! {
                result = self.run(sandbox, "workload", workload) => result?,
                () = recorder.overflowed() => return Ok(()),
            }
            match &sandbox.file_system {
                Some(file_system) => file_system.commit(&variables).await,
                None => Ok(()),
            }
        };
        sandbox.while_mounted(work).await?;
        Ok(recorder.finish()?)
    }

    async fn run(&self, sandbox: &Sandbox, role: &str, script: &str) -> anyhow::Result<()> {
        let variables = sandbox.variables();
        let status = unless_stopped(&self.stop, shell::run_aloud(script, &variables)).await?;
        ensure!(status.success(), "the {role} failed ({status}), so nothing was tested");
        Ok(())
    }
}

fn open(path: &Path) -> Result<LogReader<impl io::Read + use<>>, LogError> {
    LogReader::new(BufReader::new(File::open(path)?))
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write the log {}", path.display())
}

/// A file that will take the place of `path`, unless that holds something which we did not write.
fn draft_of_log(path: &Path) -> anyhow::Result<tempfile::NamedTempFile> {
    if let Ok(existing) = fs::metadata(path) {
        ensure!(
            existing.is_file()
                && (existing.len() == 0 || open(path).is_ok_and(|log| log.is_ours())),
            "it exists, and raidd did not write it; name another file, or leave --workload out to test it"
        );
    }
    let folder = std::path::absolute(path)?.parent().map(Path::to_owned).unwrap_or_default();
    // As any new file, so that a log made under `sudo` can be read without.
    Ok(tempfile::Builder::new().permissions(Permissions::from_mode(0o666)).tempfile_in(folder)?)
}

fn store(history: &History, draft: tempfile::NamedTempFile, path: &Path) -> io::Result<()> {
    let mut output = BufWriter::new(draft.as_file());
    log::write(history, &mut output)?;
    output.flush()?;
    drop(output);
    draft.as_file().sync_all()?;
    draft.persist(path)?;
    Ok(())
}

fn copy_path(fingerprint: u32) -> Option<PathBuf> {
    let cache = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|it| it.is_absolute());
    let cache = cache.or_else(|| Some(std::env::home_dir()?.join(".cache")))?;
    Some(cache.join(format!("raidd/crashtest/{fingerprint:08x}.log")))
}

/// Few workloads write the same bytes twice, so a state can be served again only from a copy.
pub(crate) fn keep_copy(history: &History) -> anyhow::Result<PathBuf> {
    let path = copy_path(history.fingerprint()).context("there is no home folder")?;
    let folder = path.parent().expect("it is in a folder");
    DirBuilder::new()
        .mode(0o700)
        .recursive(true)
        .create(folder)
        .with_context(|| cannot_write(&path))?;
    store(history, tempfile::NamedTempFile::new_in(folder)?, &path)
        .with_context(|| cannot_write(&path))?;
    let dated = |entry: fs::DirEntry| Some((entry.metadata().ok()?.modified().ok()?, entry.path()));
    let mut copies: Vec<_> = fs::read_dir(folder)?.flatten().filter_map(dated).collect();
    copies.sort_unstable();
    // Another test may be deleting them too.
    copies.iter().rev().skip(KEPT_COPIES).for_each(|(_, old)| _ = fs::remove_file(old));
    Ok(path)
}

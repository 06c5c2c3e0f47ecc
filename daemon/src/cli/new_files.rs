//! The sparse files that `--member-size` makes.

use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;

use anyhow::Context;

use crate::names::split_partition;
use crate::nbd::client::is_uri;
use crate::text::path_of;

/// Files that are removed again on drop, unless they are kept.
pub(crate) struct NewFiles {
    made: Vec<String>,
}

impl NewFiles {
    /// Makes each of `members` that does not exist. Those that do are left as they are.
    pub(crate) fn make(members: &[String], size_bytes: Option<u64>) -> anyhow::Result<Self> {
        let mut files = Self { made: Vec::new() };
        let is_missing = |name: &&String| {
            !is_uri(name) && matches!(fs::exists(path_of(split_partition(name).0)), Ok(false))
        };
        for name in members.iter().filter(is_missing) {
            // A mistyped device must not become a file in memory.
            let directory = path_of(name).parent().and_then(|path| path.canonicalize().ok());
            let is_device = directory.is_some_and(|directory| {
                directory.starts_with("/dev") && !directory.starts_with("/dev/shm")
            });
            anyhow::ensure!(!is_device, "there is no device {name}; check the path");
            let size_bytes = size_bytes.with_context(|| {
                format!("{name} does not exist; check the path, or make it with --member-size SIZE")
            })?;
            files.make_one(name, size_bytes).with_context(|| format!("cannot make {name}"))?;
        }
        Ok(files)
    }

    fn make_one(&mut self, name: &str, size_bytes: u64) -> std::io::Result<()> {
        let file = File::options().write(true).create_new(true).mode(0o600).open(path_of(name))?;
        self.made.push(name.to_owned());
        file.set_len(size_bytes)?;
        file.sync_all()?;
        // The member's own flushes do not make its name durable.
        File::open(std::path::absolute(path_of(name))?.with_file_name("."))?.sync_all()
    }

    pub(crate) fn keep(self) {
        self.keep_if(|_| true);
    }

    pub(crate) fn keep_if(mut self, is_wanted: impl Fn(&str) -> bool) {
        self.made.retain(|name| !is_wanted(name));
    }
}

impl Drop for NewFiles {
    fn drop(&mut self) {
        for name in &self.made {
            // The error that led here matters more than an empty file.
            let _ = fs::remove_file(path_of(name));
        }
    }
}

//! Arrays on temporary files.

use std::fs::{self, File};
use std::hash::{DefaultHasher, Hasher};
use std::path::{Path, PathBuf};

use serde_json::Value;
use tempfile::TempDir;

use super::{Daemon, Run, raidd, temp_dir};

/// The values of `--consistency`.
pub(crate) const CONSISTENCIES: [&str; 2] = ["bitmap", "journal"];

/// A level, with a member count and every set of roles that it can then do without.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Shape {
    pub level: &'static str,
    pub members: usize,
    pub losses: &'static [&'static [usize]],
}

impl Shape {
    pub(crate) fn of_level(level: &str) -> Self {
        SHAPES.into_iter().find(|shape| shape.level == level).unwrap()
    }
}

/// One small shape for each level.
pub(crate) const SHAPES: [Shape; 6] = [
    Shape { level: "0", members: 3, losses: &[] },
    Shape { level: "1", members: 2, losses: &[&[0], &[1]] },
    Shape { level: "4", members: 3, losses: &[&[0], &[1], &[2]] },
    Shape { level: "5", members: 4, losses: &[&[0], &[1], &[2], &[3]] },
    Shape {
        level: "6",
        members: 4,
        losses: &[&[0], &[1], &[2], &[3], &[0, 1], &[0, 2], &[0, 3], &[1, 2], &[1, 3], &[2, 3]],
    },
    Shape {
        level: "10",
        members: 4,
        losses: &[&[0], &[1], &[2], &[3], &[0, 2], &[0, 3], &[1, 2], &[1, 3]],
    },
];

/// Makes a file that is all hole.
pub(crate) fn sparse_file(path: &Path, size_bytes: u64) {
    File::create(path).unwrap().set_len(size_bytes).unwrap();
}

/// Member files `d0.img`, `d1.img`, ... in a folder that is removed on drop.
pub(crate) struct TempArray {
    folder: TempDir,
    /// In role order.
    pub members: Vec<PathBuf>,
}

impl TempArray {
    /// Names for members that do not exist yet.
    pub(crate) fn unborn(members: usize) -> Self {
        let folder = temp_dir();
        let members = (0..members).map(|role| folder.path().join(format!("d{role}.img"))).collect();
        Self { folder, members }
    }

    /// Runs `raidd create OPTIONS`, on members of 64 MiB unless `--member-size` is among them.
    #[track_caller]
    pub(crate) fn create(members: usize, options: &[&str]) -> Self {
        let array = Self::unborn(members);
        let mut command = raidd(&["create"]);
        if !options.iter().any(|option| option.starts_with("--member-size")) {
            command.args(["--member-size", "64M"]);
        }
        command.args(options).args(&array.members).succeeds();
        array
    }

    /// [`create`](Self::create) for a shape. RAID 0 ignores `consistency`.
    #[track_caller]
    pub(crate) fn of_shape(shape: Shape, consistency: &str, options: &[&str]) -> Self {
        let mut all = vec!["--level", shape.level];
        if shape.level != "0" {
            all.extend(["--consistency", consistency]);
        }
        Self::create(shape.members, &[&all, options].concat())
    }

    /// A path in the array's folder, for a spare, a socket or anything else.
    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// A member's path, as an argument.
    pub(crate) fn member(&self, role: usize) -> &str {
        self.members[role].to_str().unwrap()
    }

    pub(crate) fn members_without(&self, missing: &[usize]) -> Vec<PathBuf> {
        let present = self.members.iter().enumerate().filter(|(role, _)| !missing.contains(role));
        present.map(|(_, path)| path.clone()).collect()
    }

    /// Runs `raidd serve OPTIONS` on all members.
    #[track_caller]
    pub(crate) fn serve(&self, options: &[&str]) -> Daemon {
        self.serve_without(&[], options)
    }

    #[track_caller]
    pub(crate) fn serve_without(&self, missing: &[usize], options: &[&str]) -> Daemon {
        Daemon::serve(raidd(&["serve"]).args(options).args(self.members_without(missing)))
    }

    /// `raidd status --json` on the members, whatever their health.
    #[track_caller]
    pub(crate) fn status(&self) -> Value {
        raidd(&["status", "--json"]).args(&self.members).outcome().json()
    }

    /// Demands that an offline scrub finds nothing.
    #[track_caller]
    pub(crate) fn assert_consistent(&self) {
        let report = raidd(&["scrub", "--json"]).args(&self.members).json();
        assert_eq!(report["mismatches"], 0, "{report}");
    }

    /// A hash of every member's bytes, to show that nothing was written.
    pub(crate) fn fingerprint(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.members.iter().for_each(|path| hasher.write(&fs::read(path).unwrap()));
        hasher.finish()
    }
}

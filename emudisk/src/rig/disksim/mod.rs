//! A rig from the parameter files of DiskSim 4.0, with no number of our own.

mod controller;
mod files;
mod platters;
mod syntax;

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use self::files::Files;
use self::syntax::Document;
use super::{BadValue, Rig};

/// Why DiskSim's parameters could not be made a rig.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DisksimError {
    /// A file could not be read.
    #[error(
        "cannot read {path}: {cause}; keep a drive's .parv, .diskspecs, .model and .seek together"
    )]
    Unreadable {
        /// The file.
        path: String,
        /// What the system said.
        cause: io::Error,
    },
    /// The files are larger, or more, than any drive's.
    #[error("{path} is past the limit for DiskSim's parameters: 1 MiB in all, in 32 files")]
    TooLarge {
        /// The file that went past the limit.
        path: String,
    },
    /// Something is malformed, missing or of a kind that has no counterpart here.
    #[error("{path}, line {line}: {problem}")]
    Invalid {
        /// The file.
        path: String,
        /// Counted from 1.
        line: usize,
        /// What is wrong.
        problem: String,
    },
    /// The parameters contradict each other, or are out of range.
    #[error("{path} describes a drive that cannot be: as a rig, its {cause}")]
    Impossible {
        /// The first file.
        path: String,
        /// What the rig's check found.
        cause: BadValue,
    },
}

type Parsed<T> = Result<T, DisksimError>;

/// A drive of DiskSim's.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct DisksimImport {
    /// The drive, on its bus.
    pub rig: Rig,
    /// The parameters that are set, but that a rig has no mechanism for, or that are misspelt.
    pub ignored: Vec<String>,
}

impl DisksimImport {
    /// Reads a `.parv` or `.diskspecs` file, and the files that it names.
    pub fn read(path: &Path) -> Parsed<Self> {
        Self::read_with(path, |path| File::open(path))
    }

    /// As [`read`](Self::read), with the files that `open` gives.
    pub fn read_with<R: Read>(
        path: &Path,
        mut open: impl FnMut(&Path) -> io::Result<R>,
    ) -> Parsed<Self> {
        let mut open = |path: &Path, limit| {
            let mut bytes = Vec::new();
            open(path)?.take(limit).read_to_end(&mut bytes).map(|_| bytes)
        };
        let mut files = Files::new(&mut open);
        let document = Document::read(&mut files, path)?;
        let (name, disk) = document.disk()?;
        let model = disk.block("Model")?;
        let (drive, mut ignored) = platters::drive(model, &mut files)?;
        let name = name.trim_end_matches("_validate").to_lowercase().replace('_', "-");
        let mut rig = Rig::new(name, controller::bus(disk, &document)?, drive);
        rig.description = "A drive from DiskSim's parameters, with nothing fitted".into();
        (rig.controller, rig.cache) = (controller::controller(disk)?, controller::cache(disk)?);
        ignored.extend(disk.unread(controller::HARMLESS));
        ignored.sort();
        ignored.dedup();
        let impossible =
            |cause| DisksimError::Impossible { path: path.display().to_string(), cause };
        rig.check().map_err(impossible)?;
        rig.drive.head_switch_ms =
            rig.drive.head_switch_ms.max(platters::switch_allowed_ms(&rig.drive));
        Ok(Self { rig, ignored })
    }
}

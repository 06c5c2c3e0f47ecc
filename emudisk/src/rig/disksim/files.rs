//! The files of one drive, within a limit on all of them together.

use std::io;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use super::{DisksimError, Parsed};
use crate::rig::decode_text;

const MAX_BYTES: u64 = 1 << 20;
/// This also ends a file that names itself.
const MAX_FILES: usize = 32;

/// Reads up to so many bytes of a file.
type Open<'a> = &'a mut dyn FnMut(&Path, u64) -> io::Result<Vec<u8>>;

pub(super) struct Files<'a> {
    open: Open<'a>,
    bytes_left: u64,
    files_left: usize,
}

/// A line of a file.
#[derive(Clone, Debug)]
pub(super) struct Origin {
    pub path: Rc<Path>,
    pub line: usize,
}

impl<'a> Files<'a> {
    pub(crate) fn new(open: Open<'a>) -> Self {
        Self { open, bytes_left: MAX_BYTES, files_left: MAX_FILES }
    }

    /// The text of a file without its comments, and its first line.
    pub(crate) fn read(&mut self, path: &Path) -> Parsed<(String, Origin)> {
        let shown = || path.display().to_string();
        let too_large = || DisksimError::TooLarge { path: shown() };
        self.files_left = self.files_left.checked_sub(1).ok_or_else(too_large)?;
        let bytes = (self.open)(path, self.bytes_left + 1)
            .map_err(|cause| DisksimError::Unreadable { path: shown(), cause })?;
        self.bytes_left = self.bytes_left.checked_sub(bytes.len() as u64).ok_or_else(too_large)?;
        // Only a comment could be in another encoding, and any damage elsewhere is reported.
        let text = decode_text(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into());
        let code = text.lines().map(|line| line.split('#').next().unwrap_or_default());
        Ok((code.collect::<Vec<_>>().join("\n"), Origin { path: path.into(), line: 1 }))
    }
}

impl Origin {
    /// The file that `name` means here.
    pub(crate) fn resolve(&self, name: &str) -> PathBuf {
        self.path.with_file_name(name)
    }

    pub(crate) fn error(&self, problem: impl Into<String>) -> DisksimError {
        let path = self.path.display().to_string();
        DisksimError::Invalid { path, line: self.line, problem: problem.into() }
    }
}

/// The start of a user's text, fit for a message.
pub(super) fn excerpt(text: &str) -> String {
    let line = text.lines().next().unwrap_or_default();
    line.chars().filter(|c| !c.is_control()).take(60).collect()
}

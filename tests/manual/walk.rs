//! A page's steps as files, which `walk.sh` carries out.

use std::fmt::Write;
use std::fs;
use std::path::{Path, PathBuf};

use super::steps::{Place, Step, steps};
use crate::harness::{free_port, repository};

/// The port of the guides' status page, which may be taken here.
const METRICS_PORT: &str = "9809";

pub(crate) struct Walk {
    pub(crate) folder: PathBuf,
    steps: Vec<Step>,
}

impl Walk {
    /// Writes the steps that `page` has for `place` to a new folder in `parent`: the text of step N
    /// as `N`, and calls of the functions of `walk.sh` as `plan`.
    pub(crate) fn prepare(page: &Path, place: Place, parent: &Path) -> Self {
        let name = page.file_stem().unwrap().to_str().unwrap();
        let walk = Self { folder: parent.join(name), steps: steps(page, place) };
        fs::create_dir(&walk.folder).unwrap();
        let port = free_port().to_string();
        let mut plan = String::new();
        for (number, step) in walk.steps.iter().enumerate() {
            let (call, text) = match step {
                Step::Run { commands, exit_code, .. } => (format!("run {exit_code}"), &**commands),
                Step::Start { command, ready } => (format!("start '{ready}'"), &**command),
                Step::Interrupt { exit_code } => (format!("interrupt {exit_code}"), ""),
                Step::Save { name, text } => (format!("save '{name}'"), &**text),
            };
            let path = walk.folder.join(number.to_string());
            fs::write(path, text.replace(METRICS_PORT, &port)).unwrap();
            writeln!(plan, "step={number} {call}").unwrap();
        }
        fs::write(walk.folder.join("plan"), plan).unwrap();
        walk
    }

    /// Demands that each command has printed what the page shows.
    pub(crate) fn check_samples(&self) {
        for (number, step) in self.steps.iter().enumerate() {
            let Step::Run { commands, sample, .. } = step else { continue };
            let printed = fs::read(self.folder.join(format!("{number}.out"))).unwrap();
            let printed = String::from_utf8_lossy(&printed);
            if let Some(line) = sample.as_ref().and_then(|sample| sample.missing_from(&printed)) {
                panic!("{commands}is said to print\n{line}\nbut it printed\n{printed}");
            }
        }
    }
}

/// One of the scripts beside this file.
pub(crate) fn script(name: &str) -> PathBuf {
    repository().join("tests/manual").join(name)
}

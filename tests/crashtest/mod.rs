//! `raidd crashtest` and `raidd mark`.

mod file;
mod file_systems;
mod logs;
mod states;

use std::fs;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use crate::harness::*;

/// A folder in which tests run, and keep their recordings.
pub(crate) struct Place(TempDir);

impl Place {
    pub(crate) fn new() -> Self {
        Self(temp_dir())
    }

    fn enter(&self, mut command: Command) -> Command {
        command.current_dir(&self.0).env("XDG_CACHE_HOME", self.0.path().join("cache"));
        command
    }

    /// `raidd crashtest --json ARGUMENTS`. A busy machine is no hang.
    pub(crate) fn crashtest(&self, arguments: &[&str]) -> Command {
        let mut command = self.enter(raidd(&["crashtest", "--json"]));
        command.args(arguments);
        if !arguments.iter().any(|argument| argument.starts_with("--timeout")) {
            command.arg("--timeout=300");
        }
        command
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    /// Whether commands get what `arguments` and `probe` need on this host. If not, it says so.
    fn offers(&self, arguments: &[&str], probe: &str) -> bool {
        let mut command = self.crashtest(&["--size=16M", "--states=1", "--check=true"]);
        let outcome = command.args(["--workload", probe]).args(arguments).outcome();
        let is_lacking = outcome.stderr.contains("needs");
        if is_lacking {
            eprintln!("skipped: {}", outcome.stderr);
        } else {
            outcome.expect_code(0);
        }
        !is_lacking
    }

    pub(crate) fn has_file(&self) -> bool {
        self.offers(&[], r#"test -f "$file""#)
    }

    fn has_file_systems(&self) -> bool {
        self.offers(&["--fs=ext4"], r#"mountpoint -q "$dir""#)
    }
}

/// Demands that something is found, and returns the report.
#[track_caller]
pub(crate) fn finds(command: &mut Command) -> Value {
    command.outcome().expect_code(1).json()
}

/// A command that runs Python with `h` connected, and `mark` and `sector` defined.
fn nbdsh(script: &str) -> String {
    let prelude = r#"import subprocess
mark = lambda text: subprocess.check_call(["raidd", "mark", text])
sector = lambda text: text.encode() * 512"#;
    format!("/usr/bin/python3 -m nbd -u \"$uri\" -c '{prelude}\n{script}'")
}

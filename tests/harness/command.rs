//! Commands that run to their end.

use std::ffi::OsStr;
use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use super::Process;

/// The binary under test.
pub(crate) const RAIDD: &str = env!("CARGO_BIN_EXE_raidd");

thread_local! {
    /// One for each test, so that the daemons that it kills leave nothing behind.
    static WRITE_LOGS: TempDir = tempfile::Builder::new()
        .prefix("raidd-test-")
        .permissions(Permissions::from_mode(0o700))
        .tempdir_in("/dev/shm")
        .unwrap();
}

/// `raidd ARGUMENTS`.
pub(crate) fn raidd(arguments: &[&str]) -> Command {
    tool(RAIDD, arguments)
}

/// Any program, found in the sbin folders too.
pub(crate) fn tool(program: impl AsRef<OsStr>, arguments: &[&str]) -> Command {
    let mut command = Command::new(program);
    let path = std::env::var("PATH").unwrap_or_default();
    command.args(arguments).env("PATH", format!("{path}:/usr/sbin:/sbin")).env("LC_ALL", "C.UTF-8");
    WRITE_LOGS.with(|folder| command.env("RAIDD_WRITE_LOG", folder.path()));
    command
}

/// How a process ended.
#[derive(Debug)]
pub(crate) struct Outcome {
    pub command: String,
    /// Its exit status, or 128 plus the signal that ended it.
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    /// Demands an exit status.
    #[track_caller]
    pub(crate) fn expect_code(self, code: i32) -> Self {
        assert!(self.code == code, "expected exit status {code}: {self}");
        self
    }

    #[track_caller]
    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self}"))
    }
}

impl std::fmt::Display for Outcome {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { command, code, stdout, stderr } = self;
        write!(f, "`{command}` exited with {code}\n--- stdout\n{stdout}\n--- stderr\n{stderr}")
    }
}

/// Ways to run a [`Command`], with no input and a time limit.
pub(crate) trait Run {
    /// Runs it, however it ends.
    fn outcome(&mut self) -> Outcome;

    /// Demands success and returns stdout.
    #[track_caller]
    fn succeeds(&mut self) -> String {
        self.outcome().expect_code(0).stdout
    }

    /// Demands success and parses stdout.
    #[track_caller]
    fn json(&mut self) -> Value {
        self.outcome().expect_code(0).json()
    }

    /// Demands a refusal that is no crash, and returns stderr.
    #[track_caller]
    fn fails(&mut self) -> String {
        let outcome = self.outcome();
        let crashed = outcome.code >= 128 || outcome.stderr.contains("panicked at");
        assert!(outcome.code != 0 && !crashed, "expected a refusal: {outcome}");
        outcome.stderr
    }

    /// Demands a refusal whose message contains `words`.
    #[track_caller]
    fn fails_with(&mut self, words: &str) {
        let message = self.fails();
        assert!(message.contains(words), "expected {words:?} in: {message}");
    }
}

impl Run for Command {
    #[track_caller]
    fn outcome(&mut self) -> Outcome {
        Process::spawn(self).wait()
    }
}

//! Processes that run beside a test.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process, kill_process_group};

use super::{Outcome, wait_until};

/// A child whose output is kept. Dropping it kills it and its children, and shows that output if
/// the test is failing.
pub(crate) struct Process {
    command: String,
    child: Child,
    stdout: File,
    stderr: File,
}

impl Process {
    #[track_caller]
    pub(crate) fn spawn(command: &mut Command) -> Self {
        let words = std::iter::once(command.get_program()).chain(command.get_args());
        let line = words.map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" ");
        let [stdout, stderr] = [(); 2].map(|()| tempfile::tempfile().unwrap());
        command.stdin(Stdio::null()).process_group(0);
        command.stdout(stdout.try_clone().unwrap()).stderr(stderr.try_clone().unwrap());
        match command.spawn() {
            Ok(child) => Self { command: line, child, stdout, stderr },
            Err(error) => panic!("cannot run `{line}`: {error}; scripts/test installs the tools"),
        }
    }

    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    pub(crate) fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// What it has written to stdout so far.
    pub(crate) fn stdout(&self) -> String {
        contents(&self.stdout)
    }

    /// What it has written to stderr so far.
    pub(crate) fn stderr(&self) -> String {
        contents(&self.stderr)
    }

    #[track_caller]
    pub(crate) fn signal(&mut self, signal: Signal) {
        assert!(self.is_running(), "`{}` has already exited", self.command);
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Waits for `condition`, and fails at once if the process exits first.
    #[track_caller]
    pub(crate) fn wait_until(&mut self, what: &str, mut condition: impl FnMut(&Self) -> bool) {
        wait_until(what, || {
            let was_running = self.is_running();
            let holds = condition(self);
            assert!(holds || was_running, "`{}` exited before {what}", self.command);
            holds
        });
    }

    /// Waits for it to exit.
    #[track_caller]
    pub(crate) fn wait(mut self) -> Outcome {
        wait_until(&format!("`{}` to exit", self.command), || !self.is_running());
        let status = self.child.wait().unwrap();
        let code = status.code().unwrap_or_else(|| 128 + status.signal().unwrap());
        Outcome {
            command: self.command.clone(),
            code,
            stdout: self.stdout(),
            stderr: self.stderr(),
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.is_running() {
            let _ = kill_process_group(Pid::from_child(&self.child), Signal::KILL);
            let _ = self.child.wait();
        }
        if std::thread::panicking() {
            eprintln!("--- output of `{}`\n{}{}", self.command, self.stdout(), self.stderr());
        }
    }
}

/// Reads by position, because the child shares the file's cursor.
fn contents(file: &File) -> String {
    let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
    file.read_exact_at(&mut bytes, 0).unwrap();
    String::from_utf8_lossy(&bytes).into_owned()
}

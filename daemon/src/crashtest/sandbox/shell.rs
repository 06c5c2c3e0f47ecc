//! Commands that leave no process behind.

use std::collections::VecDeque;
use std::ffi::OsString;
use std::io;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use anyhow::Context;
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::io::AsyncReadExt;
use tokio::net::unix::pipe::Receiver;
use tokio::process::{Child, Command};

use crate::clock;

/// Only the end of a longer output is kept.
const MAX_OUTPUT_BYTES: usize = 16 << 10;
/// How long output is awaited from a process that has left the command's group.
const OUTPUT_PATIENCE: Duration = Duration::from_millis(200);

pub(crate) type Variables = Vec<(&'static str, OsString)>;

pub(crate) struct Ran {
    /// `None` if it was killed for taking too long.
    pub status: Option<ExitStatus>,
    /// Standard output and standard error together.
    pub output: String,
}

impl Ran {
    pub(crate) fn is_success(&self) -> bool {
        self.status.is_some_and(|status| status.success())
    }
}

/// A shell and all that it starts, which are killed when this is dropped.
struct ProcessGroup {
    shell: Child,
    id: Pid,
}

impl ProcessGroup {
    fn start(script: &str, variables: &Variables, out: Stdio, err: Stdio) -> anyhow::Result<Self> {
        let mut command = Command::new("/bin/sh");
        command.args(["-c", "--", script]).envs(variables.iter().cloned()).process_group(0);
        let shell = command.stdin(Stdio::null()).stdout(out).stderr(err).spawn();
        let shell = shell.context("cannot start /bin/sh")?;
        let id = shell.id().and_then(|id| Pid::from_raw(id.cast_signed()));
        Ok(Self { id: id.expect("it has not been waited for"), shell })
    }

    async fn wait(mut self) -> anyhow::Result<ExitStatus> {
        self.shell.wait().await.context("cannot wait for /bin/sh")
    }
}

impl Drop for ProcessGroup {
    fn drop(&mut self) {
        // Most often none is left.
        _ = kill_process_group(self.id, Signal::KILL);
    }
}

/// Runs `script` with its output on our standard error, since standard output is for the result.
pub(crate) async fn run_aloud(script: &str, variables: &Variables) -> anyhow::Result<ExitStatus> {
    ProcessGroup::start(script, variables, io::stderr().into(), io::stderr().into())?.wait().await
}

/// Runs `script` for at most `limit`, and collects its output.
pub(crate) async fn run(
    script: &str,
    variables: &Variables,
    limit: Duration,
) -> anyhow::Result<Ran> {
    let (reader, writer) = io::pipe().context("cannot make a pipe")?;
    let group = ProcessGroup::start(script, variables, writer.try_clone()?.into(), writer.into())?;
    let (mut reader, mut output) = (Receiver::from_owned_fd(reader.into())?, VecDeque::new());
    let status = tokio::select! {
        status = clock::timeout(limit, group.wait()) => status.transpose()?,
        never = async {
            collect(&mut reader, &mut output).await;
            std::future::pending().await
        } => never,
    };
    clock::timeout(OUTPUT_PATIENCE, collect(&mut reader, &mut output)).await;
    Ok(Ran { status, output: String::from_utf8_lossy(output.make_contiguous()).into_owned() })
}

async fn collect(reader: &mut Receiver, output: &mut VecDeque<u8>) {
    let mut piece = vec![0; MAX_OUTPUT_BYTES];
    while let Ok(len @ 1..) = reader.read(&mut piece).await {
        output.extend(&piece[..len]);
        output.drain(..output.len().saturating_sub(MAX_OUTPUT_BYTES));
    }
}

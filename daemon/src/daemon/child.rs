//! The command of `--run`.

use std::os::unix::process::ExitStatusExt;
use std::process::{ExitCode, ExitStatus};
use std::time::Duration;

use anyhow::Context;
use rustix::process::{Pid, Signal, kill_process};
use tokio::process::{Child, Command};
use tokio_util::sync::CancellationToken;

/// How long the command has to end after SIGTERM. The arrays are served meanwhile.
const GRACE: Duration = Duration::from_secs(10);

/// Runs `script` through the shell, to its end or until `stop`, and returns its exit status.
pub(crate) async fn run(
    script: &str,
    variables: Vec<(&str, String)>,
    stop: &CancellationToken,
) -> anyhow::Result<ExitCode> {
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", "--", script]).envs(variables);
    let mut child = shell.spawn().context("cannot start /bin/sh for --run")?;
    let status = match stop.run_until_cancelled(child.wait()).await {
        Some(status) => status,
        None => terminate(&mut child).await,
    };
    Ok(exit_code(status.context("cannot wait for the command of --run")?))
}

async fn terminate(child: &mut Child) -> std::io::Result<ExitStatus> {
    if let Some(pid) = child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)) {
        kill_process(pid, Signal::TERM)?;
    }
    if crate::clock::timeout(GRACE, child.wait()).await.is_none() {
        child.kill().await?;
    }
    child.wait().await
}

/// The status as a shell reports it.
fn exit_code(status: ExitStatus) -> ExitCode {
    let code = status.code().or(status.signal().map(|signal| 128 + signal));
    code.and_then(|code| u8::try_from(code).ok()).map_or(ExitCode::FAILURE, ExitCode::from)
}

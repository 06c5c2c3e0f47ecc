//! Crash testing of other people's software: run it once, then serve each state that a power cut
//! could have left to a check.
//!
//! | modules | what they are |
//! |---|---|
//! | `image`, `history`, `log`, `states` | pure: a volume, what was done to it, and what a cut leaves |
//! | `sandbox` | the socket, file and mount that commands get, and the recorder behind them |
//! | `recording`, `judge`, `search` | the steps of a test |

mod history;
mod image;
mod judge;
mod log;
mod recording;
mod sandbox;
mod search;
mod states;
#[cfg(test)]
mod tests;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use history::History;
use image::Image;
use judge::Judge;
pub(crate) use judge::Step;
use sandbox::Sandbox;
pub(crate) use sandbox::marks::send as send_mark;
pub(crate) use sandbox::shell::Variables;
pub(crate) use sandbox::{FileSystem, FileSystemKind};
use search::Search;
pub(crate) use search::{Effort, Failure, Progress, Report};
pub(crate) use states::StateName;
use states::{Plan, State};
use tokio_util::sync::CancellationToken;

pub(crate) const MAX_VOLUME_BYTES: u64 = 1 << 50;

/// What is to be tested.
pub(crate) struct Test {
    /// The size of the volume. A log of raidd's knows it.
    pub sectors: Option<u64>,
    pub file_system: Option<FileSystem>,
    pub setup: Option<String>,
    pub workload: Option<String>,
    /// Written if there is a workload, and otherwise read.
    pub log: Option<PathBuf>,
    /// What the log has before this mark is durable.
    pub start_mark: Option<String>,
    /// How long one check may take.
    pub time_limit: Duration,
    pub stop: CancellationToken,
}

impl Test {
    /// Serves states to `check`, the simplest first.
    pub(crate) async fn search(
        &self,
        check: &str,
        effort: Effort,
        show: impl FnMut(Progress),
    ) -> anyhow::Result<Report> {
        let mut sandbox = Sandbox::new(self.file_system.clone())?;
        let history = self.history(&mut sandbox, None).await?;
        if history.entries().iter().all(|entry| !matches!(entry, history::Entry::Write(_))) {
            tracing::warn!("nothing was written to the volume, so a power cut can lose nothing");
        }
        let judge = Judge::new(&mut sandbox, check, self.time_limit, &self.stop);
        let mut report = Search::new(&history, judge).all(effort, show).await?;
        if !report.failures.is_empty() {
            match recording::keep_copy(&history) {
                Ok(path) => report.recording = Some(path),
                Err(error) => {
                    tracing::warn!("--state will need --log, as no copy is kept: {error:#}")
                }
            }
        }
        Ok(report)
    }

    /// Serves one state to `check`.
    pub(crate) async fn check_again(
        &self,
        name: &StateName,
        check: &str,
    ) -> anyhow::Result<Report> {
        let (mut sandbox, history, state) = self.recall(name).await?;
        let judge = Judge::new(&mut sandbox, check, self.time_limit, &self.stop);
        Search::new(&history, judge).only(&state).await
    }

    /// Serves one state until the stop, once `announce` has been told where.
    pub(crate) async fn serve_again(
        &self,
        name: &StateName,
        announce: impl FnOnce(Variables) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let (mut sandbox, history, state) = self.recall(name).await?;
        let aftermath = state.aftermath(&history);
        sandbox.serve_copy(aftermath.image)?;
        let mut addresses = sandbox.addresses();
        addresses.push(("mark", aftermath.mark.unwrap_or_default().into()));
        let serve = async {
            announce(addresses)?;
            self.stop.cancelled().await;
            Ok(())
        };
        sandbox.while_mounted(serve).await
    }

    async fn recall(&self, name: &StateName) -> anyhow::Result<(Sandbox, History, State)> {
        let mut sandbox = Sandbox::new(self.file_system.clone())?;
        let history = self.history(&mut sandbox, Some(name.fingerprint)).await?;
        ensure!(
            history.fingerprint() == name.fingerprint,
            "{name} is a state of another recording; give the --log of the run that found it"
        );
        let state = name.state(&history);
        let state = state
            .with_context(|| format!("no power cut can leave the state {name}; check the name"))?;
        Ok((sandbox, history, state))
    }
}

async fn unless_stopped<T>(
    stop: &CancellationToken,
    work: impl Future<Output = anyhow::Result<T>>,
) -> anyhow::Result<T> {
    stop.run_until_cancelled(work).await.context("stopped by a signal")?
}

/// For fuzzers and property tests: reads `bytes` as a log, and puts it through all that is pure.
pub fn fuzz_log(bytes: &[u8]) {
    let read = |bytes| {
        let reader = log::LogReader::new(bytes)?;
        let blank = Image::blank(reader.volume_sectors(None).unwrap_or(1 << 31));
        reader.read(History::new(blank, None), None)
    };
    let Ok(history) = read(bytes) else { return };
    let mut copy = Vec::new();
    log::write(&history, &mut copy).expect("memory takes any write");
    let copy = read(&copy).expect("our own log is sound");
    assert_eq!(copy.latest().hash(), history.latest().hash());
    for (state, _) in Plan::new(&history, 0).take(50) {
        let name: StateName =
            StateName::new(&state, &history, 0).to_string().parse().expect("a name");
        assert_eq!(name.state(&history).as_ref(), Some(&state));
        states::explain(&state, &history);
    }
}

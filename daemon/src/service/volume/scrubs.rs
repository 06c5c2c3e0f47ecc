//! The operator's scrubs, and those that the daemon starts or resumes by itself.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use raidcore::array::{Health, ManageError, ScrubMode, ScrubReport};
use tokio_util::sync::CancellationToken;

use super::Volume;
use crate::service::scrub_schedule::{begin, logged};

const LOOK_INTERVAL: Duration = Duration::from_millis(500);
const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(60);

impl Volume {
    /// Scrubs in `mode`, or with none resumes the unfinished scrub.
    pub(crate) async fn scrub(&self, mode: Option<ScrubMode>) -> Result<ScrubReport, ManageError> {
        loop {
            let outcome = match mode {
                Some(mode) => begin(&self.array, mode).await,
                None => self.array.resume_scrub().await,
            };
            // One that nobody asked for in this run is no reason to refuse.
            if !matches!(outcome, Err(ManageError::Busy(_))) || !self.is_resuming.load(SeqCst) {
                return logged(&self.array, outcome);
            }
            match self.array.pause_scrub().await {
                Ok(()) | Err(ManageError::NoScrub) => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// Goes on with any scrub that a stop, a crash or a rebuild has interrupted, until `stop`.
    pub(crate) async fn resume_scrubs(self: Arc<Self>, stop: CancellationToken) {
        let resuming = async {
            loop {
                let status = self.array.status();
                let is_ready = status.health == Health::Healthy && status.progress.is_none();
                let is_interrupted = status.unfinished_scrub.is_some_and(|scrub| !scrub.paused);
                if is_ready && is_interrupted && !status.read_only {
                    self.is_resuming.store(true, SeqCst);
                    let outcome = self.array.resume_interrupted_scrub().await;
                    self.is_resuming.store(false, SeqCst);
                    if let Ok(_) | Err(ManageError::Io(_)) = outcome
                        && logged(&self.array, outcome).is_err()
                    {
                        tokio::time::sleep(PAUSE_AFTER_ERROR).await;
                    }
                }
                tokio::time::sleep(LOOK_INTERVAL).await;
            }
        };
        stop.run_until_cancelled(resuming).await;
    }
}

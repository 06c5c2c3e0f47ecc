//! The operator's requests. Each runs as a task of its own, so that a caller who goes away leaves
//! no metadata update half done.

use std::num::NonZero;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use futures_channel::oneshot;

use super::{
    Array, Existing, IoError, ManageError, MemberStatus, OpenError, ScrubMode, ScrubReport,
};
use crate::Disk;
use crate::assembly::Quorum;
use crate::maintenance::{Halt, Maintenance};

impl Array {
    pub(super) async fn detached<T, E, F>(
        &self,
        request: impl FnOnce(Arc<Maintenance>) -> F,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<IoError> + Send + 'static,
        F: Future<Output = Result<T, E>> + Send + 'static,
    {
        let (reply, outcome) = oneshot::channel();
        let maintenance = self.shared.entrance.enter().await.maintenance.clone();
        let request = Box::pin(request(maintenance));
        self.instance()
            .volume()
            .members()
            .runtime
            .spawn(async move { drop(reply.send(request.await)) });
        outcome.await.unwrap_or(Err(IoError::Closed.into()))
    }

    /// Drops a member, unless the array would lose data, and marks its disk as retired.
    pub async fn fail(&self, name: &str) -> Result<(), ManageError> {
        let name = name.to_owned();
        self.detached(|maintenance| async move { maintenance.fail(&name).await }).await
    }

    /// Drops a member whose disk is known to be gone, even if that suspends the array.
    pub async fn report_lost(&self, name: &str) -> Result<(), ManageError> {
        let name = name.to_owned();
        self.detached(|maintenance| async move { maintenance.report_lost(&name).await }).await
    }

    /// Offers disks to a suspended array, and goes on if enough members are back. Otherwise the
    /// error says what is lacking, and the disks are kept for the next call. An array that is not
    /// suspended ignores them.
    ///
    /// Under `journal` no acknowledged write is lost. Otherwise, if any had not been flushed, the
    /// next flush fails.
    pub async fn resume(&self, disks: Vec<Arc<dyn Disk>>) -> Result<(), OpenError> {
        let shared = self.shared.clone();
        self.detached(|_| async move {
            let mut lifecycle = shared.lifecycle.lock().await;
            if shared.is_closed.load(SeqCst) {
                return Err(IoError::Closed.into());
            }
            let was_suspended = shared.entrance.peek().volume().members().is_suspended();
            lifecycle.resume(&shared, disks, Quorum::Enough).await?;
            if was_suspended {
                tracing::info!("enough members are back; the array goes on");
            }
            Ok(())
        })
        .await
    }

    /// Lets go of a disk that holds no role.
    pub async fn remove(&self, name: &str) -> Result<(), ManageError> {
        let name = name.to_owned();
        self.detached(|maintenance| async move { maintenance.remove(&name).await }).await
    }

    /// Adds a disk: to an empty role, from the bitmap if it held that role before, or as a spare.
    /// A faulty or stale entry of the same name is replaced.
    ///
    /// A suspended array takes only its own members, as in [`resume`](Self::resume).
    pub async fn add(&self, disk: Arc<dyn Disk>, existing: Existing) -> Result<(), ManageError> {
        let status = self.status();
        if status.suspended && Self::identify(&disk).await == Some(status.uuid) {
            let is_in = |member: &MemberStatus| {
                member.path.as_ref() == Some(&disk.info().name) && member.reason.is_none()
            };
            match self.resume(vec![disk.clone()]).await {
                Ok(()) if !self.status().members.iter().any(is_in) => {}
                Err(OpenError::Changed) => return Err(IoError::Failed.into()),
                Err(OpenError::Io(error)) => return Err(error.into()),
                _ => return Ok(()),
            }
        }
        self.detached(|maintenance| async move { maintenance.add(disk, existing).await }).await
    }

    /// Starts copying an active member to a spare, which then takes its place.
    pub async fn replace(&self, name: &str, spare_name: &str) -> Result<(), ManageError> {
        let (name, spare_name) = (name.to_owned(), spare_name.to_owned());
        self.detached(|maintenance| async move { maintenance.replace(&name, &spare_name).await })
            .await
    }

    /// Compares all data with its redundancy, after any resync or rebuild has ended. A scrub that
    /// was unfinished is forgotten.
    pub async fn scrub(&self, mode: ScrubMode) -> Result<ScrubReport, ManageError> {
        self.detached(|maintenance| async move { maintenance.scrub(mode).await }).await
    }

    /// Goes on with the [unfinished scrub](super::Status::unfinished_scrub). The array never does
    /// that by itself.
    pub async fn resume_scrub(&self) -> Result<ScrubReport, ManageError> {
        self.detached(|maintenance| async move { maintenance.resume_scrub(true).await }).await
    }

    /// The same, unless it has been paused.
    pub async fn resume_interrupted_scrub(&self) -> Result<ScrubReport, ManageError> {
        self.detached(|maintenance| async move { maintenance.resume_scrub(false).await }).await
    }

    /// Stops the scrub, and keeps its place.
    pub async fn pause_scrub(&self) -> Result<(), ManageError> {
        self.detached(|maintenance| async move { maintenance.halt_scrub(Halt::Pause).await }).await
    }

    /// Stops the scrub, and forgets its place.
    pub async fn cancel_scrub(&self) -> Result<(), ManageError> {
        self.detached(|maintenance| async move { maintenance.halt_scrub(Halt::Cancel).await }).await
    }

    /// Changes [`sync_bytes_per_second`](super::OpenOptions::sync_bytes_per_second), also for work
    /// under way.
    pub fn set_sync_rate(&self, bytes_per_second: Option<NonZero<u64>>) {
        self.instance().maintenance.set_sync_rate(bytes_per_second);
    }

    /// Extends the array over the room that all members have. Returns the new size.
    pub async fn grow(&self) -> Result<u64, ManageError> {
        self.detached(|maintenance| async move { maintenance.grow().await }).await
    }

    /// Completes when no resync, rebuild or reshape is running or can start.
    pub async fn settled(&self) {
        loop {
            let maintenance = self.instance().maintenance.clone();
            maintenance.settled().await;
            // It may only have given way to another instance.
            if Arc::ptr_eq(&maintenance, &self.shared.entrance.enter().await.maintenance) {
                return;
            }
        }
    }
}

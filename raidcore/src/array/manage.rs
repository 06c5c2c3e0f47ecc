//! The operator's requests. Each runs as a task of its own, so that a caller who goes away leaves
//! no metadata update half done.

use std::sync::Arc;

use futures_channel::oneshot;

use super::{Array, Existing, IoError, ManageError, ScrubMode, ScrubReport};
use crate::Disk;
use crate::maintenance::Keeper;

impl Array {
    async fn detached<T, F>(&self, request: impl FnOnce(Arc<Keeper>) -> F) -> Result<T, ManageError>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, ManageError>> + Send + 'static,
    {
        let (reply, outcome) = oneshot::channel();
        let request = Box::pin(request(self.0.keeper.clone()));
        self.0.keeper.members().runtime.spawn(async move { drop(reply.send(request.await)) });
        outcome.await.unwrap_or(Err(IoError::Closed.into()))
    }

    /// Drops a member, unless the array would lose data.
    pub async fn fail(&self, name: &str) -> Result<(), ManageError> {
        let name = name.to_owned();
        self.detached(|keeper| async move { keeper.fail(&name).await }).await
    }

    /// Lets go of a disk that holds no role.
    pub async fn remove(&self, name: &str) -> Result<(), ManageError> {
        self.0.keeper.remove(name).await
    }

    /// Adds a disk: to an empty role, from the bitmap if it held that role before, or as a spare.
    /// A faulty or stale entry of the same name is replaced.
    pub async fn add(&self, disk: Arc<dyn Disk>, existing: Existing) -> Result<(), ManageError> {
        self.detached(|keeper| async move { keeper.add(disk, existing).await }).await
    }

    /// Starts copying an active member to a spare, which then takes its place.
    pub async fn replace(&self, name: &str, spare_name: &str) -> Result<(), ManageError> {
        let (name, spare_name) = (name.to_owned(), spare_name.to_owned());
        self.detached(|keeper| async move { keeper.replace(&name, &spare_name).await }).await
    }

    /// Compares all data with its redundancy, after any resync or rebuild has ended.
    pub async fn scrub(&self, mode: ScrubMode) -> Result<ScrubReport, ManageError> {
        self.detached(|keeper| async move { keeper.scrub(mode).await }).await
    }

    /// Extends the array over the room that all members have. Returns the new size.
    pub async fn grow(&self) -> Result<u64, ManageError> {
        self.detached(|keeper| async move { keeper.grow().await }).await
    }

    /// Completes when no resync or rebuild is running or can start.
    pub async fn settled(&self) {
        self.0.keeper.settled().await;
    }
}

//! Beginning and ending a reshape, each of which puts a new instance behind the entrance.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::{Array, IoError, Lifecycle, ManageError, OpenError, Reshape, ReshapePlan, Shared};
use crate::Runtime;
use crate::assembly::Quorum;
use crate::maintenance::{Maintenance, Turn};

const ASSEMBLY_RETRY_PERIOD: Duration = Duration::from_millis(250);
const RETRY_PERIOD: Duration = Duration::from_secs(5);

impl Array {
    /// Says what [`reshape`](Self::reshape) would do, or why it would refuse. Nothing is written.
    pub async fn plan_reshape(&self, request: &Reshape) -> Result<ReshapePlan, ManageError> {
        let maintenance = self.shared.entrance.enter().await.maintenance.clone();
        Box::pin(maintenance.plan_reshape(request)).await
    }

    /// Starts to give the array another shape. The data moves in the background, also after a
    /// restart, and the size changes once the array has [`settled`](Self::settled).
    pub async fn reshape(&self, request: Reshape) -> Result<ReshapePlan, ManageError> {
        let shared = self.shared.clone();
        self.detached(|_| async move {
            let mut lifecycle = shared.lifecycle.lock().await;
            let maintenance = shared.entrance.peek().maintenance.clone();
            let plan = maintenance.plan_reshape(&request).await?;
            let turn = maintenance.prepare_reshape(request, &plan).await?;
            shared.take_turn(&mut lifecycle, &turn).await.map(|()| plan)
        })
        .await
    }
}

impl Shared {
    async fn take_turn(
        self: &Arc<Self>,
        lifecycle: &mut Lifecycle,
        turn: &Turn,
    ) -> Result<(), ManageError> {
        let shut = self
            .entrance
            .shut()
            .await
            .ok_or(ManageError::Busy("a client's requests do not end"))?;
        let maintenance = self.entrance.peek().maintenance.clone();
        let outcome = Box::pin(maintenance.take_turn(turn)).await;
        let (runtime, patience) =
            (maintenance.members().runtime.clone(), maintenance.members().options.write_deadline);
        drop(maintenance);
        // Reads that fail for a moment must not cost the array a member.
        let give_up_at = runtime.now().saturating_add(patience);
        let resumed = loop {
            let quorum = if runtime.now() < give_up_at { Quorum::All } else { Quorum::Enough };
            match lifecycle.resume(self, Vec::new(), quorum).await {
                Err(_) if quorum == Quorum::All => runtime.sleep(ASSEMBLY_RETRY_PERIOD).await,
                resumed => break resumed,
            }
        };
        self.entrance.open(shut);
        outcome.and(resumed.map_err(|error| match error {
            OpenError::Io(error) => error.into(),
            error => {
                tracing::error!(%error, "the members cannot be assembled in their new shape");
                IoError::Failed.into()
            }
        }))
    }

    /// Ends the reshape that has moved all its data, if there is one.
    async fn end_reshape(self: Arc<Self>) -> Result<(), ManageError> {
        let mut lifecycle = self.lifecycle.lock().await;
        let is_due = |it: &Maintenance| it.has_reshape_to_end() && it.check_writable().is_ok();
        if self.is_closed.load(SeqCst) || !is_due(&self.entrance.peek().maintenance) {
            return Ok(());
        }
        self.take_turn(&mut lifecycle, &Turn::End).await?;
        tracing::info!(size_bytes = self.entrance.peek().size_bytes(), "the reshape is complete");
        Ok(())
    }
}

/// Waits until all data has been moved, and then has the reshape ended. That waits for this task,
/// so it is one of its own.
pub(super) async fn await_end(maintenance: Arc<Maintenance>, shared: Weak<Shared>) {
    loop {
        let changed = maintenance.members().changed.listen();
        if maintenance.is_stopping() {
            return;
        } else if maintenance.has_reshape_to_end() {
            return spawn_end(maintenance.members().runtime.clone(), shared);
        }
        changed.await;
    }
}

fn spawn_end(runtime: Runtime, shared: Weak<Shared>) {
    runtime.clone().spawn(async move {
        while let Some(shared) = shared.upgrade()
            && let Err(error) = shared.end_reshape().await
        {
            tracing::warn!(%error, "the reshape cannot end yet");
            runtime.sleep(RETRY_PERIOD).await;
        }
    });
}

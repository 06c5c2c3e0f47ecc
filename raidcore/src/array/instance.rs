//! One assembly of an array with its background tasks, from their start to their end.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use futures_channel::oneshot;
use futures_util::future::join_all;

use super::{Shared, reshape};
use crate::Disk;
use crate::assembly::{Description, Quorum, Succession};
use crate::consistency::{Idle, Volume};
use crate::error::{IoError, OpenError};
use crate::maintenance::Maintenance;
use crate::member::ALL_STRIPES;
use crate::options::Access;
use crate::stripe::{Mode, Span};

pub(super) struct Instance {
    pub maintenance: Arc<Maintenance>,
    pub description: Description,
    /// Whether another instance has taken over its write cache.
    is_succeeded: AtomicBool,
}

impl Instance {
    pub(crate) fn new(volume: Volume, description: Description) -> Self {
        let maintenance = Arc::new(Maintenance::new(volume));
        Self { maintenance, description, is_succeeded: AtomicBool::new(false) }
    }

    pub(crate) fn volume(&self) -> &Volume {
        &self.maintenance.volume
    }

    pub(crate) fn size_bytes(&self) -> u64 {
        self.volume().size_bytes()
    }

    /// Tells its tasks to end.
    pub(crate) fn stop(&self) {
        self.maintenance.stop();
        self.volume().journal.iter().for_each(|journal| journal.cache.close());
    }

    /// The same, leaving the write cache open for the next instance.
    fn give_way(&self) {
        self.volume().members().hand_over();
        self.is_succeeded.store(true, SeqCst);
        self.maintenance.stop();
        self.volume().journal.iter().for_each(|journal| journal.cache.wake_committer());
    }
}

/// What starting, resuming and closing need. They take turns.
#[derive(Default)]
pub(super) struct Lifecycle {
    /// Each is cancelled when its background task has ended and let go of the members.
    tasks: Vec<oneshot::Receiver<()>>,
    succession: Succession,
}

impl Lifecycle {
    pub(crate) fn start(&mut self, shared: &Arc<Shared>, instance: &Arc<Instance>) {
        let (volume, members) = (instance.volume(), instance.volume().members());
        for member in members
            .roster()
            .working()
            .filter(|m| members.options.warms(m.disk()) && volume.seam.is_none())
        {
            let (maintenance, member) = (instance.maintenance.clone(), member.clone());
            self.spawn(instance, async move {
                maintenance.members().warm(&member, || maintenance.is_stopping()).await;
            });
        }
        if members.options.access == Access::ReadOnly || volume.metadata.is_none() {
            return;
        }
        let committer = instance.clone();
        let commit = async move {
            committer.volume().run_committer(|| committer.is_succeeded.load(SeqCst)).await;
        };
        self.spawn(instance, commit);
        self.spawn(instance, instance.maintenance.clone().run_chores());
        self.spawn(instance, instance.maintenance.clone().run_repairs());
        if volume.seam.is_some() {
            self.spawn(
                instance,
                reshape::await_end(instance.maintenance.clone(), Arc::downgrade(shared)),
            );
        }
    }

    fn spawn(&mut self, instance: &Instance, task: impl Future<Output = ()> + Send + 'static) {
        let (running, ended) = oneshot::channel();
        instance.volume().members().runtime.spawn(async move {
            task.await;
            drop(running);
        });
        self.tasks.push(ended);
    }

    /// Replaces the instance if it is suspended, and enough members are back.
    pub(crate) async fn resume(
        &mut self,
        shared: &Arc<Shared>,
        disks: Vec<Arc<dyn Disk>>,
        quorum: Quorum,
    ) -> Result<(), OpenError> {
        let old = Arc::<Instance>::clone(&shared.entrance.peek());
        if !old.volume().members().is_suspended() {
            return Ok(());
        }
        self.succession.offer(disks);
        let new =
            Box::pin(self.succession.assemble(old.volume(), &old.description, quorum)).await?;
        let new = Arc::new(Instance::new(new.volume, new.description));
        old.give_way();
        join_all(self.tasks.drain(..)).await;
        new.maintenance.inherit(&old.maintenance);
        self.start(shared, &new);
        shared.entrance.lead_to(new);
        Ok(())
    }

    pub(crate) async fn close(&mut self, instance: &Instance) -> Result<(), IoError> {
        let volume = instance.volume();
        self.succession = Succession::default();
        instance.maintenance.stop();
        if volume.members().options.access == Access::ReadOnly {
            join_all(self.tasks.drain(..)).await;
            return Ok(());
        }
        // One more try for writes that have been held up. The second flush tells how it went.
        let _ = volume.flush_in_place().await;

        instance.stop();
        join_all(self.tasks.drain(..)).await;
        let _no_sweep = instance.maintenance.quiesce().await;
        if let Err(error) = Box::pin(instance.maintenance.pass_first_windows()).await {
            tracing::warn!(%error, "the reshape stops where only raidd can go on with it");
        }
        drop(volume.stripes.locks.lock(Mode::Exclusive, [Span::whole(0..ALL_STRIPES)]).await);
        volume.flush_in_place().await?;
        volume.sweep_intent(Idle::Now).await?;
        volume.losses.unreported().map_or(Ok(()), Err)
    }
}

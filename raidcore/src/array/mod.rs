//! A running array: the crate's front door.

mod error;
mod io;
mod manage;
mod options;
mod report;
mod status;

use std::sync::Arc;

pub use error::{CreateError, IoError, ManageError, MemberError, OpenError};
use futures_channel::oneshot;
pub(crate) use options::bounded_deadline;
pub use options::{Access, Assembly, Consistency, CreateOptions, Existing, OpenOptions, ScrubMode};
use report::Identity;
pub use status::{
    ArrayCounters, Health, MemberCounters, MemberState, MemberStatus, Progress, Risk, ScrubReport,
    Status, Task,
};
use uuid::Uuid;

use crate::assembly::probe::Candidate;
#[cfg(feature = "sabotage")]
pub use crate::consistency::Barrier;
use crate::consistency::{Idle, Volume};
use crate::fair_mutex::FairMutex;
use crate::layout::{Geometry, Layout, LayoutError};
use crate::maintenance::Keeper;
use crate::member::ALL_STRIPES;
use crate::sched::Scheduler;
use crate::stripe::{Mode, Span};
use crate::{Disk, Runtime, assembly};

/// A handle on a running array. Clones share it.
///
/// Futures that change the array must be polled to their end. The order in which overlapping
/// writes are first polled is the order in which they take effect.
///
/// Dropping the last handle without [`close`](Self::close) is safe, but counts as a crash.
#[derive(Clone)]
pub struct Array(Arc<Shared>);

struct Shared {
    keeper: Arc<Keeper>,
    identity: Identity,
    /// Each is cancelled when its background task has ended and let go of the members.
    tasks: FairMutex<Vec<oneshot::Receiver<()>>>,
}

impl Shared {
    fn stop(&self) {
        self.keeper.stop();
        self.keeper.volume.journal.iter().for_each(|journal| journal.cache.close());
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.stop();
    }
}

impl Array {
    /// Writes a new array's metadata. On members that are not blank, it opens with a resync due.
    pub async fn create(
        disks: &[Arc<dyn Disk>],
        options: &CreateOptions,
        runtime: &Runtime,
    ) -> Result<(), CreateError> {
        Box::pin(assembly::create(disks, options, runtime)).await
    }

    /// Reports on members without writing to them. Too few members is `Ok`, with failed health.
    pub async fn examine(disks: &[Arc<dyn Disk>], runtime: &Runtime) -> Result<Status, OpenError> {
        let options = OpenOptions { access: Access::ReadOnly, ..OpenOptions::default() };
        let assembled =
            Box::pin(assembly::assemble(disks.to_vec(), options, runtime.clone())).await?;
        let identity = Identity::of(&assembled);
        Ok(Status { read_only: false, ..Self::new(assembled.volume, identity).status() })
    }

    /// The array that a disk belongs to, if any.
    pub async fn identify(disk: &Arc<dyn Disk>) -> Option<Uuid> {
        Candidate::patient(disk).probe().await.ok().map(|probe| probe.superblock.array_uuid)
    }

    /// Puts a destroyed superblock back from its copy. Returns whether there was need.
    /// The next start recomputes the checksums.
    pub async fn restore_superblock(disk: &Arc<dyn Disk>) -> Result<bool, OpenError> {
        assembly::restore_superblock(&Candidate::patient(disk)).await
    }

    /// Assembles members given in any order, recovers, and starts any resync or rebuild.
    pub async fn open(
        disks: Vec<Arc<dyn Disk>>,
        options: OpenOptions,
        runtime: Runtime,
    ) -> Result<Self, OpenError> {
        let assembled = Box::pin(assembly::assemble(disks, options, runtime.clone())).await?;
        assembled.check()?;
        assembled
            .risks
            .iter()
            .for_each(|risk| tracing::warn!(risk = ?risk.to_string(), "assembly is forced"));
        Box::pin(assembled.recover()).await?;
        let identity = Identity::of(&assembled);
        let array = Self::new(assembled.volume, identity);
        let keeper = &array.0.keeper;
        if keeper.check_writable().is_ok() && keeper.volume.metadata.is_some() {
            let committer = keeper.clone();
            *array.0.tasks.lock().await = vec![
                spawn(&runtime, async move { committer.volume.run_committer().await }),
                spawn(&runtime, keeper.clone().run_chores()),
                spawn(&runtime, keeper.clone().run_repairs()),
            ];
        }
        Ok(array)
    }

    /// An array with no metadata, for experiments: disks in role order, data from their first
    /// byte, any chunk size, redundancy taken to be right.
    pub fn bare(
        geometry: Geometry,
        disks: Vec<Option<Arc<dyn Disk>>>,
        options: OpenOptions,
        runtime: Runtime,
    ) -> Result<Self, LayoutError> {
        Ok(Self::new(assembly::bare(geometry, disks, options, runtime)?, Identity::bare()))
    }

    fn new(volume: Volume, identity: Identity) -> Self {
        Self(Arc::new(Shared {
            keeper: Arc::new(Keeper::new(volume)),
            identity,
            tasks: Vec::new().into(),
        }))
    }

    fn volume(&self) -> &Volume {
        &self.0.keeper.volume
    }

    /// The present layout.
    pub fn layout(&self) -> Arc<Layout> {
        self.0.keeper.members().roster().layout.clone()
    }

    /// The present capacity.
    pub fn size_bytes(&self) -> u64 {
        self.0.keeper.members().roster().layout.size_bytes()
    }

    /// Whether writes are acknowledged from memory, and so cost their caller next to nothing.
    pub fn caches_writes(&self) -> bool {
        self.volume().journal.is_some()
    }

    /// The scheduler of its disks.
    pub fn scheduler(&self) -> &Scheduler {
        &self.0.keeper.members().scheduler
    }

    /// Stops background work, flushes and marks the array clean.
    pub async fn close(&self) -> Result<(), IoError> {
        let (keeper, volume) = (&self.0.keeper, self.volume());
        let mut tasks = self.0.tasks.lock().await;
        keeper.stop();
        if keeper.members().options.access == Access::ReadOnly {
            return Ok(());
        }
        // One more try for writes that have been stuck. The second flush tells how it went.
        let _ = volume.flush().await;
        self.0.stop();
        for task in tasks.drain(..) {
            let _ = task.await;
        }
        let _no_sweep = keeper.quiesce().await;
        drop(volume.stripes.locks.lock(Mode::Exclusive, [Span::whole(0..ALL_STRIPES)]).await);
        volume.flush().await?;
        volume.sweep_intent(Idle::Now).await
    }
}

fn spawn(
    runtime: &Runtime,
    task: impl Future<Output = ()> + Send + 'static,
) -> oneshot::Receiver<()> {
    let (running, ended) = oneshot::channel();
    runtime.spawn(async move {
        task.await;
        drop(running);
    });
    ended
}

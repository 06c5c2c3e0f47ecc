//! A running array: the crate's front door.

mod entrance;
mod instance;
mod io;
mod manage;
mod report;
mod reshape;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use arc_swap::Guard;
use entrance::{Entrance, Pass};
use instance::{Instance, Lifecycle};
use uuid::Uuid;

use crate::assembly::probe::Candidate;
use crate::consistency::Client;
pub use crate::error::{CreateError, IoError, ManageError, MemberError, OpenError};
use crate::fair_mutex::FairMutex;
use crate::layout::{Geometry, Layout, LayoutError, Shape, Variant};
#[cfg(feature = "sabotage")]
pub use crate::options::safeguard::{Barrier, Rule};
pub use crate::options::{
    Access, Assembly, Commit, Consistency, CreateOptions, Existing, OpenOptions, Reshape, ScrubMode,
};
use crate::sched::Scheduler;
pub use crate::status::{
    ArrayCounters, Cause, Damage, DamageList, DamagedPart, Doubt, DoubtKind, Health, Hindrance,
    MemberCounters, MemberState, MemberStatus, Newcomer, Outline, Progress, Remedy, ReshapePlan,
    Reshaping, Risk, ScrubReport, Staging, Status, Task, UnfinishedScrub,
};
use crate::{Disk, Runtime, assembly};

/// A handle on a running array. Clones share it.
///
/// Futures that change the array must be polled to their end. The order in which overlapping
/// writes are first polled is the order in which they take effect.
///
/// An array that loses too many members is *suspended*: requests fail until it is
/// [resumed](Self::resume).
///
/// Dropping the last handle without [`close`](Self::close) is safe, but counts as a crash.
#[derive(Clone)]
pub struct Array {
    shared: Arc<Shared>,
    client: Arc<Client>,
}

struct Shared {
    /// Its instance is replaced when a suspended array goes on, and when a reshape begins or ends.
    entrance: Entrance,
    scheduler: Arc<Scheduler>,
    lifecycle: FairMutex<Lifecycle>,
    is_closed: AtomicBool,
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.entrance.peek().stop();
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
        let instance = Instance::new(assembled.volume, assembled.description);
        let mut status = Status { read_only: false, ..instance.status() };
        status.reshape.iter_mut().for_each(|reshape| reshape.hindrance = None);
        Ok(status)
    }

    /// The array that a disk belongs to, if any.
    pub async fn identify(disk: &Arc<dyn Disk>) -> Option<Uuid> {
        Candidate::patient(disk).probe().await.ok().map(|probe| probe.superblock.array_uuid)
    }

    /// Names what a disk holds, such as a file system or a partition table, from its signature.
    pub async fn recognise(disk: &Arc<dyn Disk>) -> Option<&'static str> {
        Candidate::patient(disk).recognise().await
    }

    /// Puts a destroyed superblock back from its copy. Returns whether there was need.
    /// The next start checks or rebuilds its data, which may have been damaged too.
    pub async fn restore_superblock(disk: &Arc<dyn Disk>) -> Result<bool, OpenError> {
        assembly::restore_superblock(&Candidate::patient(disk)).await
    }

    /// Assembles members given in any order, recovers, and starts any resync or rebuild.
    pub async fn open(
        disks: Vec<Arc<dyn Disk>>,
        options: OpenOptions,
        runtime: Runtime,
    ) -> Result<Self, OpenError> {
        let mut assembled = Box::pin(assembly::assemble(disks, options, runtime)).await?;
        assembled.check()?;
        assembled
            .description
            .risks
            .iter()
            .for_each(|risk| tracing::warn!(risk = ?risk.to_string(), "assembly is forced"));
        Box::pin(assembled.recover()).await?;
        let array = Self::new(Instance::new(assembled.volume, assembled.description));
        array.shared.lifecycle.lock().await.start(&array.shared, &array.instance());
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
        let (volume, description) = assembly::bare(geometry.into(), disks, options, runtime)?;
        Ok(Self::new(Instance::new(volume, description)))
    }

    /// The same in one of md's other layouts. With far or offset copies it is read-only. A linear
    /// array uses whole chunks of each disk, and needs them all.
    pub fn bare_variant(
        geometry: Geometry,
        variant: Variant,
        disks: Vec<Option<Arc<dyn Disk>>>,
        options: OpenOptions,
        runtime: Runtime,
    ) -> Result<Self, LayoutError> {
        let shape = Shape { geometry, variant: Some(variant) };
        let (volume, description) = assembly::bare(shape, disks, options, runtime)?;
        Ok(Self::new(Instance::new(volume, description)))
    }

    fn new(instance: Instance) -> Self {
        let client = Arc::new(instance.volume().losses.new_client());
        let shared = Shared {
            scheduler: instance.volume().members().scheduler.clone(),
            entrance: Entrance::new(Arc::new(instance)),
            lifecycle: FairMutex::default(),
            is_closed: AtomicBool::new(false),
        };
        Self { shared: Arc::new(shared), client }
    }

    /// A handle for one more client, such as a connection.
    ///
    /// If a write is acknowledged and then cannot be stored, the next [`flush`](Self::flush) fails,
    /// and so does the next flush of every client that may have sent it. Clones are one client.
    pub fn for_client(&self) -> Self {
        let client = Arc::new(self.instance().volume().losses.new_client());
        Self { shared: self.shared.clone(), client }
    }

    fn instance(&self) -> Guard<Arc<Pass>> {
        self.shared.entrance.peek()
    }

    /// The present layout. In a reshape it is the one with more members, cut to the present size.
    pub fn layout(&self) -> Arc<Layout> {
        let instance = self.instance();
        let layout = instance.volume().members().roster().layout.clone();
        match instance.volume().seam {
            Some(_) => Arc::new(Layout::clone(&layout).cut_to(instance.size_bytes())),
            None => layout,
        }
    }

    /// The present capacity.
    pub fn size_bytes(&self) -> u64 {
        self.instance().size_bytes()
    }

    /// Whether writes are gathered in memory, and so cost their caller next to nothing.
    pub fn caches_writes(&self) -> bool {
        self.instance().volume().journal.is_some()
    }

    /// How it was opened.
    pub fn options(&self) -> OpenOptions {
        self.instance().volume().members().options.clone()
    }

    /// For a simulation of `original` on [`hollow`](crate::buffer::hollow) data: copies the
    /// checksums that it has read so far, which tell old data from blank stripes.
    #[doc(hidden)]
    pub fn take_after(&self, original: &Self) {
        let [own, its] = [self, original].map(|it| it.instance().volume().members().roster());
        for (own, its) in own.seats.iter().zip(&its.seats) {
            let [own, its] = [own, its].map(|seat| seat.holder.as_ref()?.checksums.as_ref());
            own.zip(its).into_iter().for_each(|(own, its)| own.take_after(its));
        }
    }

    /// The scheduler of its disks.
    pub fn scheduler(&self) -> &Scheduler {
        &self.shared.scheduler
    }

    /// Stops background work, flushes and marks the array clean.
    pub async fn close(&self) -> Result<(), IoError> {
        let mut lifecycle = self.shared.lifecycle.lock().await;
        self.shared.is_closed.store(true, SeqCst);
        let instance = Arc::<Instance>::clone(&self.instance());
        lifecycle.close(&instance).await
    }
}

//! The operator's changes to an array's shape.

use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use emudisk::rig::Rig;
use raidcore::Disk;
use raidcore::array::{Existing, IoError, ManageError, MemberState, Reshape, ReshapePlan};
use raidcore::layout::Level;
use serde::{Deserialize, Serialize};

use super::Volume;
use super::open_disks::Standing;
use crate::names;

/// A reshape as the command line has it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ReshapeOrder {
    /// New disks, or spares of the array.
    pub add: Vec<String>,
    pub level: Option<Level>,
    pub chunk_bytes: Option<u64>,
    pub copies: Option<usize>,
    pub force: bool,
}

/// What a reshape will do, and how long it will take.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Prospect {
    #[serde(flatten)]
    pub plan: ReshapePlan,
    /// The rig that `predicted_seconds` is from.
    pub rig: Option<String>,
    /// For an idle array that has been written throughout.
    pub predicted_seconds: Option<f64>,
    pub sync_bytes_per_second: Option<u64>,
}

impl ReshapeOrder {
    pub(crate) fn request(&self, disks: Vec<Arc<dyn Disk>>, spares: Vec<String>) -> Reshape {
        let mut request = Reshape::default();
        (request.disks, request.spares) = (disks, spares);
        (request.level, request.chunk_bytes, request.copies) =
            (self.level, self.chunk_bytes, self.copies);
        request.existing = if self.force { Existing::Overwrite } else { Existing::Refuse };
        request.may_stage_on_new_disk = self.force;
        request
    }
}

impl Prospect {
    pub(crate) fn new(
        plan: ReshapePlan,
        rig: Option<&Rig>,
        sync_bytes_per_second: Option<u64>,
    ) -> Self {
        let predicted = rig.and_then(|rig| raidlab::advice::reshape_time(rig, &plan));
        Self {
            rig: rig.filter(|_| predicted.is_some()).map(|rig| rig.name.clone()),
            predicted_seconds: predicted.as_ref().map(Duration::as_secs_f64),
            sync_bytes_per_second,
            plan,
        }
    }
}

impl Volume {
    /// Begins a reshape, or with `is_dry_run` only says what it would do.
    pub(crate) async fn reshape(
        &self,
        order: &ReshapeOrder,
        is_dry_run: bool,
    ) -> anyhow::Result<Prospect> {
        use MemberState::{Faulty, Foreign, Spare, Stale};

        let _changing = self.changing.lock().await;
        let status = self.array.status();
        ensure!(!status.read_only, IoError::ReadOnly);
        names::ensure_distinct(&order.add)?;
        self.close_departed();
        let (mut disks, mut entries, mut spares) = (Vec::new(), Vec::new(), Vec::new());
        for spelling in &order.add {
            match self.find(spelling) {
                Some((name, member)) if member.state == Spare => spares.push(name),
                Some((name, member)) if !matches!(member.state, Faulty | Stale | Foreign) => {
                    return Err(ManageError::AlreadyMember(name).into());
                }
                _ => {
                    self.open_disks.close_emulated(|held| names::same_disk(held, spelling));
                    let (disk, entry) = self.open_disks.open(spelling).await?;
                    entries.push((disk.info().name.clone(), entry));
                    disks.push(disk);
                }
            }
        }
        let request = order.request(disks, spares);
        let plan = if is_dry_run {
            self.array.plan_reshape(&request).await
        } else {
            self.array.reshape(request).await
        };
        // After an error, some may have stayed as spares.
        for (name, entry) in
            entries.into_iter().filter(|(name, _)| !is_dry_run && self.find(name).is_some())
        {
            self.open_disks.keep(&name, entry);
        }
        let plan = plan?;
        for name in plan.leaving.iter().filter(|_| !is_dry_run) {
            self.open_disks.set_standing(name, Standing::Dismissed);
            self.remove_one(name).await?;
        }
        Ok(Prospect::new(plan, self.rig.as_ref(), status.sync_bytes_per_second))
    }
}

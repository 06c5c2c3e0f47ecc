//! The analytic models of `raidcore`, applied to a rig.

mod hardware;

use emudisk::rig::Rig;
pub use hardware::hardware;
use raidcore::model::{Hardware, Model, Prediction, Setup, Workload};

/// What `model` expects of `workload` on an array at the start of the rig's disks. `None` where
/// [`Model::predict`] says so, and unless the disks are alike and have platters.
pub fn predict(model: Model, rig: &Rig, setup: &Setup, workload: &Workload) -> Option<Prediction> {
    rig.require_platters().ok()?;
    model.predict(&hardware_under(rig, setup, workload), setup, workload)
}

/// Whether `model` was validated on such a rig, array and workload.
pub fn is_in_range(model: Model, rig: &Rig, setup: &Setup, workload: &Workload) -> bool {
    // The models know nothing of a drive that keeps thousands of writes.
    let is_modelled = rig.write_cache.is_none() || workload.read_share == 1.0;
    is_modelled
        && rig.require_platters().is_ok()
        && model.is_in_range(&hardware_under(rig, setup, workload), setup, workload)
}

/// The parameters of `rig`, averaged over the part of the members that `workload` touches.
pub fn hardware_under(rig: &Rig, setup: &Setup, workload: &Workload) -> Hardware {
    // A member that is larger than the drive is spread over its full stroke.
    let used_bytes = setup.member_bytes.min(rig.drive.capacity_bytes());
    let offset = |share: f64| (share * used_bytes as f64) as u64;
    hardware(rig, offset(workload.span.start)..offset(workload.span.end))
}

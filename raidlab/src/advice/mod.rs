//! The models of `raidcore`, applied to a rig.

mod hardware;

use emudisk::rig::Rig;
pub use hardware::hardware;
use raidcore::layout::Geometry;
use raidcore::model::{Hardware, Model, Prediction, Setup, Workload};

/// What `model` expects of `workload` on an array at the start of the rig's disks. `None` where
/// [`Model::predict`] says so.
pub fn predict(model: Model, rig: &Rig, setup: &Setup, workload: &Workload) -> Option<Prediction> {
    model.predict(&hardware_under(rig, setup, workload), setup, workload)
}

/// The chunk, of those that `create` takes, for which the combined model expects most.
pub fn recommend_chunk(rig: &Rig, setup: &Setup, workload: &Workload) -> Option<u64> {
    let hardware = hardware_under(rig, setup, workload);
    let rate = |chunk_bytes| {
        let mut setup = setup.clone();
        setup.geometry = Geometry { chunk_bytes, ..setup.geometry };
        Some((chunk_bytes, Model::Combined.predict(&hardware, &setup, workload)?.bytes_per_s))
    };
    let rates = (12..=24).rev().filter_map(|power| rate(1 << power));
    rates.max_by(|a, b| a.1.total_cmp(&b.1)).map(|(chunk_bytes, _)| chunk_bytes)
}

fn hardware_under(rig: &Rig, setup: &Setup, workload: &Workload) -> Hardware {
    // A member that is larger than the drive is spread over its full stroke.
    let used_bytes = setup.member_bytes.min(rig.drive.capacity_bytes());
    let offset = |share: f64| (share * used_bytes as f64) as u64;
    hardware(rig, offset(workload.span.start)..offset(workload.span.end))
}

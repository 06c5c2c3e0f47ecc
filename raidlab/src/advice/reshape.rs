//! How long a reshape takes.

use std::time::Duration;

use emudisk::rig::Rig;
use raidcore::array::ReshapePlan;

use crate::modelled::hardware;

/// The time that idle members of `rig` spend transferring the data of `plan`, if all of the array
/// has been written. Seeks and flushes come on top. `None` for a rig that takes no time.
pub fn reshape_time(rig: &Rig, plan: &ReshapePlan) -> Option<Duration> {
    rig.require_time().ok()?;
    let bytes = (plan.member_read_bytes + plan.member_written_bytes) as f64;
    let seconds = |kind: &Rig| {
        let hardware =
            hardware(kind, 0..plan.member_written_bytes.clamp(1, kind.drive.capacity_bytes()));
        let sharers = hardware.bus.disks.min(plan.to.raid_disks) as f64;
        let media_s = if kind.has_platters() { bytes / hardware.drive.bytes_per_s() } else { 0.0 };
        media_s.max(bytes * sharers / hardware.bus.bytes_per_s)
    };
    Duration::try_from_secs_f64(rig.kinds().iter().map(seconds).fold(0.0, f64::max)).ok()
}

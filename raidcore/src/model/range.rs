//! The loads on which each model has been compared with simulation.

use super::{Hardware, Model, Prediction, Setup, Workload};
use crate::array::Consistency;
use crate::format::BLOCK_BYTES;
use crate::layout::Level;
use crate::sched::Policy;

const MEMBERS_MAX: usize = 16;
const CONCURRENCY_MAX: f64 = 128.0;
const MEAN_BYTES_MAX: f64 = (4 << 20) as f64;
/// A live load that is random still has a few requests that happen to follow another.
const SEQUENTIAL_SHARE_MAX: f64 = 0.02;
/// The part of a member that is touched is at least this, and several times the drive's cache.
const TOUCHED_BYTES_MIN: f64 = (128 << 20) as f64;
const TOUCHED_CACHES_MIN: f64 = 4.0;
/// No model has the host's processor as a bottleneck, and Lee's has no bus.
const UNMODELLED_BUSY_MAX: f64 = 0.5;

impl Model {
    /// Whether the case is of a kind that this model was validated on. [`Combined`](Self::Combined)
    /// is then within 1.5 times of a simulation. Outside, any model may be far off.
    pub fn is_in_range(self, hardware: &Hardware, setup: &Setup, workload: &Workload) -> bool {
        let Some(prediction) = self.predict(hardware, setup, workload) else { return false };
        let is_as_published =
            setup.scheduler == Policy::Fifo && setup.geometry.level == Level::Raid0;
        let is_covered = match self {
            Self::Combined => workload.read_share == 1.0 || covers_writes(setup, workload),
            Self::Lee => is_as_published && prediction.bus_utilization <= UNMODELLED_BUSY_MAX,
            Self::Bus => is_as_published && hardware.bus.forms_rounds,
        };
        is_covered
            && is_plain_and_random(hardware, setup, workload)
            && host_utilization(hardware, setup, &prediction) <= UNMODELLED_BUSY_MAX
    }
}

fn is_plain_and_random(hardware: &Hardware, setup: &Setup, workload: &Workload) -> bool {
    let touched_bytes = setup.member_bytes as f64 * (workload.span.end - workload.span.start);
    let cache_bytes = hardware.controller.segments as f64 * hardware.controller.segment_bytes;
    setup.geometry.members <= MEMBERS_MAX
        && setup.geometry.chunk_bytes >= BLOCK_BYTES
        && workload.concurrency <= CONCURRENCY_MAX
        && workload.mean_bytes() <= MEAN_BYTES_MAX
        && workload.sequential_share <= SEQUENTIAL_SHARE_MAX
        && touched_bytes >= TOUCHED_BYTES_MIN.max(TOUCHED_CACHES_MIN * cache_bytes)
}

/// Writes alone, with no flushes.
fn covers_writes(setup: &Setup, workload: &Workload) -> bool {
    let is_covered = match setup.consistency {
        Consistency::None | Consistency::Resync => true,
        Consistency::Bitmap => matches!(setup.geometry.level, Level::Raid5 | Level::Raid6),
        // In a degraded array, a write to part of a block waits for its commit.
        Consistency::Journal if !setup.missing.is_empty() => {
            workload.write_sizes.shares().all(|(bytes, _)| {
                let step_bytes = workload.alignment.step_bytes(&setup.geometry, bytes);
                (bytes | step_bytes).is_multiple_of(BLOCK_BYTES)
            })
        }
        Consistency::Journal => workload.write_sizes.mean_bytes() >= BLOCK_BYTES as f64,
    };
    is_covered && workload.read_share == 0.0 && workload.flushes_per_write == 0.0
}

/// The share of its time that the busiest host adapter spends on issuing commands.
fn host_utilization(hardware: &Hardware, setup: &Setup, prediction: &Prediction) -> f64 {
    let disks = setup.geometry.members.min(hardware.bus.disks.max(1)) as f64;
    disks * prediction.disk_utilization / prediction.disk_service_s * hardware.bus.host_s
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::layout::Geometry;
    use crate::model::Sizes;
    use crate::model::hardware::tests::hardware;

    #[test]
    fn plain_random_loads_are_in_range_and_others_are_not() {
        let setup = Setup::new(Geometry::new(Level::Raid5, 4, 64 << 10), 4 << 30);
        let is_in_range = |workload| Model::Combined.is_in_range(&hardware(), &setup, &workload);
        let writes = Workload::writes(Sizes::fixed(4096), 4.0);
        assert!(
            is_in_range(Workload::reads(Sizes::fixed(4096), 4.0)) && is_in_range(writes.clone())
        );
        for workload in [
            Workload { read_share: 0.5, ..writes.clone() },
            Workload { sequential_share: 0.5, ..writes.clone() },
            Workload { flushes_per_write: 0.1, ..writes.clone() },
            Workload { span: 0.0..0.01, ..writes },
        ] {
            assert!(!is_in_range(workload.clone()), "{workload:?}");
        }
    }

    #[test]
    fn a_degraded_journal_is_in_range_only_for_whole_blocks() {
        let mut setup = Setup::new(Geometry::new(Level::Raid5, 4, 64 << 10), 4 << 30);
        (setup.consistency, setup.missing) = (Consistency::Journal, vec![crate::Role(1)]);
        let covers = |bytes| covers_writes(&setup, &Workload::writes(Sizes::fixed(bytes), 4.0));
        assert_eq!([8192, 8704].map(covers), [true, false]);
    }
}

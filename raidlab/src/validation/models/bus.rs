//! Equations 1 to 11 of Barve et al., on the paper's three validated rigs.

use raidcore::model::{Sizes, bus};

use super::{Comparison, Slice, Table, error_percent, rig};
use crate::advice::hardware;
use crate::bus::Experiment;

/// Each with its disks, and the paper's worst error on the real thing in percent.
const RIGS: [(&str, u32, f64); 3] =
    [("wren-sparc20", 7, 9.1), ("barracuda-alpha", 4, 10.8), ("cheetah-ultra1", 4, 9.1)];

pub(super) fn table(slice: Slice) -> Table {
    let mut rows = Vec::new();
    for (name, most_disks, paper) in RIGS {
        let mut design = Vec::new();
        for disks in 1..=most_disks {
            for kib in [16, 32, 64, 96, 128] {
                design.extend([0, 255].map(|fence| (disks, kib << 10, fence)));
            }
        }
        let errors = slice.run(&design, |&(disks, size_bytes, fence)| {
            let mut rig = rig(name);
            rig.controller.fence = fence;
            let mut experiment = Experiment::new(disks, size_bytes);
            (experiment.seed, experiment.requests) = (slice.seed, 3000);
            let measured_ms =
                crate::bus::run(&rig, &experiment).expect("the design is valid").read_ms;
            let (hardware, sizes) = (hardware(&rig, 0..u64::MAX), Sizes::fixed(size_bytes));
            (1e3 * bus::read_duration_s(&hardware, disks as usize, &sizes) / measured_ms - 1.0, 1.0)
        });
        let worst = error_percent(&errors, 1.0);
        let what = format!("{name}, 1 to {most_disks} disks: worst error, %");
        rows.push(Comparison::new(what, worst, Some(paper)).judged("at most 12", worst <= 12.0));
    }
    Table { title: "Bus equations: read duration, 16 to 128 KiB, fence 0 and 255".into(), rows }
}

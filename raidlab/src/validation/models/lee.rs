//! Lee's equation 4.3, over the design set of his section 4.5.

use raidcore::layout::{Geometry, Level};
use raidcore::model::{Alignment, lee};
use raidcore::sched::Policy;

use super::{Slice, Table, judge_errors, rig};
use crate::closed_loop::{Experiment, Load, SizeDistribution};

pub(super) fn table(slice: Slice) -> Table {
    let rigs = ["lightning", "fujitsu", "future-disk"].map(rig);
    let mut design = Vec::new();
    for rig in &rigs {
        for disks in [2, 3, 4, 8, 16] {
            for clients in [1, 2, 4, 8, 16, 32] {
                for kib in [1, 4, 16, 64] {
                    design.extend(
                        (1..=disks).map(|reached| (rig, disks, clients, kib << 10, reached)),
                    );
                }
            }
        }
    }
    let errors = slice.run(&design, |&(rig, disks, clients, chunk_bytes, reached)| {
        let mut load = Load::reads(SizeDistribution::Fixed(reached * chunk_bytes), clients);
        load.alignment = Alignment::Bytes(chunk_bytes);
        let geometry = Geometry::new(Level::Raid0, disks as usize, chunk_bytes);
        let mut experiment = Experiment::new(rig, geometry, load);
        experiment.setup.scheduler = Policy::Fifo;
        let measured = slice.measure(experiment, 3000 / reached).disk_utilization;
        let predicted = lee::utilization(clients as f64, reached as f64 / disks as f64);
        // As in the paper: errors of the logarithm, with equal weight for each size of array.
        ((measured / predicted).ln(), 1.0 / disks as f64)
    });
    let rows = judge_errors(
        &format!("{} design points", errors.len()),
        &errors,
        [Some(9.87), Some(18.63)],
    );
    Table { title: "Lee's model: disk utilisation".into(), rows: rows.into() }
}

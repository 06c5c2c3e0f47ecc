//! The advised chunk against the best that simulation finds.

use raidcore::layout::{Geometry, Level};
use raidcore::sched::Policy;

use super::{Comparison, Slice, Table, rig};
use crate::advice::recommend_chunk;
use crate::closed_loop::SizeDistribution::{Exponential, Fixed, Normal};
use crate::closed_loop::{Experiment, Load};

const CHUNK_POWERS: std::ops::RangeInclusive<u32> = 12..=22;
/// With fewer, chunks that are equally good differ by more than the target allows.
const REQUESTS: u64 = 4000;

pub(super) fn table(slice: Slice) -> Table {
    let rigs = ["amdahl-6380a", "fujitsu", "cheetah-ultra1", "sata-7200"].map(rig);
    let mut design = Vec::new();
    for rig in &rigs {
        for sizes in [Exponential(16 << 10), Fixed(256 << 10), Normal(400 << 10), Fixed(1 << 20)] {
            for clients in [1, 2, 4, 16] {
                let arrays = [(Level::Raid0, Policy::Fifo), (Level::Raid5, Policy::Auto)];
                design.extend(arrays.map(|(level, scheduler)| {
                    let geometry = Geometry::new(level, 8, 64 << 10);
                    let mut experiment =
                        Experiment::new(rig, geometry, Load::reads(sizes, clients));
                    experiment.setup.scheduler = scheduler;
                    experiment
                }));
            }
        }
    }
    let shares = slice.run(&design, |case| {
        let rate = |chunk_bytes| {
            let mut experiment = case.clone();
            experiment.setup.geometry.chunk_bytes = chunk_bytes;
            slice.measure(experiment, REQUESTS).bytes_per_s
        };
        let advised = recommend_chunk(&case.rig, &case.setup, &case.load.workload());
        let advised = rate(advised.expect("the model covers the design"));
        100.0 * advised / CHUNK_POWERS.map(|power| rate(1 << power)).fold(advised, f64::max)
    });
    let (count, worst) = (shares.len(), shares.iter().copied().fold(100.0, f64::min));
    let rows = vec![
        Comparison::new(
            format!("{count} loads: mean, %"),
            shares.iter().sum::<f64>() / count as f64,
            None,
        ),
        Comparison::new(format!("{count} loads: worst, %"), worst, Some(95.0))
            .judged("at least 95", worst >= 95.0),
    ];
    Table { title: "The advised chunk: share of the best power of two's throughput".into(), rows }
}

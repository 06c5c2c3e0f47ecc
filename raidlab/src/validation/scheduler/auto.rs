//! `auto` against the fixed schedulers: random reads from RAID 0 on four Cheetahs.

use emudisk::rig::Rig;
use raidcore::layout::{Geometry, Level};
use raidcore::sched::Policy;

use super::{gain_percent, rig};
use crate::closed_loop::{Experiment, Load, SizeDistribution};
use crate::validation::{Comparison, Table};

const CHUNK_KIB: u64 = 128;
pub(super) const SIZES_KIB: [u64; 9] = [4, 8, 16, 32, 64, 128, 256, 512, 1024];
const DEPTHS: [usize; 7] = [1, 2, 4, 8, 16, 32, 64];
const REQUESTS: u64 = 2000;

pub(super) fn tables(sizes_kib: &[u64], seed: u64) -> Vec<Table> {
    let rig = rig("cheetah-ultra1");
    let (mut rows, mut saturated) = (Vec::new(), Vec::new());
    for &size_kib in sizes_kib {
        let mut least = f64::MAX;
        for depth in DEPTHS {
            let rates = Policy::ALL.map(|policy| bytes_per_s(&rig, policy, size_kib, depth, seed));
            let [auto, fifo, sorted, pipeline] = rates;
            least = least.min(gain_percent(auto, fifo.max(sorted).max(pipeline)));
            if (size_kib, depth) == (CHUNK_KIB, 32) {
                saturated = saturated_rows(&rig, rates);
            }
        }
        let what = format!("{size_kib} KiB: least gain over the best fixed scheduler, %");
        rows.push(Comparison::new(what, least, None).judged("at least -2", least >= -2.0));
    }
    let title = |load| format!("Scheduler auto, RAID 0 on 4 of cheetah-ultra1: {load}");
    vec![
        Table { title: title("128 KiB at depth 32"), rows: saturated },
        Table { title: title("depths 1 to 64"), rows },
    ]
}

fn saturated_rows(rig: &Rig, rates: [f64; 4]) -> Vec<Comparison> {
    let [auto, fifo, ..] = rates;
    let rate = |(policy, rate)| Comparison::new(format!("{policy}: MiB/s"), rate / 1048576.0, None);
    let (speed_up, of_bus) = (auto / fifo, 100.0 * auto / rig.bus.bytes_per_s());
    let verdicts = [
        Comparison::new("auto over fifo", speed_up, None).judged("at least 1.25", speed_up >= 1.25),
        Comparison::new("auto, % of the bus's rate", of_bus, None)
            .judged("at least 90", of_bus >= 90.0),
    ];
    Policy::ALL.into_iter().zip(rates).map(rate).chain(verdicts).collect()
}

fn bytes_per_s(rig: &Rig, policy: Policy, size_kib: u64, depth: usize, seed: u64) -> f64 {
    let geometry = Geometry::new(Level::Raid0, 4, CHUNK_KIB << 10);
    let load = Load::reads(SizeDistribution::Fixed(size_kib << 10), depth);
    let mut experiment =
        Experiment { seed, requests: REQUESTS, ..Experiment::new(rig, geometry, load) };
    experiment.setup.scheduler = policy;
    experiment.run().expect("the experiment is valid").bytes_per_s
}

//! Chen and Patterson's coefficients, derived again by their method on 16 Amdahl 6380As.

use raidcore::SECTOR_BYTES;
use raidcore::layout::{Geometry, Level};
use raidcore::sched::Policy;

use super::{Comparison, Slice, Table, rig};
use crate::advice::hardware;
use crate::closed_loop::{Experiment, Load, SizeDistribution};

const CONCURRENCIES: [usize; 9] = [1, 2, 3, 4, 6, 8, 12, 16, 20];

/// By size distribution. Small requests get the paper's 5,000, since their curves are nearly flat
/// where they cross 95%. Large ones reach many disks each, and need fewer.
const REQUESTS: [u64; 4] = [5000, 5000, 500, 500];

const NORM_400K: usize = 2;

/// Up to a cylinder. Throughput is flat below the first.
const CHUNKS_KIB: [u64; 14] = [2, 5, 10, 15, 20, 30, 40, 60, 80, 110, 150, 210, 300, 450];

/// For Z the paper takes fewer clients where requests are large, and does not say how many.
const BUSIEST: [usize; 4] = [20, 20, 8, 4];

/// One workload's throughput by chunk, as shares of its best.
struct Curve {
    sizes: usize,
    clients: usize,
    shares: Vec<f64>,
}

impl Curve {
    /// Between the measured chunks, on a logarithmic scale.
    fn at(&self, kib: f64) -> f64 {
        let above = CHUNKS_KIB
            .partition_point(|&chunk| (chunk as f64) < kib)
            .clamp(1, CHUNKS_KIB.len() - 1);
        let (low, high) = (CHUNKS_KIB[above - 1] as f64, CHUNKS_KIB[above] as f64);
        let along = ((kib / low).ln() / (high / low).ln()).clamp(0.0, 1.0);
        self.shares[above - 1] + along * (self.shares[above] - self.shares[above - 1])
    }
}

pub(super) fn table(seed: u64) -> Table {
    let workloads =
        CONCURRENCIES.iter().flat_map(|&clients| (0..4).map(move |sizes| (sizes, clients)));
    let curves = measure(seed, &workloads.collect::<Vec<_>>());
    let positioning_kib =
        hardware(&rig("amdahl-6380a"), 0..u64::MAX).drive.positioning_bytes() / 1024.0;

    // The least slope that gives every workload 95% of its best or, failing that, the most.
    let on_line = |slope: f64| {
        let kib =
            |clients| slope * positioning_kib * (clients - 1) as f64 + SECTOR_BYTES as f64 / 1024.0;
        let crowded = curves.iter().filter(|curve| curve.clients > 1);
        crowded.map(|curve| curve.at(kib(curve.clients))).fold(0.95, f64::min)
    };
    let (slope, _) = first_best((1..=200).map(|step| f64::from(step) / 200.0), on_line);

    let (any_kib, any_share) = compromise(&curves, |curve| curve.clients <= BUSIEST[curve.sizes]);
    let (norm400k_kib, norm400k_share) = compromise(&curves, |curve| curve.sizes == NORM_400K);
    let zero_knowledge = any_kib / positioning_kib;
    let rows = vec![
        Comparison::new("S, the concurrency-slope coefficient", slope, Some(0.24))
            .judged("0.20 to 0.28", (0.20..=0.28).contains(&slope)),
        Comparison::new("Z, the zero-knowledge coefficient", zero_knowledge, Some(0.72))
            .judged("0.6 to 0.8", (0.6..=0.8).contains(&zero_knowledge)),
        Comparison::new("share of the best that Z guarantees, %", 100.0 * any_share, Some(80.0)),
        Comparison::new("best compromise for norm400k, KiB", norm400k_kib, Some(40.0)),
        Comparison::new(
            "share of the best that it guarantees, %",
            100.0 * norm400k_share,
            Some(74.0),
        ),
    ];
    Table { title: "Chen and Patterson's coefficients on amdahl-6380a".into(), rows }
}

/// The chunk in KiB whose worst workload fares best, and the share of the best that it keeps.
fn compromise(curves: &[Curve], is_considered: impl Fn(&Curve) -> bool) -> (f64, f64) {
    let considered = || curves.iter().filter(|curve| is_considered(curve));
    let guaranteed = |kib| considered().map(|curve| curve.at(kib)).fold(1.0, f64::min);
    first_best((2..=450).map(f64::from), guaranteed)
}

fn measure(seed: u64, workloads: &[(usize, usize)]) -> Vec<Curve> {
    let (rig, slice) = (rig("amdahl-6380a"), Slice { seed, cases: usize::MAX });
    slice.run(workloads, |&(sizes, clients)| {
        let rates = CHUNKS_KIB.map(|kib| {
            let load = Load::reads(SizeDistribution::CHEN[sizes], clients);
            let mut experiment =
                Experiment::new(&rig, Geometry::new(Level::Raid0, 16, kib << 10), load);
            experiment.setup.scheduler = Policy::Fifo;
            slice.measure(experiment, REQUESTS[sizes]).bytes_per_s
        });
        let best = rates.into_iter().fold(0.0, f64::max);
        Curve { sizes, clients, shares: rates.map(|rate| rate / best).into() }
    })
}

/// The first of `choices` with the highest `score`, and that score.
fn first_best(choices: impl Iterator<Item = f64>, score: impl Fn(f64) -> f64) -> (f64, f64) {
    let scored = choices.map(|choice| (choice, score(choice)));
    scored.fold((f64::NAN, 0.0), |best, next| if next.1 > best.1 { next } else { best })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn norm400k_has_the_papers_compromise() {
        let curves = measure(1, &[(NORM_400K, 1), (NORM_400K, 20)]);
        let (kib, share) = compromise(&curves, |_| true);
        assert!((32.0..=50.0).contains(&kib) && (0.7..0.8).contains(&share), "{kib} KiB, {share}");
    }
}

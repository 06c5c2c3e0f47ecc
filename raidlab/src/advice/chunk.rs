//! Choosing the chunk.

use emudisk::rig::Rig;
use raidcore::layout::Geometry;
use raidcore::model::{Hardware, Model, Prediction, Setup, Workload, chen};

use super::{Trial, hardware_under};
use crate::parallel;

/// The chunks that are considered: the powers of two from 4 KiB to 16 MiB.
const CHUNK_POWERS: std::ops::RangeInclusive<u32> = 12..=24;

/// The model cannot tell chunks apart that are this close to the best.
const AS_GOOD: f64 = 0.99;
/// Nor can a short simulation.
const AS_GOOD_SIMULATED: f64 = 0.98;

/// Among equals on flash, where Chen and Patterson's rule has nothing to go by.
const FLASH_CHUNK_BYTES: f64 = 65_536.0;

/// One chunk, and what to expect of it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Candidate {
    /// The chunk.
    pub chunk_bytes: u64,
    /// One for each workload.
    pub predictions: Vec<Prediction>,
    /// For each workload, its throughput as a share of the best chunk's.
    pub shares: Vec<f64>,
}

impl Candidate {
    /// The share of the best throughput that every workload is sure of.
    pub fn guaranteed_share(&self) -> f64 {
        self.shares.iter().copied().fold(1.0, f64::min)
    }
}

/// The chunks compared, for one workload or for several that might be the real one.
#[derive(Clone, Debug)]
pub struct ChunkComparison {
    candidates: Vec<Candidate>,
    recommended: usize,
}

impl ChunkComparison {
    /// Recommends by Chen and Patterson's criterion: the chunk whose worst workload fares best.
    /// The workloads must share a span. `None` if the model covers no chunk.
    pub fn new(rig: &Rig, setup: &Setup, workloads: &[Workload]) -> Option<Self> {
        rig.require_platters().ok()?;
        let hardware = hardware_under(rig, setup, workloads.first()?);
        let candidate = |power: u32| candidate(&hardware, setup, workloads, 1 << power);
        let compromise_bytes = chen::chunk_bytes(&hardware.drive, None);
        Self::of(CHUNK_POWERS.filter_map(candidate).collect(), AS_GOOD, compromise_bytes)
    }

    /// The same by simulation. `None` if no chunk makes an array.
    pub fn simulated(rig: &Rig, setup: &Setup, trials: &[Trial]) -> Option<Self> {
        // Once requests go twice round the disks, a smaller chunk only takes longer to simulate.
        let largest_bytes = trials.iter().map(Trial::mean_bytes).fold(0.0, f64::max) as u64;
        let least_bytes = (largest_bytes / 2 / setup.geometry.members as u64).min(1 << 20);
        let chunks = CHUNK_POWERS.map(|power| 1 << power);
        let chunks: Vec<u64> = chunks.filter(|&bytes| bytes >= least_bytes).collect();
        let candidates = parallel::map(&chunks, |&chunk_bytes| {
            let mut setup = setup.clone();
            setup.geometry.chunk_bytes = chunk_bytes;
            let predictions = trials.iter().map(|trial| trial.simulate(rig, &setup));
            Some(Candidate {
                chunk_bytes,
                predictions: predictions.collect::<Option<_>>()?,
                shares: Vec::new(),
            })
        });
        let drive = || super::hardware(rig, 0..setup.member_bytes).drive;
        let compromise_bytes =
            if rig.has_platters() { chen::chunk_bytes(&drive(), None) } else { FLASH_CHUNK_BYTES };
        Self::of(candidates.into_iter().flatten().collect(), AS_GOOD_SIMULATED, compromise_bytes)
    }

    fn of(mut candidates: Vec<Candidate>, as_good: f64, compromise_bytes: f64) -> Option<Self> {
        for workload in 0..candidates.first()?.predictions.len() {
            let rate = |candidate: &Candidate| candidate.predictions[workload].bytes_per_s;
            let best = candidates.iter().map(rate).fold(0.0, f64::max);
            candidates
                .iter_mut()
                .for_each(|candidate| candidate.shares.push(rate(candidate) / best));
        }
        // Of equals, the one nearest the compromise loses least if the workload changes.
        let distance =
            |i: &usize| (candidates[*i].chunk_bytes as f64 / compromise_bytes).ln().abs();
        let best = candidates.iter().map(Candidate::guaranteed_share).fold(0.0, f64::max);
        let good =
            (0..candidates.len()).filter(|&i| candidates[i].guaranteed_share() >= as_good * best);
        let recommended = good.min_by(|a, b| distance(a).total_cmp(&distance(b)))?;
        Some(Self { candidates, recommended })
    }

    /// Every chunk, smallest first.
    pub fn candidates(&self) -> &[Candidate] {
        &self.candidates
    }

    /// The one to take.
    pub fn recommended(&self) -> &Candidate {
        &self.candidates[self.recommended]
    }
}

fn candidate(
    hardware: &Hardware,
    setup: &Setup,
    workloads: &[Workload],
    chunk_bytes: u64,
) -> Option<Candidate> {
    let mut setup = setup.clone();
    setup.geometry = Geometry { chunk_bytes, ..setup.geometry };
    let predict = |workload| Model::Combined.predict(hardware, &setup, workload);
    let predictions = workloads.iter().map(predict).collect::<Option<_>>()?;
    Some(Candidate { chunk_bytes, predictions, shares: Vec::new() })
}

//! Simulation in the place of the model, for the loads that it does not cover.

use emudisk::rig::Rig;
use raidcore::model::{Prediction, Setup, Workload};

use crate::closed_loop::{Excerpt, Experiment, Load, SizeDistribution};
use crate::modelled::hardware_under;

/// A trial measures about this many accesses of a chunk, within these numbers of requests.
const PIECES: f64 = 20_000.0;
const REQUESTS: (u64, u64) = (200, 2000);

/// A load that can be simulated on any array.
#[derive(Clone, Debug)]
pub struct Trial {
    load: Load,
    excerpt: Option<Excerpt>,
}

impl Trial {
    /// Requests that are drawn as `load` says.
    pub fn of_load(load: Load) -> Self {
        Self { load, excerpt: None }
    }

    /// A trace's requests, which `workload` describes, from as many clients as that has.
    pub fn of_trace(excerpt: &Excerpt, workload: &Workload) -> Self {
        let sizes = SizeDistribution::Fixed(workload.mean_bytes() as u64);
        let mut load = Load::reads(sizes, workload.concurrency as usize);
        (load.read_share, load.sequential_share) = (workload.read_share, workload.sequential_share);
        Self { load, excerpt: Some(excerpt.clone()) }
    }

    pub(super) fn mean_bytes(&self) -> f64 {
        self.load.sizes.sizes().mean_bytes()
    }

    /// The steady state on this array. `None` if the array cannot be made.
    pub fn simulate(&self, rig: &Rig, setup: &Setup) -> Option<Prediction> {
        let workload = self.load.workload();
        let pieces = 1.0 + workload.mean_bytes() / setup.geometry.chunk_bytes as f64;
        let mut experiment = Experiment::new(rig, setup.geometry, self.load.clone());
        experiment.setup = setup.clone();
        experiment.cache_turns = 2;
        experiment.excerpt.clone_from(&self.excerpt);
        experiment.requests = ((PIECES / pieces) as u64).clamp(REQUESTS.0, REQUESTS.1);
        let outcome = experiment.run().ok()?;
        let media_bytes_per_s = hardware_under(rig, setup, &workload).drive.bytes_per_s();
        let transferring = match rig.has_platters() {
            true => outcome.bytes_per_s / setup.geometry.members as f64 / media_bytes_per_s,
            false => outcome.disk_utilization,
        };
        let mut found = Prediction::of_utilizations(
            outcome.disk_utilization,
            transferring,
            outcome.bus_utilization,
        );
        (found.requests_per_s, found.bytes_per_s) = (outcome.requests_per_s, outcome.bytes_per_s);
        found.latency_s = outcome.latency_s;
        (found.read_latency_s, found.write_latency_s) =
            (outcome.read_latency_s, outcome.write_latency_s);
        Some(found)
    }
}

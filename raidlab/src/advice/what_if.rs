//! What a trace would meet on other arrays.

use std::time::Duration;

use emudisk::rig::Rig;
use raidcore::Role;
use raidcore::array::{Consistency, Task};
use raidcore::layout::{Geometry, Layout};
use raidcore::model::Setup;

use super::Trial;
use crate::closed_loop::Excerpt;
use crate::latency::Spread;
use crate::modelled::hardware;
use crate::parallel;
use crate::replay::{Detail, Options, replay};
use crate::simulated::{Circumstances, SimulatedArray};

/// A rebuild is simulated on members of this size, and scaled up.
const REBUILT_BYTES: u64 = 1 << 30;

/// One array under a trace.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct WhatIf {
    /// The name of its disks' rig.
    pub rig: String,
    /// Its shape.
    pub geometry: Geometry,
    /// The throughput of the trace's requests from clients that never pause.
    pub bytes_per_s: f64,
    /// Of reads and writes, at the trace's own pace.
    pub latency: Spread,
    /// The same of flushes, if there are any.
    pub flush_latency: Option<Spread>,
    /// Whether it falls ever further behind that pace.
    pub is_overloaded: bool,
    /// What it can store.
    pub capacity_bytes: u64,
    /// How many members it can lose, whichever they are.
    pub failures_tolerated: usize,
    /// How long it takes to fill a new member while it has no clients.
    pub rebuild: Option<Duration>,
}

impl WhatIf {
    /// Simulates `trial`, whose requests are those of `excerpt`, on each array that can be made.
    pub fn compare(arrays: &[(Rig, Setup)], trial: &Trial, excerpt: &Excerpt) -> Vec<Self> {
        let rows = parallel::map(arrays, |(rig, setup)| Self::of(rig, setup, trial, excerpt));
        rows.into_iter().flatten().collect()
    }

    fn of(rig: &Rig, setup: &Setup, trial: &Trial, excerpt: &Excerpt) -> Option<Self> {
        let geometry = setup.geometry;
        let options = Options {
            array: Some(geometry),
            scheduler: setup.scheduler,
            consistency: setup.consistency,
            missing: setup.missing.clone(),
            member_bytes: Some(setup.member_bytes),
            fold: true,
            detail: Detail::Summary,
            ..Options::default()
        };
        let paced = replay(rig, &options, excerpt.records().iter().copied().map(Ok)).ok()?;
        // Neighbours are the worst to lose together.
        let survives = |&lost: &usize| geometry.survives(|role| role.0 >= lost);
        let failures_tolerated = (1..geometry.members).take_while(survives).count();
        Some(Self {
            rig: rig.name.clone(),
            geometry,
            bytes_per_s: trial.simulate(rig, setup)?.bytes_per_s,
            latency: paced.latencies.transfers().spread()?,
            flush_latency: paced.latencies.flushes.spread(),
            is_overloaded: paced.overload().is_some(),
            capacity_bytes: Layout::new(geometry, setup.member_bytes).ok()?.size_bytes(),
            failures_tolerated,
            rebuild: (failures_tolerated > 0).then(|| rebuild_time(rig, setup)).flatten(),
        })
    }
}

fn rebuild_time(rig: &Rig, setup: &Setup) -> Option<Duration> {
    let mut small = setup.clone();
    (small.member_bytes, small.missing) = (REBUILT_BYTES, vec![Role(0)]);
    if small.consistency != Consistency::Journal {
        small.consistency = Consistency::Bitmap;
    }
    let rebuilding = Circumstances { task: Some(Task::Rebuild), ..Circumstances::default() };
    let simulated = SimulatedArray::holding(rig, &small, &rebuilding).ok()?;
    let runtime = simulated.simulation.runtime();
    let began = runtime.now();
    simulated.simulation.block_on(simulated.array.settled());
    let at_the_edge =
        (runtime.now() - began).mul_f64(setup.member_bytes as f64 / REBUILT_BYTES as f64);
    // Inner tracks are slower than the outer ones that were simulated.
    let platters = rig.kinds().iter().filter(|kind| kind.has_platters());
    let media_s = platters.map(|kind| {
        setup.member_bytes as f64 / hardware(kind, 0..setup.member_bytes).drive.bytes_per_s()
    });
    Some(media_s.map(Duration::from_secs_f64).fold(at_the_edge, Duration::max))
}

//! The twin against a simulated array that it knows only by its requests.
//!
//! Both run on the same rig, so this tests the replay of the clients, and not the rig.

use std::cell::RefCell;
use std::num::NonZeroU64;
use std::time::Duration;

use raidcore::Role;
use raidcore::array::Consistency;
use raidcore::layout::{Geometry, Level};
use raidcore::model::Setup;

use super::{Comparison, Slice, Table, rig};
use crate::closed_loop::SizeDistribution::{Exponential, Fixed};
use crate::closed_loop::clients::{self, Window};
use crate::closed_loop::{Load, Request};
use crate::latency::{ByOp, Latencies, Spread};
use crate::simulated::{Caches, Circumstances, SimulatedArray};
use crate::twin::{Action, Listener, Log, Twin};

/// With their flushes, they fit in one report.
const REQUESTS: usize = 2000;
/// The twin cannot know where the platters stand, so the array starts at each of these moments.
const STARTS_MICROS: [u64; 3] = [2718, 1414, 5772];

pub(super) fn table(slice: Slice) -> Table {
    let small = Load::writes(Fixed(4096), 1);
    let loads = [
        Load::reads(Exponential(16 << 10), 16),
        Load { sequential_share: 1.0, ..Load::reads(Fixed(256 << 10), 2) },
        Load { read_share: 0.7, span: 0.0..0.05, ..Load::reads(Fixed(16 << 10), 8) },
        Load { flush_every: NonZeroU64::new(1), ..small.clone() },
        Load { flush_every: NonZeroU64::new(8), read_share: 0.5, concurrency: 4, ..small },
    ];
    let mut design = Vec::new();
    for name in ["cheetah-ultra1", "sata-7200"] {
        for consistency in [Consistency::Journal, Consistency::Bitmap] {
            for missing in [vec![], vec![Role(1)]] {
                let mut setup = Setup::new(Geometry::new(Level::Raid5, 4, 64 << 10), 2 << 30);
                (setup.consistency, setup.missing) = (consistency, missing);
                design.extend(loads.iter().map(|load| (name, setup.clone(), load.clone())));
            }
        }
    }
    let cases = slice.run(&design, |(name, setup, load)| compare(name, setup, load, slice.seed));
    let rows = |what: &str, figure: fn(&Spread) -> f64, most: f64| {
        let percent = |of: &Spread, from: &Spread| 100.0 * (figure(of) / figure(from) - 1.0).abs();
        // Where a few stalls decide a figure, the array does not even repeat its own.
        let is_repeatable = |[real, others @ .., _]: &&Runs| {
            others.iter().all(|other| percent(other, real) <= most / 2.0)
        };
        let (repeatable, others): (Vec<_>, Vec<_>) =
            cases.iter().flatten().partition(is_repeatable);
        let row = |runs: Vec<&Runs>, how: &str| {
            let errors = runs.iter().map(|[real, .., twin]| percent(twin, real));
            let what = format!("{} {what} that {how} from run to run: worst error, %", runs.len());
            Comparison::new(what, errors.fold(0.0, f64::max), None)
        };
        let judged = row(repeatable, "hold");
        let is_met = judged.ours <= most;
        let unsteady = row(others, &format!("vary by over {}%", most / 2.0));
        [judged.judged(format!("at most {most}"), is_met), unsteady]
    };
    let means = rows("means", |spread| spread.mean_ms, 10.0);
    let rows = [means, rows("99th percentiles", |spread| spread.p99_ms, 25.0)].concat();
    Table {
        title: "The twin: latencies of reads, writes and flushes that take over 1 ms".into(),
        rows,
    }
}

/// The array's figures from each start, and then the twin's for the first.
type Runs = [Spread; STARTS_MICROS.len() + 1];

/// The runs of each kind of request that takes time.
fn compare(name: &str, setup: &Setup, load: &Load, seed: u64) -> Vec<Runs> {
    let (rig, warm) = (rig(name), Circumstances { caches: Caches::Warm, ..Default::default() });
    let [(log, first), (_, second), (_, third)] = STARTS_MICROS.map(|micros| {
        let real = SimulatedArray::holding(&rig, setup, &warm).expect("the design is valid");
        real.simulation.block_on(real.simulation.runtime().sleep(Duration::from_micros(micros)));
        observe(&real, setup, load, seed)
    });
    let mut twin = Twin::new(&rig, setup, &warm).expect("the design is valid");
    let caches_writes = setup.consistency == Consistency::Journal;
    let report = Listener::new(caches_writes).report(&log, Duration::MAX);
    let runs = [first, second, third, twin.follow(report, || true).latencies];
    let kinds: [fn(&ByOp) -> &Latencies; 3] = [|it| &it.reads, |it| &it.writes, |it| &it.flushes];
    let spreads =
        kinds.map(|kind| runs.each_ref().map(|run| kind(run).spread().unwrap_or_default()));
    spreads.into_iter().filter(|[real, .., twin]| real.mean_ms.max(twin.mean_ms) > 1.0).collect()
}

fn observe(real: &SimulatedArray, setup: &Setup, load: &Load, seed: u64) -> (Log, ByOp) {
    let (runtime, client) = (real.simulation.runtime(), real.client());
    let (log, observed) = (RefCell::new(Log::default()), RefCell::new(ByOp::default()));
    let issue = async |Request { op, offset, len }| {
        let (action, began) = (Action::Traced(op), runtime.now());
        let ticket = log.borrow_mut().arrived(began, 0, action, offset, len as u32);
        client.perform(op, offset, len as u64).await?;
        log.borrow_mut().answered(runtime.now(), ticket);
        observed.borrow_mut().record(op, runtime.now() - began);
        Ok::<_, raidcore::array::IoError>(())
    };
    let requests =
        load.with_flushes(load.requests(setup.geometry, client.size_bytes(), seed).take(REQUESTS));
    let window = Window { warm_up: 1, requests: u64::MAX, duration: Duration::ZERO };
    let run = clients::run(&runtime, load.concurrency, window, requests, issue, || ());
    real.simulation.block_on(run).expect("no disk fails");
    (log.take(), observed.take())
}

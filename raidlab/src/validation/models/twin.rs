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
use crate::latency::{ByOp, Spread};
use crate::simulated::{Caches, Circumstances, SimulatedArray};
use crate::twin::{Action, Listener, Log, Twin};

/// With their flushes, they fit in one report.
const REQUESTS: usize = 2000;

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
    let pairs = slice.run(&design, |(name, setup, load)| compare(name, setup, load, slice.seed));
    let row = |what: &str, figure: fn(&Spread) -> f64, most: f64| {
        let errors =
            pairs.iter().flatten().map(|[real, twin]| (figure(twin) / figure(real) - 1.0).abs());
        let worst = 100.0 * errors.fold(0.0, f64::max);
        Comparison::new(format!("{} loads: worst error of {what}, %", pairs.len()), worst, None)
            .judged(format!("at most {most}"), worst <= most)
    };
    let rows = vec![
        row("a mean", |spread| spread.mean_ms, 10.0),
        row("a 99th percentile", |spread| spread.p99_ms, 25.0),
    ];
    Table {
        title: "The twin: latencies of reads, writes and flushes that take over 1 ms".into(),
        rows,
    }
}

/// For each kind of request that takes time, the array's figures and the twin's.
fn compare(name: &str, setup: &Setup, load: &Load, seed: u64) -> Vec<[Spread; 2]> {
    let rig = rig(name);
    let warm = Circumstances { caches: Caches::Warm, ..Circumstances::default() };
    let real = SimulatedArray::holding(&rig, setup, &warm).expect("the design is valid");
    let (runtime, client) = (real.simulation.runtime(), real.client());
    // The twin cannot know where the platters stand.
    real.simulation.block_on(runtime.sleep(Duration::from_micros(2718)));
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

    let mut twin = Twin::new(&rig, setup, &warm).expect("the design is valid");
    let report = Listener::new(real.array.caches_writes()).report(&log.borrow(), Duration::MAX);
    let predicted = twin.follow(report, || true).latencies;
    let spreads = |all: &ByOp| [&all.reads, &all.writes, &all.flushes].map(|kind| kind.spread());
    let pairs = spreads(&observed.borrow()).into_iter().zip(spreads(&predicted));
    let pairs = pairs.filter_map(|(real, twin)| Some([real?, twin?]));
    pairs.filter(|pair| pair.iter().any(|spread| spread.mean_ms > 1.0)).collect()
}

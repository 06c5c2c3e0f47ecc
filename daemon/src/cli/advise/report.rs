//! What `advise` prints.

use std::fmt;

use emudisk::rig::Rig;
use raidcore::layout::Level;
use raidcore::model::levels::Efficiency;
use raidcore::model::{Bottleneck, Prediction, Setup, chen, lee};
use raidlab::advice::{self, ChunkComparison};
use raidlab::trace::Doubt;
use serde::Serialize;

use super::options::mib;
use super::{Args, Loads};
use crate::cli::output::{self, Table};

#[derive(Serialize)]
pub struct Report {
    rig: String,
    level: Level,
    disks: usize,
    concurrency: Option<usize>,
    request_bytes: Option<u64>,
    trace: Option<Trace>,
    chunk_bytes: u64,
    /// By the rule that takes the concurrency, if that is known.
    chen_bytes: u64,
    chen_zero_knowledge_bytes: u64,
    lee_bytes: Option<u64>,
    /// Of the load that the chunk suits least, if there are several.
    #[serde(flatten)]
    expected: Expected,
    loads: Vec<Expected>,
    chunks: Vec<Chunk>,
    levels: Vec<LevelRow>,
    create: String,
    warnings: Vec<Doubt>,
}

#[derive(Serialize)]
struct Trace {
    requests: u64,
    requests_per_s: Option<f64>,
    read_share: f64,
    sequential_share: f64,
}

#[derive(Clone, Serialize)]
struct Expected {
    load: String,
    mib_per_s: f64,
    requests_per_s: f64,
    latency_ms: f64,
    bottleneck: Bottleneck,
    share_of_best: f64,
}

#[derive(Serialize)]
struct Chunk {
    chunk_bytes: u64,
    mib_per_s: f64,
    share_of_best: f64,
}

#[derive(Serialize)]
struct LevelRow {
    level: u8,
    #[serde(flatten)]
    relative_to_raid0: Efficiency,
    /// The level's own recommendation, if it can be created, and what that gives.
    chunk_bytes: Option<u64>,
    mib_per_s: Option<f64>,
}

impl Expected {
    fn new(load: &str, prediction: &Prediction, share_of_best: f64) -> Self {
        Self {
            load: load.to_owned(),
            mib_per_s: mib(prediction.bytes_per_s),
            requests_per_s: prediction.requests_per_s,
            latency_ms: prediction.latency_s * 1e3,
            bottleneck: prediction.bottleneck,
            share_of_best,
        }
    }
}

impl Report {
    pub(super) fn new(
        args: &Args,
        rig: &Rig,
        setup: &Setup,
        loads: &Loads,
        chunks: &ChunkComparison,
    ) -> Self {
        let (best, disks) = (chunks.recommended(), setup.geometry.members);
        let drive = advice::hardware_under(rig, setup, &loads.workloads[0]).drive;
        let clients = loads.concurrency.map(|clients| clients as f64);
        let optimum = |(clients, bytes)| lee::optimal_chunk_bytes(&drive, disks, clients, bytes);
        let expected =
            |i: usize| Expected::new(&loads.labels[i], &best.predictions[i], best.shares[i]);
        let worst =
            best.shares.iter().position(|&share| share <= best.guaranteed_share()).unwrap_or(0);
        let chunk = |candidate: &advice::Candidate| Chunk {
            chunk_bytes: candidate.chunk_bytes,
            mib_per_s: mib(candidate.predictions[worst].bytes_per_s),
            share_of_best: candidate.guaranteed_share(),
        };
        let trace = loads.trace.as_ref().map(|trace| Trace {
            requests: trace.requests(),
            requests_per_s: trace.requests_per_s(),
            read_share: loads.workloads[0].read_share,
            sequential_share: loads.workloads[0].sequential_share,
        });
        Self {
            rig: rig.name.clone(),
            level: args.level,
            disks,
            concurrency: loads.concurrency,
            request_bytes: loads.request_bytes.map(|bytes| bytes.round() as u64),
            trace,
            chunk_bytes: best.chunk_bytes,
            chen_bytes: chen::chunk_bytes(&drive, clients).round() as u64,
            chen_zero_knowledge_bytes: chen::chunk_bytes(&drive, None).round() as u64,
            lee_bytes: clients
                .zip(loads.request_bytes)
                .map(optimum)
                .map(|bytes| bytes.round() as u64),
            expected: expected(worst),
            loads: (0..loads.labels.len()).map(expected).collect(),
            chunks: chunks.candidates().iter().map(chunk).collect(),
            levels: levels(args, rig, loads, worst),
            create: args.create_line(setup, best.chunk_bytes),
            warnings: loads.warnings.clone(),
        }
    }

    pub fn title(&self) -> String {
        format!("{} on {} disks of {}", self.level, self.disks, self.rig)
    }

    /// The papers' answers, by name.
    pub fn rules(&self) -> Vec<(&'static str, f64)> {
        let lee = self.lee_bytes.map(|bytes| ("Lee", bytes as f64));
        [("Chen", self.chen_bytes as f64)].into_iter().chain(lee).collect()
    }

    fn loads_table(&self) -> Table {
        let mut table =
            Table::new(["LOAD", "MiB/s", "REQUESTS/s", "LATENCY", "OF BEST", "BOTTLENECK"]);
        for expected in &self.loads {
            table.row([
                expected.load.clone(),
                format!("{:.2}", expected.mib_per_s),
                format!("{:.0}", expected.requests_per_s),
                format!("{:.1} ms", expected.latency_ms),
                format!("{:.0}%", 100.0 * expected.share_of_best),
                expected.bottleneck.to_string(),
            ]);
        }
        table
    }

    fn rules_table(&self) -> Table {
        let size = |bytes: Option<u64>, needs: &str| {
            bytes.map_or(format!("- needs {needs}"), output::bytes)
        };
        let known = self.concurrency.map(|_| self.chen_bytes);
        let mut table = Table::new(["RULE", "CHUNK"]);
        table.row([
            "Chen and Patterson, nothing known",
            &output::bytes(self.chen_zero_knowledge_bytes),
        ]);
        table.row(["Chen and Patterson, concurrency known", &size(known, "--concurrency")]);
        table.row(["Lee, concurrency and size known", &size(self.lee_bytes, "both")]);
        table
    }

    fn levels_table(&self) -> Table {
        let mut table = Table::new([
            "LEVEL",
            "SMALL READ",
            "SMALL WRITE",
            "LARGE READ",
            "LARGE WRITE",
            "CAPACITY",
            "CHUNK",
            "MiB/s",
        ]);
        for row in &self.levels {
            let e = row.relative_to_raid0;
            let shares = [e.small_read, e.small_write, e.large_read, e.large_write, e.capacity];
            let cells = [format!("RAID {}", row.level)].into_iter();
            let cells = cells.chain(shares.map(|share| format!("{share:.2}")));
            let rate = row.mib_per_s.map(|rate| format!("{rate:.2}"));
            table.row(cells.chain(row.chunk_bytes.map(output::bytes)).chain(rate));
        }
        table
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}: use a chunk of {}.\n", self.title(), output::bytes(self.chunk_bytes))?;
        if let Some(trace) = &self.trace {
            let sequential = 100.0 * trace.sequential_share;
            writeln!(
                f,
                "The trace has {} requests, {sequential:.0}% of them sequential.",
                trace.requests
            )?;
            if let Some(rate) =
                trace.requests_per_s.filter(|&rate| rate > self.expected.requests_per_s)
            {
                writeln!(f, "They arrive at {rate:.0} a second, more than this array can serve.")?;
            }
        }
        if self.loads.len() > 1 {
            writeln!(f, "The load is not fully known, so this is the best compromise for:")?;
        }
        writeln!(f, "{}\n{}", self.loads_table(), self.rules_table())?;
        writeln!(
            f,
            "Each level's limits as shares of RAID 0, then its result for {}:",
            self.expected.load
        )?;
        writeln!(f, "{}\n{}", self.levels_table(), self.create)
    }
}

/// Every level that these disks can form, with its throughput for one of the loads.
fn levels(args: &Args, rig: &Rig, loads: &Loads, load: usize) -> Vec<LevelRow> {
    let disks = usize::from(args.array.disks);
    let row = |level: Level| {
        let setup = args.setup(rig, level).ok();
        let chunks = setup.and_then(|setup| ChunkComparison::new(rig, &setup, &loads.workloads));
        let best = chunks.as_ref().map(ChunkComparison::recommended);
        LevelRow {
            level: level.into(),
            relative_to_raid0: Efficiency::of(level, disks),
            chunk_bytes: best.map(|best| best.chunk_bytes),
            mib_per_s: best.map(|best| mib(best.predictions[load].bytes_per_s)),
        }
    };
    let mut rows: Vec<_> =
        Level::ALL.into_iter().filter(|level| disks >= level.min_members()).map(row).collect();
    if disks >= Level::Raid4.min_members() {
        let relative_to_raid0 = Efficiency::of_raid3(disks);
        rows.push(LevelRow { level: 3, relative_to_raid0, chunk_bytes: None, mib_per_s: None });
    }
    rows.sort_by_key(|row| row.level);
    rows
}

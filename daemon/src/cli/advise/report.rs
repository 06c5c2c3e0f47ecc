//! What `advise` prints.

use std::fmt;

use emudisk::rig::Rig;
use raidcore::layout::Level;
use raidcore::model::levels::Efficiency;
use raidcore::model::{Bottleneck, Model, Prediction, Setup, chen, lee};
use raidlab::advice::{self, ChunkComparison};
use raidlab::trace::Doubt;
use serde::Serialize;

use super::options::mib;
use super::plan::Plan;
use super::what_if::{self, Alternative};
use super::{Comparison, Loads};
use crate::cli::output::{self, Table};

#[derive(Serialize)]
pub(crate) struct Report {
    rig: String,
    level: Level,
    disks: usize,
    concurrency: Option<usize>,
    request_bytes: Option<u64>,
    trace: Option<Trace>,
    chunk_bytes: u64,
    model_in_range: bool,
    /// Whether the figures come from the simulator, and not from the model.
    simulated: bool,
    /// Whether the papers' rules apply.
    #[serde(skip)]
    has_platters: bool,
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
    what_if: Vec<Alternative>,
    create: String,
    /// The command that gives the running array that chunk, if it has another.
    reshape: Option<String>,
    warnings: Vec<Doubt>,
}

#[derive(Serialize)]
struct Trace {
    requests: u64,
    /// How many of the first were simulated.
    simulated_requests: u64,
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
        plan: &Plan,
        rig: &Rig,
        setup: &Setup,
        loads: &Loads,
        comparison: &Comparison,
    ) -> anyhow::Result<Self> {
        let chunks = &comparison.chunks;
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
            requests: trace.summary.requests(),
            simulated_requests: trace.excerpt.transfers(),
            requests_per_s: trace.summary.requests_per_s(),
            read_share: loads.workloads[0].read_share,
            sequential_share: loads.workloads[0].sequential_share,
        });
        let simulated_chunk_bytes = comparison.is_simulated.then_some(best.chunk_bytes);
        Ok(Self {
            model_in_range: comparison.is_model_in_range,
            simulated: comparison.is_simulated,
            has_platters: rig.require_platters().is_ok(),
            what_if: what_if::alternatives(plan, rig, loads, worst, best.chunk_bytes)?,
            rig: rig.name.clone(),
            level: plan.level,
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
            levels: levels(plan, rig, loads, worst, simulated_chunk_bytes),
            create: plan.create_line(setup, best.chunk_bytes),
            reshape: plan.reshape_line(best.chunk_bytes),
            warnings: loads.trace.iter().flat_map(|trace| trace.warnings.clone()).collect(),
        })
    }

    pub(crate) fn title(&self) -> String {
        format!("{} on {} disks of {}", self.level, self.disks, self.rig)
    }

    /// The papers' answers, by name.
    pub(crate) fn rules(&self) -> Vec<(&'static str, f64)> {
        let lee = self.lee_bytes.map(|bytes| ("Lee", bytes as f64));
        [("Chen", self.chen_bytes as f64)]
            .into_iter()
            .chain(lee)
            .filter(|_| self.has_platters)
            .collect()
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
        writeln!(f, "{}", self.loads_table())?;
        match &self.trace {
            Some(trace) => writeln!(
                f,
                "These figures come from simulating its first {}.\n",
                trace.simulated_requests
            )?,
            None if self.simulated => writeln!(
                f,
                "The model was not validated on such a load, so these figures are simulated.\n"
            )?,
            None => {}
        }
        if self.has_platters {
            writeln!(f, "{}", self.rules_table())?;
        }
        if !self.what_if.is_empty() {
            return writeln!(
                f,
                "{}\n{}",
                what_if::text(&self.what_if, &self.expected.load),
                self.reshape.as_ref().unwrap_or(&self.create)
            );
        }
        writeln!(
            f,
            "Each level's limits as shares of RAID 0, then its result for {}:",
            self.expected.load
        )?;
        writeln!(f, "{}\n{}", self.levels_table(), self.create)
    }
}

/// Every level that these disks can form, with its throughput for one of the loads. Where that has
/// to be simulated, all are tried with the one chunk.
fn levels(
    plan: &Plan,
    rig: &Rig,
    loads: &Loads,
    load: usize,
    simulated_chunk_bytes: Option<u64>,
) -> Vec<LevelRow> {
    let disks = usize::from(plan.array.disks);
    let best = |mut setup: Setup| {
        let modelled = || ChunkComparison::new(rig, &setup, &loads.workloads);
        let chunk_bytes =
            simulated_chunk_bytes.or_else(|| Some(modelled()?.recommended().chunk_bytes))?;
        setup.geometry.chunk_bytes = chunk_bytes;
        let workload = &loads.workloads[load];
        let is_modelled = simulated_chunk_bytes.is_none()
            && advice::is_in_range(Model::Combined, rig, &setup, workload);
        let expected = match is_modelled {
            true => advice::predict(Model::Combined, rig, &setup, workload),
            false => loads.trials[load].simulate(rig, &setup),
        };
        Some((chunk_bytes, mib(expected?.bytes_per_s)))
    };
    let row = |level: Level| {
        let (chunk_bytes, mib_per_s) =
            plan.setup(rig, level, plan.array.disks).ok().and_then(best).unzip();
        LevelRow {
            level: level.into(),
            relative_to_raid0: Efficiency::of(level, disks),
            chunk_bytes,
            mib_per_s,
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

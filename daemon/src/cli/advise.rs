//! `raidd advise`.

pub(super) mod options;
mod plan;
mod report;
pub(super) mod trace;
mod what_if;

use std::io::Cursor;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, ensure};
use emudisk::rig::Rig;
use raidcore::model::{Model, Setup, Workload};
use raidlab::advice::{self, ChunkComparison, TraceSummary, Trial};
use raidlab::closed_loop::{Excerpt, SizeDistribution};
use raidlab::trace::{Doubt, Known, Reader, TraceError};

use self::options::{CONCURRENCY_MAX, LoadOptions};
use self::plan::PlanOptions;
use self::report::Report;
use self::trace::TraceOptions;
use super::output;
use super::record::{self, Recorder};
use crate::control::Client;
use crate::control::protocol::{Command, Conditions};

/// The options that a recorded load takes the place of.
const DESCRIBED_LOAD: [&str; 5] = ["size", "op", "reads", "sequential", "align"];
const WATCH_TIME: Duration = Duration::from_secs(4);

/// Recommend a chunk size, and say what to expect of it
///
/// What is not known about the load may be left out. The advice is then the chunk that does best
/// for the worst of a range of loads. Plain random loads on hard drives go to the model, and all
/// others to the simulator. A trace, or the load of a running array, is also tried on other levels,
/// numbers of disks and rigs.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  raidd advise --rig sata-7200 --disks 8 --level 5 --concurrency 4 --size 256K
  raidd advise --rig my-disk.toml --disks 6 --level 6 --trace app.blkparse --plot chunk.svg
  raidd advise --control raidd.sock --compare-rig sata-ssd")]
pub(crate) struct Args {
    #[command(flatten)]
    array: PlanOptions,
    /// How many requests are outstanding, on average
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=CONCURRENCY_MAX))]
    concurrency: Option<u16>,
    /// The size of a request
    #[arg(long, value_parser = options::request_size)]
    size: Option<u64>,
    #[command(flatten)]
    load: LoadOptions,
    /// Take the load from a trace, or from standard input for `-`
    #[arg(long, value_name = "FILE", group = "recorded", conflicts_with_all = DESCRIBED_LOAD)]
    trace: Option<PathBuf>,
    #[command(flatten)]
    reading: TraceOptions,
    /// Take the load, and whatever is not said of the array, from the daemon at this socket
    #[arg(long, value_name = "PATH", group = "recorded", conflicts_with_all = DESCRIBED_LOAD)]
    control: Option<PathBuf>,
    /// Which array, if the daemon serves several
    #[arg(long = "array", value_name = "NAME", requires = "control")]
    export: Option<String>,
    /// How long to watch the daemon's load at most [default: 4]
    #[arg(long, value_name = "N", requires = "control", value_parser = record::seconds)]
    seconds: Option<Duration>,
    /// Draw throughput against chunk size
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// The loads that the array may meet: one, if all is known.
struct Loads {
    workloads: Vec<Workload>,
    /// The same, for the simulator.
    trials: Vec<Trial>,
    labels: Vec<String>,
    concurrency: Option<usize>,
    request_bytes: Option<f64>,
    trace: Option<Traced>,
}

/// What is kept of a trace.
#[derive(Default)]
struct Traced {
    summary: TraceSummary,
    excerpt: Excerpt,
    warnings: Vec<Doubt>,
}

/// The chunks compared, and by what.
struct Comparison {
    chunks: ChunkComparison,
    is_model_in_range: bool,
    is_simulated: bool,
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let live = args.daemon().map(|it| it.call::<Conditions>(Command::Conditions)).transpose()?;
    let (rig, plan) = args.array.complete(live.as_ref(), args.daemon())?;
    let setup = plan.setup(&rig, plan.level, plan.array.disks)?;
    options::ensure_room(&setup, args.size.unwrap_or(0))?;
    let (named, disks) = (plan.members.len(), setup.geometry.members);
    ensure!(
        named == 0 || named == disks,
        "{named} members are named for {disks} disks; name all or none"
    );
    let loads = args.loads(&rig, &setup, live.and_then(|live| live.concurrency))?;
    let comparison = loads.compare(&rig, &setup)?;
    let report = Report::new(&plan, &rig, &setup, &loads, &comparison)?;
    if let Some(path) = &args.plot {
        let svg = comparison.chunks.to_svg(&report.title(), &loads.labels, &report.rules());
        std::fs::write(path, svg).with_context(|| format!("cannot write the plot to {path:?}"))?;
    }
    output::report(args.json, &report, || &report)?;
    Ok(ExitCode::SUCCESS)
}

impl Loads {
    /// By the model if its answer lies within its range, and otherwise by simulation.
    fn compare(&self, rig: &Rig, setup: &Setup) -> anyhow::Result<Comparison> {
        let modelled = ChunkComparison::new(rig, setup, &self.workloads).filter(|chunks| {
            let mut setup = setup.clone();
            setup.geometry.chunk_bytes = chunks.recommended().chunk_bytes;
            let is_in_range =
                |workload| advice::is_in_range(Model::Combined, rig, &setup, workload);
            self.workloads.iter().all(is_in_range)
        });
        let is_model_in_range = modelled.is_some();
        let modelled = modelled.filter(|_| self.trace.is_none());
        let is_simulated = modelled.is_none();
        let chunks = modelled.or_else(|| ChunkComparison::simulated(rig, setup, &self.trials));
        let chunks =
            chunks.context("no chunk makes an array of these disks; raise --member-size")?;
        Ok(Comparison { chunks, is_model_in_range, is_simulated })
    }
}

impl Args {
    fn daemon(&self) -> Option<Client<'_>> {
        Some(Client { socket: self.control.as_deref()?, array: self.export.as_deref() })
    }

    fn traced(&self) -> anyhow::Result<Option<Traced>> {
        if let Some(daemon) = self.daemon() {
            return watch(daemon, self.seconds.unwrap_or(WATCH_TIME)).map(Some);
        }
        let Some(path) = &self.trace else { return Ok(None) };
        let (traced, reader) = self.reading.read(path, Traced::read)?;
        Ok(Some(Traced { warnings: reader.doubts(), ..traced }))
    }

    fn loads(&self, rig: &Rig, setup: &Setup, seen: Option<f64>) -> anyhow::Result<Loads> {
        let trace = self.traced()?;
        let seen = seen.map(|count| count.round().clamp(1.0, CONCURRENCY_MAX as f64) as usize);
        let concurrency = self.concurrency.map(usize::from).or(seen);
        let concurrency = concurrency.or_else(|| trace.as_ref()?.summary.concurrency(rig, setup));
        // The extremes decide: an idle array, and a saturated one.
        let counts =
            concurrency.map_or(vec![1, 1 + setup.geometry.members * 5 / 4], |count| vec![count]);
        let sizes =
            self.size.map_or(SizeDistribution::CHEN.into(), |bytes| vec![self.load.sizes(bytes)]);
        let (mut workloads, mut trials, mut labels) = (Vec::new(), Vec::new(), Vec::new());
        let mut add = |sizes: String, trial, workload: Workload| {
            let (mix, count) = (options::describe_mix(workload.read_share), workload.concurrency);
            labels.push(format!("{sizes} {mix}, {count} outstanding"));
            trials.push(trial);
            workloads.push(workload);
        };
        for count in counts {
            let Some(Traced { summary, excerpt, .. }) = &trace else {
                for load in sizes.iter().map(|&sizes| self.load.load(sizes, count)) {
                    add(
                        options::describe_sizes(load.sizes),
                        Trial::of_load(load.clone()),
                        load.workload(),
                    );
                }
                continue;
            };
            let mut workload = summary.workload().context("the trace has no reads or writes")?;
            workload.concurrency = count as f64;
            let sizes = format!("mean {}", output::bytes(workload.mean_bytes() as u64));
            add(sizes, Trial::of_trace(excerpt, &workload), workload);
        }
        let request_bytes =
            (trace.is_some() || sizes.len() == 1).then(|| workloads[0].mean_bytes());
        Ok(Loads { workloads, trials, labels, concurrency, request_bytes, trace })
    }
}

impl Traced {
    fn read(records: &mut Reader) -> Result<Self, TraceError> {
        let mut traced = Self::default();
        for record in records {
            let record = record?;
            traced.summary.add(&record);
            traced.excerpt.add(&record);
        }
        Ok(traced)
    }
}

/// Records the daemon's load, until there is as much as is simulated.
fn watch(daemon: Client, limit: Duration) -> anyhow::Result<Traced> {
    let mut text = Vec::new();
    let is_enough = |so_far: &record::Summary| so_far.requests >= Excerpt::REQUESTS_MAX;
    Recorder::start(daemon)?.run(&mut text, limit, is_enough)?;
    let traced = Traced::read(&mut Reader::new_with(Cursor::new(text), Known::default())?)?;
    ensure!(
        traced.summary.requests() > 0,
        "the array got no read or write in {:.1} s; ask while clients are busy, or raise --seconds",
        limit.as_secs_f64()
    );
    Ok(traced)
}

//! `raidd advise`.

pub(super) mod options;
mod report;
pub(super) mod trace;
mod what_if;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, ensure};
use emudisk::rig::Rig;
use raidcore::array::Consistency;
use raidcore::layout::{Geometry, Level};
use raidcore::model::{Model, Setup, Workload};
use raidcore::sched::Policy;
use raidlab::advice::{self, ChunkComparison, TraceSummary, Trial};
use raidlab::closed_loop::{Excerpt, SizeDistribution};
use raidlab::trace::Doubt;

use self::options::{ArrayOptions, CONCURRENCY_MAX, LoadOptions};
use self::report::Report;
use self::trace::TraceOptions;
use super::output;

/// Recommend a chunk size, and say what to expect of it
///
/// What is not known about the load may be left out. The advice is then the chunk that does best
/// for the worst of a range of loads. Plain random loads on hard drives go to the model, and all
/// others to the simulator. A trace is also tried on other levels, numbers of disks and rigs.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  raidd advise --rig sata-7200 --disks 8 --level 5 --concurrency 4 --size 256K
  raidd advise --rig my-disk.toml --disks 6 --level 6 --trace app.blkparse --plot chunk.svg")]
pub struct Args {
    #[command(flatten)]
    array: ArrayOptions,
    /// 0, 1, 4, 5, 6 or 10
    #[arg(long, default_value = "5")]
    level: Level,
    /// How many requests are outstanding, on average
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=CONCURRENCY_MAX))]
    concurrency: Option<u16>,
    /// The size of a request
    #[arg(long, value_parser = options::request_size)]
    size: Option<u64>,
    #[command(flatten)]
    load: LoadOptions,
    /// Take the load from a trace, or from standard input for `-`
    #[arg(long, value_name = "FILE")]
    #[arg(conflicts_with_all = ["size", "op", "reads", "sequential", "align"])]
    trace: Option<PathBuf>,
    #[command(flatten)]
    reading: TraceOptions,
    /// Try the trace on these numbers of disks too [default: two more]
    #[arg(long, value_name = "N", value_delimiter = ',', requires = "trace", value_parser = clap::value_parser!(u8).range(1..=64))]
    compare_disks: Vec<u8>,
    /// Try the trace on this rig too; may be repeated
    #[arg(long, value_name = "RIG", requires = "trace")]
    compare_rig: Vec<String>,
    /// The scheduler that will serve the array: auto, fifo, sorted or pipeline
    #[arg(long, default_value = "auto")]
    scheduler: Policy,
    /// journal or bitmap [default: journal, where there is redundancy]
    #[arg(long)]
    consistency: Option<Consistency>,
    /// Draw throughput against chunk size
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// The members to name in the `create` line [default: new sparse files]
    #[arg(value_name = "MEMBER")]
    members: Vec<String>,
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

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let rig = Rig::load(&args.array.rig)?;
    rig.require_time()?;
    let setup = args.setup(&rig, args.level, args.array.disks)?;
    options::ensure_room(&setup, args.size.unwrap_or(0))?;
    let (named, disks) = (args.members.len(), setup.geometry.members);
    ensure!(
        named == 0 || named == disks,
        "{named} members are named for {disks} disks; name all or none"
    );
    let loads = args.loads(&rig, &setup)?;
    let comparison = loads.compare(&rig, &setup)?;
    let report = Report::new(&args, &rig, &setup, &loads, &comparison)?;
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
    /// The array as `create` and `serve` would run it, at the smallest chunk.
    fn setup(&self, rig: &Rig, level: Level, disks: u8) -> anyhow::Result<Setup> {
        let mut setup = self.array.setup(rig, Geometry::new(level, disks.into(), 4096))?;
        setup.scheduler = self.scheduler;
        if level != Level::Raid0 {
            setup.consistency = self.consistency.unwrap_or(Consistency::Journal);
        }
        Ok(setup)
    }

    fn loads(&self, rig: &Rig, setup: &Setup) -> anyhow::Result<Loads> {
        let trace = self.trace.as_deref().map(|path| read(path, &self.reading)).transpose()?;
        let concurrency = self.concurrency.map(usize::from);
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

    /// The command that makes the recommended array.
    fn create_line(&self, setup: &Setup, chunk_bytes: u64) -> String {
        let (level, chunk) = (u8::from(self.level), output::size_argument(chunk_bytes));
        let mut words = vec![format!("raidd create --level {level} --chunk {chunk}")];
        if setup.consistency == Consistency::Bitmap {
            words.push("--consistency bitmap".to_owned());
        }
        if self.members.is_empty() || self.array.member_size.is_some() {
            let bytes = self.array.member_size.unwrap_or(setup.member_bytes >> 20 << 20);
            words.push(format!("--member-size {}", output::size_argument(bytes)));
        }
        if self.members.is_empty() {
            words.extend((0..self.array.disks).map(|role| format!("disk{role}.img")));
        } else if self.members.iter().any(|member| member.starts_with('-')) {
            words.push("--".to_owned());
        }
        words.extend(self.members.iter().map(|member| output::quote(member)));
        words.join(" ")
    }
}

fn read(path: &Path, reading: &TraceOptions) -> anyhow::Result<Traced> {
    let mut traced = Traced::default();
    let mut add = |record| {
        traced.summary.add(&record);
        traced.excerpt.add(&record);
    };
    let ((), reader) =
        reading.read(path, |records| records.try_for_each(|record| record.map(&mut add)))?;
    Ok(Traced { warnings: reader.doubts(), ..traced })
}

//! `raidd advise`.

pub(super) mod options;
mod report;
pub(super) mod trace;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, ensure};
use emudisk::rig::Rig;
use raidcore::array::Consistency;
use raidcore::layout::{Geometry, Level};
use raidcore::model::{Setup, Workload};
use raidcore::sched::Policy;
use raidlab::advice::{ChunkComparison, TraceSummary};
use raidlab::closed_loop::SizeDistribution;
use raidlab::trace::Doubt;

use self::options::{ArrayOptions, CONCURRENCY_MAX, LoadOptions};
use self::report::Report;
use self::trace::TraceOptions;
use super::output;

/// Recommend a chunk size, and say what to expect of it
///
/// What is not known about the load may be left out. The advice is then the chunk that does best
/// for the worst of a range of loads.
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
    labels: Vec<String>,
    concurrency: Option<usize>,
    request_bytes: Option<f64>,
    trace: Option<TraceSummary>,
    warnings: Vec<Doubt>,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let rig = Rig::load(&args.array.rig)?;
    let setup = args.setup(&rig, args.level)?;
    options::ensure_room(&setup, args.size.unwrap_or(0))?;
    let (named, disks) = (args.members.len(), setup.geometry.members);
    ensure!(
        named == 0 || named == disks,
        "{named} members are named for {disks} disks; name all or none"
    );
    let loads = args.loads(&rig, &setup)?;
    let chunks = ChunkComparison::new(&rig, &setup, &loads.workloads)
        .context("the model covers no chunk on these disks; check the rig")?;
    let report = Report::new(&args, &rig, &setup, &loads, &chunks);
    if let Some(path) = &args.plot {
        let svg = chunks.to_svg(&report.title(), &loads.labels, &report.rules());
        std::fs::write(path, svg).with_context(|| format!("cannot write the plot to {path:?}"))?;
    }
    output::report(args.json, &report, || &report)?;
    Ok(ExitCode::SUCCESS)
}

impl Args {
    /// The array as `create` and `serve` would run it, at the smallest chunk.
    fn setup(&self, rig: &Rig, level: Level) -> anyhow::Result<Setup> {
        let mut setup =
            self.array.setup(rig, Geometry::new(level, self.array.disks.into(), 4096))?;
        setup.scheduler = self.scheduler;
        if level != Level::Raid0 {
            setup.consistency = self.consistency.unwrap_or(Consistency::Journal);
        }
        Ok(setup)
    }

    fn loads(&self, rig: &Rig, setup: &Setup) -> anyhow::Result<Loads> {
        let trace = self.trace.as_deref().map(|path| summarize(path, &self.reading));
        let (trace, warnings) = trace.transpose()?.unzip();
        let named = |sizes| (options::describe_sizes(sizes), self.load.load(sizes, 1).workload());
        let kinds = match (&trace, self.size) {
            (Some(trace), _) => {
                let workload = trace.workload().context("the trace has no reads or writes")?;
                vec![(format!("mean {}", output::bytes(workload.mean_bytes() as u64)), workload)]
            }
            (None, Some(bytes)) => vec![named(self.load.sizes(bytes))],
            (None, None) => SizeDistribution::CHEN.map(named).into(),
        };
        let concurrency = self.concurrency.map(usize::from);
        let concurrency = concurrency.or_else(|| trace.as_ref()?.concurrency(rig, setup));
        // The extremes decide: an idle array, and a saturated one.
        let counts =
            concurrency.map_or(vec![1, 1 + setup.geometry.members * 5 / 4], |count| vec![count]);
        let (mut workloads, mut labels) = (Vec::new(), Vec::new());
        for count in counts {
            for (sizes, mut workload) in kinds.iter().cloned() {
                workload.concurrency = count as f64;
                let mix = options::describe_mix(workload.read_share);
                labels.push(format!("{sizes} {mix}, {count} outstanding"));
                workloads.push(workload);
            }
        }
        let request_bytes = (kinds.len() == 1).then(|| kinds[0].1.mean_bytes());
        Ok(Loads {
            workloads,
            labels,
            concurrency,
            request_bytes,
            trace,
            warnings: warnings.unwrap_or_default(),
        })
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

fn summarize(path: &Path, reading: &TraceOptions) -> anyhow::Result<(TraceSummary, Vec<Doubt>)> {
    let mut summary = TraceSummary::default();
    let ((), reader) = reading.read(path, |records| {
        records.try_for_each(|record| record.map(|record| summary.add(&record)))
    })?;
    Ok((summary, reader.doubts()))
}

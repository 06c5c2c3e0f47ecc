//! `raidd sim bus`.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Context;
use emudisk::rig::{Adapter, Rig};
use raidlab::bus::{self, Experiment, Method, Pattern, Report};
use raidlab::plot::{self, Panel};
use serde::Serialize;

use crate::cli::output::{self, Table};
use crate::cli::parse;

const PLOTTED_ROUNDS: usize = 8;

/// Simulate one reader per disk on a shared bus, and measure throughput and rounds
///
/// In a round, every disk gets a request and the bus then idles until the first has data. The
/// cause is a polite host adapter, so the same run with an eager one is shown as a control.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  raidd sim bus --rig cheetah-ultra1 --disks 4 --size 64K
  raidd sim bus --rig wren-sparc20 --disks 7 --size 32K --fence 255 --plot rounds.svg")]
pub(crate) struct Args {
    /// A built-in rig (see `raidd rigs`) or a rig file
    #[arg(long)]
    rig: String,
    /// How many disks share the bus
    #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(u32).range(1..=64))]
    disks: u32,
    /// The size of each read
    #[arg(long, default_value = "64K", value_parser = parse::size)]
    size: u64,
    /// How many 256ths of a read a drive caches before it asks for the bus [default: the rig's]
    #[arg(long, value_name = "0-255")]
    fence: Option<u8>,
    /// naive, or pipeline to load each disk's next block while the bus serves the others
    #[arg(long, default_value = "naive")]
    method: Method,
    /// random or sequential
    #[arg(long, default_value = "random")]
    pattern: Pattern,
    /// polite or eager [default: the rig's]
    #[arg(long)]
    adapter: Option<Adapter>,
    /// How many reads to measure, over all disks
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(1..=10_000_000))]
    requests: u32,
    /// What separates large deltas from small, such as 25ms [default: midway between the two]
    #[arg(long, value_name = "TIME", value_parser = parse::duration)]
    threshold: Option<Duration>,
    /// Draw a timeline of the disks and the bus
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    /// Seeds the addresses
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Results<'a> {
    rig: &'a str,
    disks: u32,
    size_bytes: u64,
    fence: u8,
    adapter: Adapter,
    method: Method,
    pattern: Pattern,
    seed: u64,
    #[serde(flatten)]
    report: Report,
    #[serde(skip_serializing_if = "Option::is_none")]
    model_mib_per_s: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    eager_control: Option<Report>,
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let mut rig = Rig::load(&args.rig)?;
    rig.controller.fence = args.fence.unwrap_or(rig.controller.fence);
    rig.host.adapter = args.adapter.unwrap_or(rig.host.adapter);
    let mut eager = rig.clone();
    eager.host.adapter = Adapter::Eager;
    let experiment = args.experiment();
    let results = Results {
        rig: &rig.name,
        disks: args.disks,
        size_bytes: args.size,
        fence: rig.controller.fence,
        adapter: rig.host.adapter,
        method: args.method,
        pattern: args.pattern,
        seed: args.seed,
        report: bus::run(&rig, &experiment)?,
        model_mib_per_s: bus::model_mib_per_s(&rig, &experiment),
        eager_control: (rig != eager).then(|| bus::run(&eager, &experiment)).transpose()?,
    };
    if let Some(path) = &args.plot {
        let written = std::fs::write(path, results.svg());
        written.with_context(|| format!("cannot write the plot {}", path.display()))?;
    }
    output::report(args.json, &results, || results.text())?;
    Ok(ExitCode::SUCCESS)
}

impl Args {
    fn experiment(&self) -> Experiment {
        let mut experiment = Experiment::new(self.disks, self.size);
        experiment.method = self.method;
        experiment.pattern = self.pattern;
        experiment.requests = self.requests as usize;
        experiment.seed = self.seed;
        experiment.threshold = self.threshold;
        experiment.timeline_rounds = if self.plot.is_some() { PLOTTED_ROUNDS } else { 0 };
        experiment
    }
}

impl Results<'_> {
    fn title(&self) -> String {
        let Self { rig, disks, fence, .. } = self;
        let how = format!("{:?} {:?}", self.method, self.pattern).to_lowercase();
        let size = output::bytes(self.size_bytes);
        let plural = if *disks == 1 { "" } else { "s" };
        format!("{rig}: {disks} disk{plural} on a bus, {how} reads of {size}, fence {fence}")
    }

    fn runs(&self) -> impl Iterator<Item = (&'static str, &Report)> {
        let name = match self.adapter {
            Adapter::Polite => "polite adapter",
            Adapter::Eager => "eager adapter",
        };
        let control = self.eager_control.iter().map(|report| ("eager control", report));
        [(name, &self.report)].into_iter().chain(control)
    }

    fn text(&self) -> String {
        let mut table = Table::new([""].into_iter().chain(self.runs().map(|(name, _)| name)));
        let mut row = |label: &str, decimals: usize, figure: fn(&Report) -> f64| {
            let cells = self.runs().map(|(_, report)| format!("{:.decimals$}", figure(report)));
            table.row([label.to_owned()].into_iter().chain(cells));
        };
        row("throughput, MiB/s", 2, |report| report.mib_per_s);
        row("read duration, ms", 1, |report| report.read_ms);
        row("bus held, %", 1, |report| report.bus_utilization * 100.0);
        row("bus idle per round, ms", 1, |report| report.idle_ms_per_round);
        row("in rounds, by sliding window, %", 1, |report| report.rounds_share * 100.0);
        row("in good rounds, by deltas, %", 1, |report| report.good_rounds_share * 100.0);
        row("mean delta, ms", 1, |report| report.deltas.all.mean_ms);
        row("large delta, ms", 1, |report| report.deltas.large.mean_ms);
        row("small delta, ms", 1, |report| report.deltas.small.mean_ms);
        row("threshold between them, ms", 1, |report| report.deltas.threshold_ms);
        row("least served disk, % of an even share", 0, |report| {
            let reads = &report.reads_per_disk;
            let least = reads.iter().min().map_or(0.0, |&least| least as f64);
            100.0 * least * reads.len() as f64 / reads.iter().sum::<u64>() as f64
        });
        let model = self.model_mib_per_s.map(|model| {
            let error = (model / self.report.mib_per_s - 1.0) * 100.0;
            format!(
                "\nThe bus equations, which assume rounds, predict {model:.2} MiB/s ({error:+.1}%)."
            )
        });
        format!("{}\n\n{table}{}", self.title(), model.unwrap_or_default())
    }

    fn svg(&self) -> String {
        let caption = |(name, report): (_, &Report)| {
            let Report { mib_per_s, idle_ms_per_round, .. } = report;
            format!("{name}: {mib_per_s:.2} MiB/s, bus idle for {idle_ms_per_round:.1} ms a round")
        };
        let captions: Vec<_> = self.runs().map(caption).collect();
        let runs = self.runs().zip(&captions);
        let panels = runs.map(|((_, report), caption)| Panel { caption, spans: &report.timeline });
        plot::timeline_svg(&self.title(), self.disks as usize, &panels.collect::<Vec<_>>())
    }
}

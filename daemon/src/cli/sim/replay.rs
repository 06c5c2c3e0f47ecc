//! `raidd sim replay`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use emudisk::rig::Rig;
use raidcore::layout::{Geometry, Level};
use raidcore::sched::Policy;
use raidlab::replay::{self, Options, Outcome};
use raidlab::trace::{Format, Reader};
use serde::Serialize;

use crate::cli::output::{self, Table};
use crate::cli::parse;

/// Replay a block trace on one emulated drive, or through an array of them
///
/// DiskSim traces and fio's version 2 are closed loops with one request outstanding. The others
/// are issued at their own times, and a request's time then includes any queueing.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  raidd sim replay --rig cheetah-disksim cheetah4LP.trace
  raidd sim replay --rig cheetah-ultra1 --level 5 --disks 8 --fold --stretch 200 tpcc.trace
  blkparse -i sda | raidd sim replay --rig sata-7200 --format blkparse -")]
pub struct Args {
    /// The trace, or - for standard input
    trace: PathBuf,
    /// A built-in rig (see `raidd rigs`) or a rig file
    #[arg(long)]
    rig: String,
    /// disksim, mqsim, fio or blkparse [default: told from the first line]
    #[arg(long)]
    format: Option<Format>,
    /// Wrap addresses that lie beyond the drive or array
    #[arg(long)]
    fold: bool,
    /// Slow the trace down: multiply its arrival and idle times by this
    #[arg(long, visible_alias = "slow", value_name = "FACTOR", default_value_t = 1.0, value_parser = factor)]
    stretch: f64,
    /// Ignore the trace's times, and keep this many requests outstanding
    #[arg(long, conflicts_with = "stretch", value_parser = clap::value_parser!(u16).range(1..=1024))]
    concurrency: Option<u16>,
    /// Replay one device only: MQSim's number, or else counted from 0 as they appear
    #[arg(long)]
    device: Option<u32>,
    /// Go through an array of this many disks
    #[arg(long, help_heading = "Array")]
    disks: Option<usize>,
    /// Its RAID level
    #[arg(long, default_value = "5", requires = "disks", help_heading = "Array")]
    level: Level,
    /// Its striping unit
    #[arg(long, default_value = "64K", value_parser = parse::size, requires = "disks", help_heading = "Array")]
    chunk: u64,
    /// Its scheduler: auto, fifo, sorted or pipeline
    #[arg(long, default_value = "auto", requires = "disks", help_heading = "Array")]
    scheduler: Policy,
    /// Accepted as by every simulation. A replay draws no random numbers
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Print JSON, with the time of every read and write
    #[arg(long)]
    json: bool,
}

fn factor(text: &str) -> Result<f64, &'static str> {
    let factor = text.parse().ok().filter(|factor| (0.0..=1e9).contains(factor));
    factor.ok_or("write a number from 0 to 1e9, such as 100 or 0.5")
}

#[derive(Serialize)]
struct Results<'a> {
    rig: &'a str,
    format: Option<Format>,
    requests: usize,
    reads: u64,
    flushes: u64,
    trims_skipped: u64,
    folded: u64,
    elapsed_s: f64,
    mib_per_s: f64,
    simulated: Spread,
    #[serde(skip_serializing_if = "Option::is_none")]
    measured: Option<Spread>,
    #[serde(skip_serializing_if = "Option::is_none")]
    demerit_ms: Option<f64>,
    service_ms: &'a [f64],
}

#[derive(Serialize)]
struct Spread {
    mean_ms: f64,
    median_ms: f64,
    p90_ms: f64,
    p99_ms: f64,
    max_ms: f64,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let rig = Rig::load(&args.rig)?;
    let trace = || output::printable(&args.trace.to_string_lossy());
    let mut reader = Reader::open(&args.trace, args.format).with_context(trace)?;
    let outcome = match replay::replay(&rig, &args.options(), &mut reader) {
        Err(replay::ReplayError::Layout(error)) => Err(error)?,
        outcome => outcome.with_context(trace)?,
    };
    let results = Results::new(&rig, reader.format(), &outcome);
    output::report(args.json, &results, || results.text())?;
    Ok(ExitCode::SUCCESS)
}

impl Args {
    fn options(&self) -> Options {
        let mut options = Options::default();
        options.array = self.disks.map(|disks| Geometry::new(self.level, disks, self.chunk));
        options.scheduler = self.scheduler;
        options.fold = self.fold;
        options.stretch = self.stretch;
        options.concurrency = self.concurrency.map(usize::from);
        options.device = self.device;
        options
    }
}

impl<'a> Results<'a> {
    fn new(rig: &'a Rig, format: Option<Format>, outcome: &'a Outcome) -> Self {
        let elapsed_s = outcome.elapsed.as_secs_f64();
        let simulated = replay::Distribution::new(&outcome.service_ms);
        let measured = (!outcome.measured_ms.is_empty())
            .then(|| replay::Distribution::new(&outcome.measured_ms));
        Self {
            rig: &rig.name,
            format,
            requests: outcome.service_ms.len(),
            reads: outcome.reads,
            flushes: outcome.flushes,
            trims_skipped: outcome.trims,
            folded: outcome.folded,
            elapsed_s,
            mib_per_s: outcome.bytes as f64 / f64::from(1 << 20) / elapsed_s.max(1e-9),
            simulated: Spread::of(&simulated),
            measured: measured.as_ref().map(Spread::of),
            demerit_ms: measured.map(|measured| simulated.demerit_ms(&measured)),
            service_ms: &outcome.service_ms,
        }
    }

    fn text(&self) -> String {
        let Self { rig, requests, reads, elapsed_s, mib_per_s, .. } = self;
        let writes = *requests as u64 - reads;
        let mut table = Table::new(["ms", "mean", "median", "90%", "99%", "max"]);
        for (label, spread) in
            [("simulated", Some(&self.simulated)), ("measured", self.measured.as_ref())]
        {
            let Some(&Spread { mean_ms, median_ms, p90_ms, p99_ms, max_ms }) = spread else {
                continue;
            };
            let cells = [mean_ms, median_ms, p90_ms, p99_ms, max_ms].map(|ms| format!("{ms:.3}"));
            table.row([label.to_owned()].into_iter().chain(cells));
        }
        let mut text = format!(
            "{rig}: {reads} reads and {writes} writes in {elapsed_s:.2} s, {mib_per_s:.2} MiB/s\n\n{table}\n"
        );
        let asides = [
            ("flushes replayed", self.flushes),
            ("discards left out", self.trims_skipped),
            ("addresses folded", self.folded),
        ];
        let asides = asides.into_iter().filter(|&(_, count)| count > 0);
        text.extend(asides.map(|(what, count)| format!("{what}: {count}\n")));
        text.extend(self.demerit_ms.map(|demerit_ms| format!("demerit: {demerit_ms:.3} ms\n")));
        text
    }
}

impl Spread {
    fn of(times: &replay::Distribution) -> Self {
        let [median_ms, p90_ms, p99_ms, max_ms] =
            [0.5, 0.9, 0.99, 1.0].map(|share| times.quantile_ms(share));
        Self { mean_ms: times.mean_ms(), median_ms, p90_ms, p99_ms, max_ms }
    }
}

//! `raidd sim replay`.

use std::path::PathBuf;
use std::process::ExitCode;

use emudisk::rig::Rig;
use raidcore::SECTOR_BYTES;
use raidcore::array::Consistency;
use raidcore::layout::Layout;
use raidcore::sched::Policy;
use raidlab::latency::{Latencies, Spread};
use raidlab::replay::{self, Detail, Options, Outcome};
use raidlab::trace::{Doubt, Format, Reader, TimeUnit};
use serde::Serialize;

use crate::cli::advise::options::{self, AnyLevel};
use crate::cli::advise::trace::{self, TraceOptions};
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
  raidd sim replay --rig sata-7200 --disks 4 --consistency journal --missing 2 hm_0.csv.gz
  blkparse -i sda | raidd sim replay --rig sata-7200 -")]
pub(crate) struct Args {
    /// The trace, plain or under gzip or zstd, or - for standard input
    trace: PathBuf,
    /// A built-in rig (see `raidd rigs`) or a rig file
    #[arg(long)]
    rig: String,
    #[command(flatten)]
    reading: TraceOptions,
    /// Wrap addresses that lie beyond the drive or array
    #[arg(long)]
    fold: bool,
    /// Slow the trace down: multiply its arrival and idle times by this
    #[arg(long, visible_alias = "slow", value_name = "FACTOR", default_value_t = 1.0, value_parser = factor)]
    stretch: f64,
    /// Ignore the trace's times, and keep this many requests outstanding
    #[arg(long, conflicts_with = "stretch", value_parser = clap::value_parser!(u16).range(1..=1024))]
    concurrency: Option<u16>,
    /// Replay one device only: its number in the trace, or for names, counted from 0 as they appear
    #[arg(long)]
    device: Option<u32>,
    /// Go through an array of this many disks
    #[arg(long, help_heading = "Array")]
    disks: Option<usize>,
    /// Its RAID level
    #[arg(long, default_value = "5", requires = "disks", help_heading = "Array")]
    level: AnyLevel,
    /// Its striping unit
    #[arg(long, default_value = "64K", value_parser = parse::size, requires = "disks", help_heading = "Array")]
    chunk: u64,
    /// Its scheduler: auto, fifo, sorted or pipeline
    #[arg(long, default_value = "auto", requires = "disks", help_heading = "Array")]
    scheduler: Policy,
    /// journal or bitmap [default: neither, and no metadata]
    #[arg(long, requires = "disks", help_heading = "Array")]
    consistency: Option<Consistency>,
    /// Lose these members, counted from 0
    #[arg(
        long,
        value_name = "ROLE",
        value_delimiter = ',',
        requires = "disks",
        help_heading = "Array"
    )]
    missing: Vec<usize>,
    /// How much of each disk it uses, from the outer edge [default: all]
    #[arg(long, value_name = "SIZE", value_parser = parse::size, requires = "disks", help_heading = "Array")]
    member_size: Option<u64>,
    /// Accepted as by every simulation. A replay draws no random numbers
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Print JSON, with the time of every read and write
    #[arg(long)]
    json: bool,
    /// Leave those times out of the JSON, so that memory does not grow with the trace
    #[arg(long, requires = "json")]
    summary: bool,
}

fn factor(text: &str) -> Result<f64, &'static str> {
    let factor = text.parse().ok().filter(|factor| (0.0..=1e9).contains(factor));
    factor.ok_or("write a number from 0 to 1e9, such as 100 or 0.5")
}

#[derive(Serialize)]
struct Results<'a> {
    rig: &'a str,
    format: Option<Format>,
    time_unit: Option<TimeUnit>,
    /// Reads and writes.
    requests: u64,
    reads: u64,
    flushes: u64,
    discards: u64,
    /// The discards that the drives have no command for.
    trims_skipped: u64,
    folded: u64,
    elapsed_s: f64,
    mib_per_s: f64,
    latency_p50_ms: f64,
    latency_p90_ms: f64,
    latency_p99_ms: f64,
    flush_ms: Option<f64>,
    simulated: Spread,
    by_op: ByOp,
    #[serde(skip_serializing_if = "Option::is_none")]
    measured: Option<Spread>,
    #[serde(skip_serializing_if = "Option::is_none")]
    demerit_ms: Option<f64>,
    warnings: Vec<Doubt>,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    service_ms: &'a [f64],
}

#[derive(Serialize)]
struct ByOp {
    read: Option<Spread>,
    write: Option<Spread>,
    flush: Option<Spread>,
    discard: Option<Spread>,
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let (rig, options) = args.experiment()?;
    let (outcome, reader) =
        args.reading.read(&args.trace, |records| replay::replay(&rig, &options, records))?;
    outcome.overload().iter().for_each(trace::warn);
    let results = Results::new(&rig, &reader, &outcome);
    output::report(args.json, &results, || results.text())?;
    Ok(ExitCode::SUCCESS)
}

impl Args {
    fn experiment(&self) -> anyhow::Result<(Rig, Options)> {
        let (rig, mut options) = (Rig::load(&self.rig)?, Options::default());
        options.fold = self.fold;
        options.stretch = self.stretch;
        options.concurrency = self.concurrency.map(usize::from);
        options.device = self.device;
        options.detail =
            if self.json && !self.summary { Detail::EachRequest } else { Detail::Summary };
        let Some(disks) = self.disks else {
            rig.require_one_kind()?;
            return Ok((rig, options));
        };
        let (rig, geometry) = self.level.on(rig, disks, self.chunk);
        options.member_bytes = self.member_size.map(|bytes| bytes / SECTOR_BYTES * SECTOR_BYTES);
        Layout::new(geometry, options.member_bytes.unwrap_or(rig.drive.capacity_bytes()))?;
        options.array = Some(geometry);
        options.scheduler = self.scheduler;
        options.consistency = self.level.consistency(self.consistency)?;
        options.missing = options::missing_roles(geometry, &self.missing)?;
        Ok((rig, options))
    }
}

impl<'a> Results<'a> {
    fn new(rig: &'a Rig, reader: &Reader, outcome: &'a Outcome) -> Self {
        let (elapsed_s, latencies) = (outcome.elapsed.as_secs_f64(), &outcome.latencies);
        let (simulated, measured) = match &outcome.service_ms[..] {
            [] => (latencies.transfers(), outcome.measured.clone()),
            each_ms => (Latencies::of_ms(each_ms), Latencies::of_ms(&outcome.measured_ms)),
        };
        let (spread, flush) = (simulated.spread().unwrap_or_default(), latencies.flushes.spread());
        Self {
            rig: &rig.name,
            format: reader.format(),
            time_unit: reader.time_unit(),
            requests: simulated.count(),
            reads: outcome.reads,
            flushes: outcome.flushes,
            discards: latencies.discards.count(),
            trims_skipped: outcome.trims,
            folded: outcome.folded,
            elapsed_s,
            mib_per_s: options::mib(outcome.bytes as f64 / elapsed_s.max(1e-9)),
            latency_p50_ms: spread.median_ms,
            latency_p90_ms: spread.p90_ms,
            latency_p99_ms: spread.p99_ms,
            flush_ms: flush.map(|flush| flush.mean_ms),
            simulated: spread,
            by_op: ByOp {
                read: latencies.reads.spread(),
                write: latencies.writes.spread(),
                flush,
                discard: latencies.discards.spread(),
            },
            measured: measured.spread(),
            demerit_ms: simulated.demerit_ms(&measured),
            warnings: reader.doubts().into_iter().chain(outcome.overload()).collect(),
            service_ms: &outcome.service_ms,
        }
    }

    fn table(&self) -> Table {
        let ByOp { read, write, flush, discard } = self.by_op;
        let rows = [
            ("simulated", Some(self.simulated)),
            ("  reads", read.filter(|_| write.is_some())),
            ("  writes", write.filter(|_| read.is_some())),
            ("measured", self.measured),
            ("flushes", flush),
            ("discards", discard.filter(|_| self.trims_skipped == 0)),
        ];
        let mut table = Table::new(["ms", "mean", "median", "90%", "99%", "max"]);
        for (label, spread) in rows {
            let Some(Spread { mean_ms, median_ms, p90_ms, p99_ms, max_ms, .. }) = spread else {
                continue;
            };
            let cells = [mean_ms, median_ms, p90_ms, p99_ms, max_ms].map(|ms| format!("{ms:.3}"));
            table.row([label.to_owned()].into_iter().chain(cells));
        }
        table
    }

    fn text(&self) -> String {
        let Self { rig, requests, reads, elapsed_s, mib_per_s, .. } = self;
        let (writes, table) = (requests - reads, self.table());
        let mut text = format!(
            "{rig}: {reads} reads and {writes} writes in {elapsed_s:.2} s, {mib_per_s:.2} MiB/s\n\n{table}\n"
        );
        let unit = self.time_unit.map(|unit| format!(", times in {unit}")).unwrap_or_default();
        text.extend(self.format.map(|format| format!("format: {format}{unit}\n")));
        let asides = [
            ("flushes replayed", self.flushes),
            ("discards replayed", self.discards - self.trims_skipped),
            ("discards that these drives ignore", self.trims_skipped),
            ("addresses folded", self.folded),
        ];
        let asides = asides.into_iter().filter(|&(_, count)| count > 0);
        text.extend(asides.map(|(what, count)| format!("{what}: {count}\n")));
        text.extend(self.demerit_ms.map(|demerit_ms| format!("demerit: {demerit_ms:.3} ms\n")));
        text
    }
}

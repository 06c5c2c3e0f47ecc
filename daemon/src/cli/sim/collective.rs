//! `raidd sim collective`.

use std::process::ExitCode;

use emudisk::rig::Rig;
use raidlab::collective::{Experiment, Method, Pattern, Placement, Report};
use serde::Serialize;

use crate::cli::output;
use crate::cli::parse;

/// Simulate many processors reading or writing one striped file, with and without collective I/O
///
/// The file holds a matrix of records, in blocks of 8 KiB. The defaults are the machine of Kotz's
/// "Disk-directed I/O for MIMD multiprocessors". Real bytes are moved, and all are checked.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  raidd sim collective --pattern rb --record 8K --placement contiguous --method caching
  raidd sim collective --pattern wcc --record 8 --placement random --method presorted")]
pub(crate) struct Args {
    /// Who wants what: r or w, then n (none), b (block) or c (cyclic) for a vector, or two of them
    /// for a matrix's rows and columns. In ra, all read everything
    #[arg(long, default_value = "rb")]
    pattern: Pattern,
    /// The size of one element of the matrix
    #[arg(long, default_value = "8K", value_parser = parse::size)]
    record: u64,
    /// Where the file's blocks lie on each disk: contiguous or random
    #[arg(long, default_value = "contiguous")]
    placement: Placement,
    /// caching (each processor for itself), directed (one collective call) or presorted (the same,
    /// with each disk's blocks sorted)
    #[arg(long, default_value = "presorted")]
    method: Method,
    /// A built-in rig (see `raidd rigs`) or a rig file
    #[arg(long, default_value = "hp97560")]
    rig: String,
    /// How many disks the file is striped over
    #[arg(long, default_value_t = 16)]
    disks: usize,
    /// How many processors share the matrix
    #[arg(long, default_value_t = 16)]
    processors: usize,
    /// The size of the file
    #[arg(long, default_value = "10M", value_parser = parse::size)]
    file_size: u64,
    /// How many random placements to average
    #[arg(long, default_value_t = 5)]
    trials: u32,
    /// Seeds the placements and the data
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Results<'a> {
    rig: &'a str,
    #[serde(flatten)]
    experiment: Experiment,
    #[serde(flatten)]
    report: Report,
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let rig = Rig::load(&args.rig)?;
    let mut experiment = Experiment::new(args.pattern, args.placement, args.method);
    experiment.record_bytes = args.record;
    experiment.file_bytes = args.file_size;
    experiment.processors = args.processors;
    experiment.disks = args.disks;
    experiment.trials = args.trials;
    experiment.seed = args.seed;
    let results = Results { rig: &rig.name, report: experiment.run(&rig)?, experiment };
    output::report(args.json, &results, || results.text())?;
    Ok(ExitCode::SUCCESS)
}

impl Results<'_> {
    fn text(&self) -> String {
        let Experiment { pattern, placement, method, processors, disks, .. } = self.experiment;
        let Report { mib_per_s, file_mib_per_s, seconds, blocks, disk_accesses, .. } = self.report;
        let rig = output::printable(self.rig);
        let file = output::bytes(self.experiment.file_bytes);
        let record = output::bytes(self.experiment.record_bytes);
        let how = format!("{placement:?} placement, {method:?}").to_lowercase();
        let some = |count, noun| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
        let (disks, clients) = (some(disks, "disk"), some(processors, "processor"));
        let once = match pattern.copies(processors) {
            1 => String::new(),
            copies => format!(" ({copies} copies of {file_mib_per_s:.2} MiB/s)"),
        };
        format!(
            "{rig}: {disks}, {clients}, {file} in records of {record}\n\
             pattern {pattern}, {how}\n\n\
             throughput     {mib_per_s:.2} MiB/s{once}\n\
             time           {seconds:.3} s\n\
             disk accesses  {disk_accesses:.0}, for {blocks} blocks"
        )
    }
}

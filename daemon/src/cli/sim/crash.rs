//! `raidd sim crash`.

use std::num::NonZeroUsize;
use std::process::ExitCode;

use raidcore::array::{Commit, Consistency};
use raidcore::layout::Level;
use raidlab::crash::{self, Config, Hazard, Report};

use crate::cli::output::{self, Table};

/// Simulate power cuts and check that nothing is lost
///
/// Runs the real array on disks in memory with volatile caches. Each case cuts the power at some
/// point of a workload, tears the unflushed writes, loses or damages members, recovers and checks
/// every sector. Members also fill up, fail reads, go back in time, rot, give false hints, grow and
/// go away together, and the array must heal afterwards. Exits 1 at the first broken promise, with
/// the seed that repeats it.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  raidd sim crash --cases 1000000
  raidd sim crash --hazard full                     # only members that run out of room
  raidd sim crash --consistency bitmap --level 5    # shows the write hole")]
pub(crate) struct Args {
    /// Run whole scenarios until there have been this many cases
    #[arg(long, default_value_t = Config::default().cases, value_parser = clap::value_parser!(u64).range(1..))]
    cases: u64,
    /// Seed of the first scenario; the next has the next number
    #[arg(long, default_value_t = Config::default().seed)]
    seed: u64,
    /// journal or bitmap
    #[arg(long, default_value_t = Config::default().consistency)]
    consistency: Consistency,
    /// Only this RAID level: 1, 4, 5, 6 or 10 [default: all of them]
    #[arg(long)]
    level: Option<Level>,
    /// Only this hazard: none, full, read-errors, rollback, rot, false-hints, grow, kill, outage
    /// or reshape [default: all of them]
    #[arg(long)]
    hazard: Option<Hazard>,
    /// Only this way of committing: in-place or log [default: both]
    #[arg(long)]
    commit: Option<Commit>,
    /// Threads to use; the result is the same [default: one per core]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=1024))]
    jobs: Option<u16>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let mut config = Config::default();
    (config.cases, config.seed) = (args.cases, args.seed);
    (config.consistency, config.level, config.hazard) = (args.consistency, args.level, args.hazard);
    config.commit = args.commit;
    let jobs = args.jobs.and_then(|jobs| NonZeroUsize::new(jobs.into()));
    config.threads = jobs.or(std::thread::available_parallelism().ok()).unwrap_or(config.threads);

    let bar = output::progress_bar("crashing", args.cases);
    let report = crash::run(&config, |so_far| bar.set_position(so_far.cases))?;
    drop(bar);
    output::report(args.json, &report, || {
        format!("{}\n{}", counts(&report), verdict(&args, &report))
    })?;
    Ok(if report.failure.is_none() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn counts(report: &Report) -> Table {
    let mut table = Table::new(["TRIED", "COUNT"]);
    for (what, count) in [
        ("scenarios", report.scenarios),
        ("  with every crash point and loss", report.exhaustive_scenarios),
        ("cases", report.cases),
        ("  with unflushed writes", report.with_unflushed_writes),
        ("  with only the process killed", report.killed),
        ("    and every acknowledged write due", report.killed_keeping_writes),
        ("  with lost members", report.with_lost_members),
        ("  with bad sectors or bit rot", report.with_damage),
        ("    of checksums or metadata", report.with_rotten_metadata),
        ("  with full members", report.with_full_members),
        ("  with read errors that pass", report.with_read_errors),
        ("  with a member rolled back", report.with_rollback),
        ("  with false hints", report.with_false_hints),
        ("  during or after a grow", report.with_grow),
        ("  during or after a reshape", report.with_reshape),
        ("  during or after an outage", report.with_outage),
        ("  with a commit log to replay", report.with_commit_log),
        ("  in format 1", report.in_format_1),
        ("  cut during recovery", report.during_recovery),
        ("  cut during a rebuild", report.during_rebuild),
        ("  that needed --force", report.forced),
        ("times that the array had to heal", report.healed),
    ] {
        table.row([what.to_owned(), count.to_string()]);
    }
    table
}

fn verdict(args: &Args, report: &Report) -> String {
    match &report.failure {
        Some(failure) => format!(
            "A promise was broken: {}\n  {}\nTo repeat it: raidd sim crash --seed {} --cases 1 --consistency {}{}{}{}",
            failure.violation,
            failure.history.join("\n  "),
            failure.seed,
            args.consistency,
            args.level.map(|level| format!(" --level {}", u8::from(level))).unwrap_or_default(),
            args.hazard.map(|hazard| format!(" --hazard {hazard}")).unwrap_or_default(),
            args.commit.map(|commit| format!(" --commit {commit}")).unwrap_or_default(),
        ),
        None if report.write_holes > 0 => format!(
            "The bitmap kept its promise, but {} forced cases lost data through the write hole.\n\
             --consistency journal closes it.",
            report.write_holes
        ),
        None => "Nothing was lost.".to_owned(),
    }
}

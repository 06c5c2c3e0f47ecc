//! `raidd sim validate`.

use std::path::PathBuf;
use std::process::ExitCode;

use raidlab::validation::{self, Comparison, Table};
use serde::Serialize;

use crate::cli::output;

/// Compare the emulator, scheduler and models with the papers and with real drives
///
/// Exits with 1 if a target is missed. Figures that the emulator is known to get wrong are shown as
/// known misses, with their cause, and have no target.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  raidd sim validate
  raidd sim validate --only emulator --traces valid --disksim valid    # valid/ of DiskSim 4.0")]
pub(crate) struct Args {
    /// Run only these parts
    #[arg(long, value_delimiter = ',')]
    only: Vec<Part>,
    /// The folder with DiskSim 4.0's cheetah4LP.trace and barracuda.trace
    #[arg(long, value_name = "FOLDER")]
    traces: Option<PathBuf>,
    /// The folder with DiskSim 4.0's .parv files: imports each drive whose trace is there or in --traces
    #[arg(long, value_name = "FOLDER")]
    disksim: Option<PathBuf>,
    /// Seeds the workloads
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Print Markdown tables
    #[arg(long, conflicts_with = "json")]
    markdown: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum Part {
    Emulator,
    Scheduler,
    Models,
}

#[derive(Serialize)]
struct Results {
    targets: usize,
    missed: usize,
    known_misses: usize,
    tables: Vec<Table>,
}

const HEADINGS: [&str; 6] = ["what", "ours", "reference", "difference", "target", "met"];

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let mut parts = vec![Part::Emulator, Part::Scheduler, Part::Models];
    parts.retain(|part| args.only.is_empty() || args.only.contains(part));
    let mut tables = Vec::new();
    match &args.traces {
        _ if !parts.contains(&Part::Emulator) => {}
        Some(folder) => tables.push(validation::emulator::trace_table(folder)?),
        None => {
            output::note("Skipping the traces of real drives: name their folder with --traces.")
        }
    }
    if let Some(folder) = args.disksim.as_deref().filter(|_| parts.contains(&Part::Emulator)) {
        let traces = args.traces.as_deref().unwrap_or(folder);
        tables.push(validation::emulator::imported_table(folder, traces)?);
    }
    let progress = output::progress_bar("comparing", parts.len() as u64);
    for part in progress.wrap_iter(parts.into_iter()) {
        tables.extend(match part {
            Part::Emulator => validation::emulator::tables(args.seed),
            Part::Scheduler => validation::scheduler::tables(args.seed),
            Part::Models => validation::models::tables(args.seed),
        });
    }
    let rows = || tables.iter().flat_map(|table| &table.rows);
    let verdicts = || rows().filter_map(|row| row.met);
    let results = Results {
        targets: verdicts().count(),
        missed: verdicts().filter(|met| !met).count(),
        known_misses: rows().filter_map(|row| row.known_miss).count(),
        tables,
    };
    output::report(args.json, &results, || {
        results.text(if args.markdown { markdown } else { plain })
    })?;
    Ok(if results.missed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

impl Results {
    fn text(&self, render: fn(&Table) -> String) -> String {
        let tables: Vec<_> = self.tables.iter().map(render).collect();
        let known = match self.known_misses {
            0 => String::new(),
            count => format!(" Known misses, which have no target: {count}."),
        };
        format!(
            "{}\n{} of {} targets met.{known}",
            tables.join("\n"),
            self.targets - self.missed,
            self.targets
        )
    }
}

fn plain(table: &Table) -> String {
    let mut columns = output::Table::new(HEADINGS);
    table.rows.iter().for_each(|row| columns.row(cells(row)));
    format!("{}\n{columns}", table.title)
}

fn markdown(table: &Table) -> String {
    let rows = table.rows.iter().map(|row| format!("| {} |\n", cells(row).join(" | ")));
    let (headings, rows) = (HEADINGS.join(" | "), rows.collect::<String>());
    format!("### {}\n\n| {headings} |\n|---|--:|--:|--:|---|---|\n{rows}", table.title)
}

fn cells(row: &Comparison) -> [String; 6] {
    let divisor = row.reference.filter(|&reference| reference != 0.0);
    let difference = divisor.map(|reference| (row.ours / reference - 1.0) * 100.0);
    [
        row.what.clone(),
        figure(row.ours),
        row.reference.map(figure).unwrap_or_default(),
        difference.map(|percent| format!("{percent:+.1}%")).unwrap_or_default(),
        row.target.clone().unwrap_or_default(),
        match row.known_miss {
            Some(cause) => format!("known miss: {cause}"),
            None => row.met.map_or("", |met| if met { "yes" } else { "NO" }).into(),
        },
    ]
}

fn figure(value: f64) -> String {
    let decimals = match value.abs() {
        100.0.. => 1,
        1.0.. => 2,
        _ => 3,
    };
    format!("{value:.decimals$}")
}

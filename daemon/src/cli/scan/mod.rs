//! `raidd scan`.

mod arrays;
mod contents;
mod guesses;
mod places;

use std::process::ExitCode;

use clap::builder::TypedValueParser;
use places::Places;

use super::member_names::any_path;
use super::output::{self, printable};
use crate::config::MapFile;
use crate::service::runtime;

/// Find md arrays in files, directories and devices, and say how to open each
///
/// It looks inside partitions, and inside arrays for further arrays. It writes nothing and takes no
/// lock. Exits 0 if it found an array or has a guess that is at least likely, and otherwise 1.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  raidd scan images/
  raidd scan --guess sdb.img sdc.img sdd.img")]
pub(crate) struct Args {
    /// Files, directories, block devices or NBD URIs; disk.img#2 is a partition
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<String>,
    /// Ignore superblocks, and work out the geometry of the one array that the disks belong to
    #[arg(long)]
    guess: bool,
    /// The ddrescue map of an image [default: a map beside it, such as sdb.map for sdb.img]
    #[arg(long, value_name = "MEMBER=FILE")]
    #[arg(value_parser = any_path().try_map(MapFile::try_from))]
    mapfile: Vec<MapFile>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let places = Places::gather(&args.paths, &args.mapfile)?;
    let has_found = if args.guess {
        let report = runtime::block_on(guesses::Report::of(&places))?;
        output::report(args.json, &report, || report.text())?;
        report.has_answer()
    } else {
        let report = runtime::block_on(arrays::Report::of(&places))?;
        output::report(args.json, &report, || report.text())?;
        report.has_answer()
    };
    Ok(if has_found { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// A labelled line, as `status` prints them.
fn line(label: &str, text: &str) -> String {
    let colon = if label.is_empty() { ' ' } else { ':' };
    format!("{label:>7}{colon} {}\n", printable(text))
}

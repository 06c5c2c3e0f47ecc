//! `raidd calibrate`.

use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, ensure};
use raidcore::Disk;
use raidlab::advice::calibration::{Calibration, Source, calibrate};
use raidlab::advice::hardware;
use serde::Serialize;

use super::advise::options::mib;
use super::output::{self, Table};
use crate::disks::{self, Access};
use crate::service::{member, runtime};

/// Time reads of a file, device or NBD export, and write a rig that behaves like it
///
/// Nothing is written to the target, which should be otherwise idle. A hard drive takes about
/// 15 seconds.
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:
  raidd calibrate /dev/sdb --output my-disk.toml
  raidd advise --rig my-disk.toml --disks 8")]
pub struct Args {
    /// A path, or an nbd://, nbds:// or nbd+unix:// URI
    #[arg(value_name = "TARGET")]
    target: String,
    /// Write the rig here [default: to standard output]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Replace an earlier rig at --output
    #[arg(long, requires = "output")]
    force: bool,
    /// What reports call the rig [default: the output's name]
    #[arg(long, value_parser = rig_name)]
    name: Option<String>,
    /// Seeds the places that are read [default: new ones, which no cache remembers]
    #[arg(long)]
    seed: Option<u64>,
    /// Print the measurements and the rig as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    measured: Calibration,
    positioning_ms: f64,
    transfer_mib_per_s: f64,
    warning: Option<&'static str>,
    rig: String,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    if let Some(path) = &args.output {
        ensure_replaceable(path, args.force)?;
    }
    let measured = runtime::block_on(async {
        let disk = open(&args.target, Access::Observe).await?;
        output::note(format_args!("timing reads of {}", output::printable(&args.target)));
        let bar = output::progress_bar("calibrating", 100);
        let progress = |share: f64| bar.set_position((100.0 * share) as u64);
        let seed = args.seed.unwrap_or_else(rand::random);
        let measured = calibrate(&disk, &runtime::current(), seed, progress).await;
        measured.with_context(|| format!("cannot calibrate {:?}", args.target))
    })?;
    let stem = args.output.as_deref().and_then(Path::file_stem).map(|stem| stem.to_string_lossy());
    let name = args.name.clone().or_else(|| rig_name(&stem?).ok());
    let (text, rig) = measured.to_rig(name.as_deref().unwrap_or("calibrated"))?;
    let drive = hardware(&rig, 0..u64::MAX).drive;
    let report = Report {
        positioning_ms: drive.positioning_s() * 1e3,
        transfer_mib_per_s: mib(drive.bytes_per_s()),
        warning: warning(measured.source),
        measured,
        rig: text,
    };
    if let Some(warning) = report.warning {
        output::note(format_args!("warning: {warning}"));
    }
    if let Some(path) = &args.output {
        std::fs::write(path, &report.rig)
            .with_context(|| format!("cannot write the rig to {path:?}"))?;
    }
    output::report(args.json, &report, || match &args.output {
        Some(path) => summary(&report, path),
        None => report.rig.clone(),
    })?;
    Ok(ExitCode::SUCCESS)
}

/// Opens a path or URI for timing: past the page cache where that can be done.
pub(super) async fn open(target: &str, access: Access) -> anyhow::Result<Arc<dyn Disk>> {
    let options = disks::Options { caching: disks::Caching::Direct, ..disks::Options::new(access) };
    Ok(member::open(target, options).await?.disk)
}

fn rig_name(text: &str) -> Result<String, &'static str> {
    let is_good = !text.trim().is_empty() && !text.contains(char::is_control);
    is_good.then(|| text.to_owned()).ok_or("a name is printable text")
}

/// Swapped arguments must not put a rig over a disk, even with `--force`.
fn ensure_replaceable(path: &Path, force: bool) -> anyhow::Result<()> {
    const RIG_BYTES_MAX: u64 = 1 << 20;
    let Ok(existing) = std::fs::metadata(path) else {
        let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
        ensure!(parent.is_none_or(Path::is_dir), "the directory of {path:?} does not exist");
        return Ok(());
    };
    let may_be_rig = existing.is_file() && existing.len() <= RIG_BYTES_MAX;
    ensure!(may_be_rig, "{path:?} exists and is not a rig; choose another --output");
    ensure!(
        force || existing.len() == 0,
        "{path:?} exists; choose another --output, or add --force"
    );
    Ok(())
}

fn warning(source: Source) -> Option<&'static str> {
    match source {
        Source::Rotating => None,
        Source::PageCache => Some(
            "this measured the page cache, not a disk; calibrate the device itself, or a file on a \
             file system that allows direct I/O",
        ),
        Source::Holes => Some(
            "this measured the holes of a sparse file, which like the page cache reach no disk; \
             fill the file, or calibrate the device itself",
        ),
        _ => Some(
            "no seek or rotation showed, so this measured flash or the page cache of a server or \
             hypervisor; the rig serves one request at a time, and will understate either under load",
        ),
    }
}

fn summary(report: &Report, path: &Path) -> String {
    let measured = &report.measured;
    let mut table = Table::new(["MEASURED", ""]);
    let mut row = |name: &str, value: String| table.row([name, &value]);
    row("size", output::bytes(measured.size_bytes));
    row("random 4 KiB read", format!("{:.2} ms", measured.random_read_ms));
    if let Some(revolution_ms) = measured.revolution_ms {
        row("positioning", format!("{:.2} ms", report.positioning_ms));
        row("rotation", format!("{:.0} rpm", 60_000.0 / revolution_ms));
    }
    row("sequential read", format!("{:.1} MiB/s", report.transfer_mib_per_s));
    row("gain from 32 outstanding", format!("{:.1} times", measured.queueing_gain));
    let mut text = table.to_string();
    let rig = output::quote(&path.to_string_lossy());
    let _ = write!(text, "\nNext: raidd advise --rig {rig} --disks 8");
    text
}

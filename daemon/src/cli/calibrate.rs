//! `raidd calibrate`.

mod serving;

use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, ensure};
use raidcore::Disk;
use raidlab::advice::calibration::{
    Calibration, Command, SCRATCH_BYTES, Source, Timing, calibrate_with_scratch,
};
use raidlab::advice::hardware;
use serde::Serialize;

use super::advise::options::mib;
use super::new_files::NewFiles;
use super::output::{self, Table};
use crate::disks::{self, Access};
use crate::nbd::client::is_uri;
use crate::service::{member, runtime, signals};

/// Time a file, device or NBD export, and write a rig that behaves like it
///
/// It may be a hard drive, flash, a virtual disk or a remote export, and should be otherwise idle.
/// Nothing is written to it: writes and flushes are timed only on --scratch. It takes about half a
/// minute.
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:
  raidd calibrate /dev/sdb --scratch /mnt/sdb/scratch --output my-disk.toml
  raidd advise --rig my-disk.toml --disks 8")]
pub(crate) struct Args {
    /// A path, or an nbd://, nbds:// or nbd+unix:// URI
    #[arg(value_name = "TARGET")]
    target: String,
    /// Time writes and flushes too, on a file of this name on the same disk. It takes 256 MiB,
    /// and is deleted afterwards
    #[arg(long, value_name = "FILE")]
    scratch: Option<String>,
    /// Let --scratch be an export, a device or a file that exists, and overwrite its first 256 MiB
    #[arg(long, requires = "scratch")]
    destroy_data: bool,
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

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    if let Some(path) = &args.output {
        ensure_replaceable(path, args.force)?;
    }
    let measured = runtime::block_on(async {
        let disk = open(&args.target, Access::Observe).await?;
        // Ctrl-C must not leave the scratch file behind.
        let stop = signals::stop_requests()?;
        let scratch = match &args.scratch {
            Some(name) => Some(open_scratch(name, args.destroy_data).await?),
            None => None,
        };
        output::note(format_args!("timing {}", output::printable(&args.target)));
        let bar = output::progress_bar("calibrating", 100);
        let progress = |share: f64| bar.set_position((100.0 * share) as u64);
        let seed = args.seed.unwrap_or_else(rand::random);
        let (runtime, scratch) = (runtime::current(), scratch.as_ref().map(|(disk, _)| disk));
        let measuring = async {
            let mut measured =
                calibrate_with_scratch(&disk, scratch, &runtime, seed, progress).await?;
            if measured.is_quick() {
                serving::measure(&mut measured, &args.target, &disk).await?;
            }
            anyhow::Ok(measured)
        };
        let measured = stop.run_until_cancelled(measuring).await.context("interrupted")?;
        measured.with_context(|| format!("cannot calibrate {:?}", args.target))
    })?;
    let stem = args.output.as_deref().and_then(Path::file_stem).map(|stem| stem.to_string_lossy());
    let name = args.name.clone().or_else(|| rig_name(&stem?).ok());
    let (text, rig) = measured.to_rig(name.as_deref().unwrap_or("calibrated"))?;
    let drive = hardware(&rig, 0..u64::MAX).drive;
    let report = Report {
        positioning_ms: drive.positioning_s() * 1e3,
        transfer_mib_per_s: mib(match measured.source {
            Source::Rotating => drive.bytes_per_s(),
            _ => measured.zone_bytes_per_s[0],
        }),
        warning: warning(&measured),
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

/// The disk, and the file that was made for it.
async fn open_scratch(name: &str, may_destroy: bool) -> anyhow::Result<(Arc<dyn Disk>, NewFiles)> {
    let is_new = !is_uri(name) && std::fs::symlink_metadata(name).is_err();
    ensure!(
        is_new || may_destroy,
        "the scratch space {name:?} exists, and would be overwritten; name a new file, \
         or add --destroy-data"
    );
    let made = NewFiles::make(&[name.to_owned()], Some(SCRATCH_BYTES))?;
    Ok((open(name, Access::ReadWrite).await?, made))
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

fn warning(measured: &Calibration) -> Option<&'static str> {
    /// Quicker than reading flash through any driver.
    const CACHE_MS_MAX: f64 = 0.06;
    let is_noisy = |timing: &&Timing| timing.noise.is_some_and(|noise| noise > 0.5);
    match measured.source {
        Source::PageCache => Some(
            "this measured the page cache, not a disk; calibrate the device itself, or a file on a \
             file system that allows direct I/O",
        ),
        Source::Holes => Some(
            "this measured the holes of a sparse file, which like the page cache reach no disk; \
             fill the file, or calibrate the device itself",
        ),
        _ if 2 * measured.timings.iter().filter(is_noisy).count() > measured.timings.len() => Some(
            "most times changed by half from one pass to the next; calibrate again while the disk \
             and this computer are idle",
        ),
        Source::Server if measured.random_read_ms < CACHE_MS_MAX => Some(
            "reads were so quick that the page cache of a server or hypervisor must have answered; \
             the rig will be too fast for data that does not fit there",
        ),
        _ => None,
    }
}

fn summary(report: &Report, path: &Path) -> String {
    let measured = &report.measured;
    let mut table = Table::new(["MEASURED", ""]);
    let mut row = |name: &str, value: String| table.row([name, &value]);
    let kind = match measured.source {
        Source::Rotating => "a hard drive",
        Source::Flash => "flash",
        Source::Server => "a virtual disk or a remote export",
        _ => "memory",
    };
    row("it behaves as", kind.into());
    row("size", output::bytes(measured.size_bytes));
    row("random 4 KiB read", format!("{:.2} ms", measured.random_read_ms));
    if let Some(revolution_ms) = measured.revolution_ms {
        row("positioning", format!("{:.2} ms", report.positioning_ms));
        row("rotation", format!("{:.0} rpm", 60_000.0 / revolution_ms));
    }
    row("sequential read", format!("{:.1} MiB/s", report.transfer_mib_per_s));
    if let Some(throttle) = measured.throttle {
        let (rate, burst) = (mib(throttle.bytes_per_s), output::bytes(throttle.burst_bytes as u64));
        row("throttle", format!("{rate:.1} MiB/s after {burst}"));
    }
    row("gain from 32 outstanding", format!("{:.1} times", measured.queueing_gain));
    if let Some(serving) = measured.serving {
        row("processor time to serve a request", format!("{:.3} ms", serving.request_ms));
    }
    let mut text = format!("{table}\n{}", timings(measured));
    if measured.timings.iter().all(|timing| timing.command == Command::Read) {
        text += "\nThe times of writes and flushes are assumed. --scratch measures them.\n";
    }
    let rig = output::quote(&path.to_string_lossy());
    let _ = write!(text, "\nNext: raidd advise --rig {rig} --disks 8");
    text
}

fn timings(measured: &Calibration) -> Table {
    let mut table = Table::new(["LOAD", "SIZE", "DEPTH", "MEASURED, ms", "RIG, ms", "NOISE"]);
    for timing in measured.timings.iter().filter(|timing| [1, 4, 16].contains(&timing.depth)) {
        let load = match timing.command {
            Command::Read => "reads",
            Command::Write => "writes",
            _ => "a flush after writes",
        };
        table.row([
            load.to_owned(),
            output::bytes(timing.bytes),
            timing.depth.to_string(),
            format!("{:.3}", timing.measured_ms),
            format!("{:.3}", timing.rig_ms),
            timing.noise.map_or("-".into(), |noise| format!("{:.0}%", 100.0 * noise)),
        ]);
    }
    table
}

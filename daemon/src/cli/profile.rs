//! `raidd profile`.

mod report;

use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, ensure};
use emudisk::rig::Rig;

use raidcore::layout::{Geometry, Layout, Level};
use raidcore::sched::Policy;
use raidlab::profile::{Analysis, Direction, Point, Shape, Sweep};

use self::report::Report;
use super::advise::options::{self, Op};
use super::{calibrate, output, parse};
use crate::disks::Access;
use crate::service::runtime;

/// Find an array's bottlenecks from outside, and what more disks or buses would bring
///
/// It raises the load until throughput stops rising, for a range of requests, and fits each
/// bottleneck's time per access and per byte. Give either a URI or a rig to simulate.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  raidd profile --rig cheetah-ultra1 --disks 4 --size 128K
  raidd profile nbd://localhost --level 5 --disks 8 --chunk 64K")]
pub(crate) struct Args {
    /// An nbd://, nbds:// or nbd+unix:// URI, or a path
    #[arg(required_unless_present = "rig", conflicts_with = "rig")]
    target: Option<String>,
    /// Simulate an array of this built-in rig or rig file
    #[arg(long)]
    rig: Option<String>,
    /// How many disks the array has [default: 4 of a rig; an export counts as one]
    #[arg(long, value_parser = clap::value_parser!(u8).range(1..=64))]
    disks: Option<u8>,
    /// How many buses they are spread over [default: as the rig says, or 1]
    #[arg(long, value_parser = clap::value_parser!(u8).range(1..=64))]
    buses: Option<u8>,
    /// The array's level
    #[arg(long, default_value = "0")]
    level: Level,
    /// The array's chunk
    #[arg(long, value_name = "SIZE", default_value = "64K", value_parser = options::request_size)]
    chunk: u64,
    /// Profile reads, or each way of writing
    #[arg(long, value_enum, default_value = "read")]
    op: Op,
    /// Let `--op write` overwrite the target with noise. All its data is lost
    #[arg(long, conflicts_with = "rig")]
    destroy_data: bool,
    /// The request size to name the bottleneck for [default: one chunk]
    #[arg(long, value_parser = options::request_size)]
    size: Option<u64>,
    /// Ask what this many more disks would bring [default: as many again]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u8).range(1..=64))]
    add_disks: Option<u8>,
    /// Ask what this many more buses would bring
    #[arg(long, value_name = "COUNT", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=64))]
    add_buses: u8,
    /// The simulated array's scheduler. Any but fifo shortens the seeks that are measured
    #[arg(long, default_value = "fifo", conflicts_with = "target")]
    scheduler: Policy,
    /// The least time to spend on each load of a target
    #[arg(long, default_value = "300ms", value_parser = parse::duration, conflicts_with = "rig")]
    time: Duration,
    /// Seeds the requests
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let rig = args.rig.as_deref().map(Rig::load).transpose()?;
    if let Some(rig) = &rig {
        rig.require_time()?;
        rig.require_one_kind()?;
    }
    let direction = if args.op == Op::Read { Direction::Read } else { Direction::Write };
    let sweep = Sweep { shape: args.shape(rig.as_ref())?, direction, seed: args.seed };
    let points = match (&rig, &args.target) {
        (Some(rig), _) => sweep.simulated(rig, args.scheduler, progress())?,
        (None, target) => args.measure(&sweep, target.as_deref().unwrap_or_default())?,
    };
    let analyses = Analysis::of(&points);
    ensure!(!analyses.is_empty(), "too few request sizes fit in the target; profile a larger one");
    let report = Report::new(&args, &sweep, analyses);
    output::report(args.json, &report, || &report)?;
    Ok(ExitCode::SUCCESS)
}

impl Args {
    fn shape(&self, rig: Option<&Rig>) -> anyhow::Result<Shape> {
        let usual = if rig.is_some() { 4 } else { 1 };
        let disks = self.disks.map_or(usual, usize::from);
        let geometry = Geometry::new(self.level, disks, self.chunk);
        Layout::new(geometry, self.chunk).context("check --level and --disks")?;
        let of_rig = rig.map_or(1, |rig| disks.div_ceil(rig.bus.disks_per_bus as usize));
        let buses = self.buses.map_or(of_rig, usize::from);
        ensure!(buses <= disks, "{disks} disks cannot use {buses} buses; lower --buses");
        Ok(Shape { geometry, buses })
    }

    fn measure(&self, sweep: &Sweep, target: &str) -> anyhow::Result<Vec<Point>> {
        ensure!(
            self.op == Op::Read || self.destroy_data,
            "profiling writes overwrites {target:?}; add --destroy-data if all its data may be lost"
        );
        let access = if self.op == Op::Read { Access::Observe } else { Access::ReadWrite };
        runtime::block_on(async {
            let disk = calibrate::open(target, access).await?;
            let points = sweep.device(&disk, &runtime::current(), self.time, progress()).await;
            points.with_context(|| format!("a request to {target:?} failed"))
        })
    }
}

/// A bar on a terminal. Elsewhere, a line at each quarter.
fn progress() -> impl FnMut(f64) {
    let (bar, mut quarters) = (output::progress_bar("profiling", 100), 0);
    move |share| {
        let percent = (100.0 * share) as u64;
        bar.set_position(percent);
        if bar.is_hidden() && percent >= 25 * quarters {
            quarters = percent / 25 + 1;
            output::note(format_args!("profiling: {percent}%"));
        }
    }
}

//! The options by which `advise`, `profile` and `sim array` describe an array and its load.

use std::fmt;
use std::str::FromStr;

use anyhow::{Context, ensure};
use emudisk::rig::Rig;
use raidcore::array::Consistency;
use raidcore::layout::{Geometry, Layout, Level};
use raidcore::model::{Alignment, Setup};
use raidcore::{Role, SECTOR_BYTES};
use raidlab::closed_loop::{Load, REQUEST_BYTES_MAX, SizeDistribution};

use crate::cli::{output, parse};

/// The most clients that a load may have.
pub(crate) const CONCURRENCY_MAX: i64 = 4096;

/// A level that `create` takes, or RAID 3.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum AnyLevel {
    Md(Level),
    /// RAID 4 with a chunk of one sector, on synchronised spindles.
    Raid3,
}

impl FromStr for AnyLevel {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.to_ascii_lowercase().as_str() {
            "3" | "raid3" => Ok(Self::Raid3),
            _ => text.parse().map(Self::Md).map_err(|_| "use 0, 1, 3, 4, 5, 6 or 10"),
        }
    }
}

impl AnyLevel {
    /// The geometry of this level, and the rig as the level needs it.
    pub(crate) fn on(self, mut rig: Rig, disks: usize, chunk_bytes: u64) -> (Rig, Geometry) {
        rig.drive.synchronized |= self == Self::Raid3;
        match self {
            Self::Md(level) => (rig, Geometry::new(level, disks, chunk_bytes)),
            Self::Raid3 => (rig, Geometry::new(Level::Raid4, disks, SECTOR_BYTES)),
        }
    }

    /// What `--consistency` asks for, if this level can have it.
    pub(crate) fn consistency(self, asked: Option<Consistency>) -> anyhow::Result<Consistency> {
        ensure!(
            asked.is_none() || !matches!(self, Self::Raid3 | Self::Md(Level::Raid0)),
            "{self} has neither journal nor bitmap; leave out --consistency"
        );
        Ok(asked.unwrap_or(Consistency::None))
    }

    pub(crate) fn number(self) -> u8 {
        match self {
            Self::Md(level) => level.into(),
            Self::Raid3 => 3,
        }
    }
}

impl fmt::Display for AnyLevel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "RAID {}", self.number())
    }
}

#[derive(Debug, clap::Args)]
pub(crate) struct ArrayOptions {
    /// A built-in rig (see `raidd rigs`) or a rig file
    #[arg(long)]
    pub rig: String,
    /// How many disks the array has
    #[arg(long, value_parser = clap::value_parser!(u8).range(1..=64))]
    pub disks: u8,
    /// How much of each disk it uses, from the outer edge [default: all]
    #[arg(long, value_name = "SIZE", value_parser = parse::size)]
    pub member_size: Option<u64>,
    /// Lose these members, counted from 0
    #[arg(long, value_name = "ROLE", value_delimiter = ',')]
    pub missing: Vec<usize>,
}

impl ArrayOptions {
    /// The array with no metadata and the default scheduler, if it can exist and run.
    pub(crate) fn setup(&self, rig: &Rig, geometry: Geometry) -> anyhow::Result<Setup> {
        let member_bytes = self.member_size.unwrap_or(rig.drive.capacity_bytes());
        let mut setup = Setup::new(geometry, member_bytes / SECTOR_BYTES * SECTOR_BYTES);
        Layout::new(geometry, setup.member_bytes)?;
        setup.missing = missing_roles(geometry, &self.missing)?;
        Ok(setup)
    }
}

/// The roles that `--missing` names, if the array has them and can do without them.
pub(crate) fn missing_roles(geometry: Geometry, missing: &[usize]) -> anyhow::Result<Vec<Role>> {
    for &role in missing {
        let last = geometry.members - 1;
        ensure!(role <= last, "there is no member {role}; --missing takes 0 to {last}");
    }
    ensure!(
        geometry.survives(|role| !missing.contains(&role.0)),
        "{} cannot run with those members missing; lose fewer, or choose another level",
        geometry.level
    );
    Ok((0..geometry.members).filter(|role| missing.contains(role)).map(Role).collect())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Op {
    Read,
    Write,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum Distribution {
    /// Every request has the given size
    Fixed,
    /// Exponential, with the given size as its mean
    Exponential,
    /// Normal, with the given size as mean and standard deviation, cut off at zero
    Normal,
}

/// All about a load but its size and concurrency.
#[derive(Debug, clap::Args)]
pub(crate) struct LoadOptions {
    /// What the requests do
    #[arg(long, value_enum, default_value = "read")]
    op: Op,
    /// Mix reads and writes, with this share of reads
    #[arg(long, value_name = "PERCENT", value_parser = percent, conflicts_with = "op")]
    reads: Option<f64>,
    /// How request sizes vary
    #[arg(long, value_enum, default_value = "fixed", requires = "size")]
    distribution: Distribution,
    /// The share of requests that start where the one before ended
    #[arg(long, value_name = "PERCENT", value_parser = percent, default_value = "0")]
    sequential: f64,
    /// Start requests on multiples of this [default: the stripe, chunk or size, whichever divides
    /// a fixed size; any sector for sizes that vary]
    #[arg(long, value_name = "SIZE", value_parser = request_size)]
    align: Option<u64>,
}

impl LoadOptions {
    pub(crate) fn sizes(&self, bytes: u64) -> SizeDistribution {
        match self.distribution {
            Distribution::Fixed => SizeDistribution::Fixed(bytes),
            Distribution::Exponential => SizeDistribution::Exponential(bytes),
            Distribution::Normal => SizeDistribution::Normal(bytes),
        }
    }

    pub(crate) fn load(&self, sizes: SizeDistribution, concurrency: usize) -> Load {
        let mut load = Load::reads(sizes, concurrency);
        load.read_share = self.reads.unwrap_or(f64::from(self.op == Op::Read));
        load.sequential_share = self.sequential;
        load.alignment = self.align.map_or(load.alignment, Alignment::Bytes);
        load
    }
}

/// Whole sectors, up to the largest request.
pub(crate) fn request_size(text: &str) -> Result<u64, String> {
    let bytes = parse::size(text)?;
    if bytes > REQUEST_BYTES_MAX || !bytes.is_multiple_of(SECTOR_BYTES) {
        return Err("use a multiple of 512 bytes, up to 32M".to_owned());
    }
    Ok(bytes)
}

/// A percentage, as a share from 0 to 1.
fn percent(text: &str) -> Result<f64, &'static str> {
    let number = text.trim().trim_end_matches('%').parse::<f64>().ok();
    let share = number.map(|number| number / 100.0).filter(|share| (0.0..=1.0).contains(share));
    share.ok_or("use a percentage from 0 to 100")
}

/// Fails unless the array holds several requests of this size.
pub(crate) fn ensure_room(setup: &Setup, request_bytes: u64) -> anyhow::Result<()> {
    let size_bytes =
        Layout::new(setup.geometry, setup.member_bytes).context("bad geometry")?.size_bytes();
    ensure!(
        request_bytes <= size_bytes / 2,
        "an array of {} is too small for requests of {}; raise --member-size or lower --size",
        output::bytes(size_bytes),
        output::bytes(request_bytes)
    );
    Ok(())
}

/// As in `256 KiB` or `exponential 16 KiB`.
pub(crate) fn describe_sizes(sizes: SizeDistribution) -> String {
    match sizes {
        SizeDistribution::Fixed(bytes) => output::bytes(bytes),
        SizeDistribution::Exponential(bytes) => format!("exponential {}", output::bytes(bytes)),
        SizeDistribution::Normal(bytes) => format!("normal {}", output::bytes(bytes)),
    }
}

/// As in `reads` or `70% reads`.
pub(crate) fn describe_mix(read_share: f64) -> String {
    match read_share {
        1.0 => "reads".to_owned(),
        0.0 => "writes".to_owned(),
        _ => format!("{:.0}% reads", 100.0 * read_share),
    }
}

/// Bytes a second in the unit of every report.
pub(crate) fn mib(bytes_per_s: f64) -> f64 {
    bytes_per_s / f64::from(1 << 20)
}

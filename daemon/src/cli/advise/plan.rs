//! The array that `advise` is asked about, and the others to compare it with.

use anyhow::Context;
use emudisk::rig::Rig;
use raidcore::array::{Consistency, Status};
use raidcore::layout::{Geometry, Level};
use raidcore::model::Setup;
use raidcore::sched::Policy;

use super::options::ArrayOptions;
use crate::cli::{output, parse};
use crate::control::Client;
use crate::control::protocol::Conditions;

#[derive(Debug, clap::Args)]
pub(crate) struct PlanOptions {
    /// A built-in rig (see `raidd rigs`) or a rig file
    #[arg(long, required_unless_present = "control")]
    rig: Option<String>,
    /// How many disks the array has
    #[arg(long, required_unless_present = "control")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=64))]
    disks: Option<u8>,
    /// How much of each disk it uses, from the outer edge [default: all]
    #[arg(long, value_name = "SIZE", value_parser = parse::size)]
    member_size: Option<u64>,
    /// Lose these members, counted from 0
    #[arg(long, value_name = "ROLE", value_delimiter = ',')]
    missing: Vec<usize>,
    /// 0, 1, 4, 5, 6 or 10 [default: 5]
    #[arg(long)]
    level: Option<Level>,
    /// The scheduler that will serve the array: auto, fifo, sorted or pipeline [default: auto]
    #[arg(long)]
    scheduler: Option<Policy>,
    /// journal or bitmap [default: journal, where there is redundancy]
    #[arg(long)]
    consistency: Option<Consistency>,
    /// Try the recorded load on these numbers of disks too [default: two more]
    #[arg(long, value_name = "N", value_delimiter = ',', requires = "recorded")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=64))]
    compare_disks: Vec<u8>,
    /// Try the recorded load on this rig too; may be repeated
    #[arg(long, value_name = "RIG", requires = "recorded")]
    compare_rig: Vec<String>,
    /// The members to name in the `create` line [default: new sparse files]
    #[arg(value_name = "MEMBER")]
    members: Vec<String>,
}

pub(crate) struct Plan<'a> {
    pub array: ArrayOptions,
    pub level: Level,
    scheduler: Policy,
    consistency: Consistency,
    /// That of the running array, if there is one.
    pub present_chunk_bytes: Option<u64>,
    /// Its daemon, if the advice is for an array that differs from it in no more than the chunk.
    daemon: Option<Client<'a>>,
    pub compare_disks: &'a [u8],
    pub compare_rigs: &'a [String],
    pub members: &'a [String],
}

impl PlanOptions {
    /// Takes what was left out from the `live` array, or else from the defaults.
    pub(crate) fn complete<'a>(
        &'a self,
        live: Option<&Conditions>,
        daemon: Option<Client<'a>>,
    ) -> anyhow::Result<(Rig, Plan<'a>)> {
        let rig = match &self.rig {
            Some(name) => Rig::load(name)?,
            None => live.and_then(|live| live.rig.clone()).context(
                "the daemon does not know one rig for this array's disks; \
                 name one with --rig, or measure one with `raidd calibrate`",
            )?,
        };
        rig.check()?;
        rig.require_time()?;
        let status = live.map(|live| &live.status.status);
        let disks = self.disks.or_else(|| status?.raid_disks.try_into().ok());
        let array = ArrayOptions {
            rig: rig.name.clone(),
            disks: disks.context("the array has too many members to simulate; give --disks")?,
            member_size: self.member_size.or(live.map(|live| live.member_bytes)),
            missing: self.missing.clone(),
        };
        let has_bitmap = status.is_some_and(|status| status.consistency == Consistency::Bitmap);
        let consistency = if has_bitmap { Consistency::Bitmap } else { Consistency::Journal };
        let is_alike = |status: &Status| {
            status.level != Level::Raid1
                && self.level.is_none_or(|level| level == status.level)
                && usize::from(array.disks) == status.raid_disks
        };
        let plan = Plan {
            daemon: daemon.filter(|_| status.is_some_and(is_alike)),
            array,
            level: self.level.or(status.map(|status| status.level)).unwrap_or(Level::Raid5),
            scheduler: self.scheduler.or(live.map(|live| live.scheduler)).unwrap_or_default(),
            consistency: self.consistency.unwrap_or(consistency),
            present_chunk_bytes: status.map(|status| status.chunk_bytes),
            compare_disks: &self.compare_disks,
            compare_rigs: &self.compare_rig,
            members: &self.members,
        };
        Ok((rig, plan))
    }
}

impl Plan<'_> {
    /// The array as `create` and `serve` would run it, at the smallest chunk.
    pub(crate) fn setup(&self, rig: &Rig, level: Level, disks: u8) -> anyhow::Result<Setup> {
        let mut setup = self.array.setup(rig, Geometry::new(level, disks.into(), 4096))?;
        setup.scheduler = self.scheduler;
        if level != Level::Raid0 {
            setup.consistency = self.consistency;
        }
        Ok(setup)
    }

    /// The command that turns the running array into the recommended one, if that differs.
    pub(crate) fn reshape_line(&self, chunk_bytes: u64) -> Option<String> {
        let daemon = self.daemon.filter(|_| self.present_chunk_bytes != Some(chunk_bytes))?;
        let array = daemon
            .array
            .map(|name| format!(" --array {}", output::quote(name)))
            .unwrap_or_default();
        let (chunk, socket) =
            (output::size_argument(chunk_bytes), output::quote_path(daemon.socket));
        Some(format!("raidd reshape --chunk {chunk} --control {socket}{array}"))
    }

    /// The command that makes the recommended array.
    pub(crate) fn create_line(&self, setup: &Setup, chunk_bytes: u64) -> String {
        let (level, chunk) = (u8::from(self.level), output::size_argument(chunk_bytes));
        let mut words = vec![format!("raidd create --level {level} --chunk {chunk}")];
        if setup.consistency == Consistency::Bitmap {
            words.push("--consistency bitmap".to_owned());
        }
        if self.members.is_empty() || self.array.member_size.is_some() {
            let bytes = self.array.member_size.unwrap_or(setup.member_bytes >> 20 << 20);
            words.push(format!("--member-size {}", output::size_argument(bytes)));
        }
        if self.members.is_empty() {
            words.extend((0..self.array.disks).map(|role| format!("disk{role}.img")));
        } else if self.members.iter().any(|member| member.starts_with('-')) {
            words.push("--".to_owned());
        }
        words.extend(self.members.iter().map(|member| output::quote(member)));
        words.join(" ")
    }
}

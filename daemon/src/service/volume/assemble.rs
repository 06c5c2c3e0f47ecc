//! From an array's settings to a running array, in two steps so that a daemon can check all of
//! its arrays before it writes to any.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use emudisk::rig::Rig;
use futures_util::future::join_all;
use raidcore::array::{
    Assembly, Commit, Consistency, Existing, Health, MemberState, OpenError, Status,
};
use raidcore::disk::Medium;
use raidcore::{Array, Disk};

use super::emulation::Emulation;
use super::open_disks::OpenDisks;
use super::{Volume, rescue, search, sectors};
use crate::config::ArrayConfig;
use crate::disks::{LogDirectory, Site};
use crate::export::{Clients, Writers};
use crate::health::{self, Kind, Signs, Source};
use crate::service::{member, runtime};
use crate::text::{self, printable, word};
use crate::{clock, names};

const SECTOR_CHECK_PATIENCE: Duration = Duration::from_secs(1);

/// Each batch costs rotating disks a few turns, which only a large one makes up for.
const ROTATING_WRITE_CACHE_BYTES: usize = 128 << 20;

/// An array whose members are open and locked, and as yet unchanged.
pub struct Assembler {
    config: ArrayConfig,
    /// The members as they were given, empty roles included.
    roles: Vec<String>,
    rig: Option<Rig>,
    open_disks: OpenDisks,
    disks: Vec<Arc<dyn Disk>>,
    /// Why each member that is left out could not be opened.
    absences: Vec<String>,
    examination: Examination,
}

/// What the disks say of their array. They are read for it once, and only if somebody asks.
#[derive(Default)]
struct Examination(Option<Status>);

impl Examination {
    async fn of(&mut self, disks: &[Arc<dyn Disk>]) -> Result<&Status, OpenError> {
        let status = match self.0.take() {
            Some(status) => status,
            None => Array::examine(disks, &runtime::current()).await?,
        };
        Ok(self.0.insert(status))
    }
}

impl Assembler {
    pub async fn gather(config: &ArrayConfig) -> anyhow::Result<Self> {
        let (mut config, roles) = (config.clone(), config.members.clone());
        config.members = names::without_empty_roles(&config.members);
        for name in config.members.iter_mut().chain(&mut config.spares) {
            *name = names::absolute(name)?;
        }
        if let Some(path) = &config.write_log {
            LogDirectory::new(Some(path)).prepare()?;
        }
        let rig = config.load_rig()?;
        let emulated = rig.as_ref().filter(|_| config.emulate.is_some());
        let emulation = emulated.map(|rig| Emulation::new(rig, &config)).transpose()?;
        let open_disks = OpenDisks::new(&config, emulation)?;
        let members = match config.uuid {
            Some(uuid) => search::members_of(uuid, &config).await?,
            None => config.members.clone(),
        };
        let (disks, absences, examination) = Default::default();
        let mut assembler = Self { config, roles, rig, open_disks, disks, absences, examination };
        assembler.open(&members).await?;
        let enlisted = assembler.enlisted_spares(&members).await?;
        assembler.open(&enlisted).await?;
        Ok(assembler)
    }

    /// Opens what it can. A disk that is in use is not absent: its array may be running elsewhere.
    async fn open(&mut self, members: &[String]) -> anyhow::Result<()> {
        let opened = join_all(members.iter().map(|name| self.open_disks.find(name))).await;
        for (name, opened) in members.iter().zip(opened) {
            match opened {
                Ok((disk, entry)) => {
                    self.open_disks.keep(&disk.info().name, entry);
                    self.disks.push(disk);
                    self.examination = Examination::default();
                }
                Err(error) if member::is_busy(&error) => return Err(error),
                Err(error) if member::is_host_exhausted(&error) => {
                    return Err(error.context(member::HOST_EXHAUSTED));
                }
                Err(error) => {
                    self.open_disks.keep_unreached(name);
                    self.absences.push(format!("{error:#}"));
                }
            }
        }
        if self.disks.is_empty() {
            bail!("no member can be opened: {}", self.absences.join("; "));
        }
        Ok(())
    }

    /// The spares that are part of the array already. One may have taken a role in an earlier run.
    async fn enlisted_spares(&mut self, members: &[String]) -> anyhow::Result<Vec<String>> {
        let mut enlisted = Vec::new();
        if self.config.spares.is_empty() || self.config.geometry.is_some() {
            return Ok(enlisted);
        }
        let uuid = self.examination.of(&self.disks).await?.uuid;
        for spare in &self.config.spares {
            let is_listed = members.iter().any(|member| names::same_disk(member, spare));
            if !is_listed && search::identify(spare).await.is_ok_and(|found| found == Some(uuid)) {
                enlisted.push(spare.clone());
            }
        }
        Ok(enlisted)
    }

    pub async fn start(self, assembly: Assembly) -> anyhow::Result<Volume> {
        let Self { config, roles, rig, open_disks, disks, absences, mut examination } = self;
        absences.iter().for_each(|absence| tracing::warn!("left out: {}", printable(absence)));
        if assembly == Assembly::Forced && config.geometry.is_none() {
            for risk in examination.of(&disks).await.into_iter().flat_map(|it| &it.risks) {
                let risk = printable(&risk.to_string());
                text::note(format_args!("warning: --force may lose data: {risk}"));
            }
        }
        let mut options = config.open_options();
        options.assembly = assembly;
        options.page_cache_rotates = disks.iter().any(|disk| is_cache_of_hard_drive(&**disk));
        let rotates = disks.iter().any(|disk| options.rotates(&**disk));
        if rotates {
            options.write_cache_bytes = ROTATING_WRITE_CACHE_BYTES;
        }
        if options.commit == Commit::Log
            && let Ok(status) = examination.of(&disks).await
        {
            ensure!(
                status.consistency == Consistency::Journal,
                "only a `journal` array has a commit log, and this one's consistency is `{}`; leave out --commit log",
                status.consistency
            );
        }
        let array = match rescue::open(&config, &roles, disks.clone(), options).await {
            Ok(array) => array,
            Err(error)
                if matches!(
                    error.downcast_ref(),
                    Some(OpenError::TooFewMembers { .. } | OpenError::NeedsForce(_))
                ) =>
            {
                let left_out = examination.of(&disks).await.map(left_out).unwrap_or_default();
                bail!("cannot start the array: {error}{left_out}")
            }
            Err(error) => return Err(error).context("cannot start the array"),
        };
        let front = rescue::front(&config, &roles, &array).await?;
        let sector_check = sectors::check(&array, &disks, config.sector_size);
        let sector_warning = clock::timeout(SECTOR_CHECK_PATIENCE, sector_check).await.flatten();
        drop(disks);
        let clients = Arc::new(Clients::new(Writers::of(config.single_writer)));
        let volume = Volume {
            name: config.name.clone(),
            array,
            front,
            rig,
            clients,
            monitor: Default::default(),
            open_disks,
            config: config.clone().into(),
            rotates,
            sector_warning,
            is_resuming: Default::default(),
            changing: Default::default(),
        };
        volume.log_condition();
        if !config.protects_members() {
            volume.add_spares(&config.spares).await;
        }
        Ok(volume)
    }
}

/// The disks that took a role in an earlier run and were not given, to end a sentence with.
fn left_out(status: &Status) -> String {
    let notices = health::assess(status, &Signs::default(), Source::Stopped).notices;
    let left_out = notices.iter().filter(|notice| notice.kind == Kind::MemberLeftOut);
    left_out.map(|notice| format!(". {}", notice.text.trim_end_matches('.'))).collect()
}

fn is_cache_of_hard_drive(disk: &dyn Disk) -> bool {
    disk.info().medium == Medium::PageCache
        && Site::of(&text::path_of(&disk.info().name)).is_some_and(|site| site.rotates)
}

impl Volume {
    fn log_condition(&self) {
        let status = self.array.status();
        for member in &status.members {
            if let (Some(path), Some(reason)) = (&member.path, &member.reason) {
                tracing::warn!(member = ?path, "{}: {}", word(member.state), printable(reason));
            }
        }
        if let Some(first) = status.doubts.first() {
            let (ranges, offset) = (status.doubts.len(), first.offset_bytes);
            tracing::warn!(
                ranges,
                "parts from byte {offset} on are in doubt; `raidd status` lists them"
            );
        }
        let (health, size) = (word(status.health), text::bytes(status.size_bytes));
        let condition = format!("{} of {size} is {health}", status.shape_name());
        let export = (!self.name.is_empty()).then(|| tracing::field::debug(&self.name));
        match status.health {
            Health::Healthy => tracing::info!(export, uuid = %status.uuid, "{condition}"),
            _ => tracing::warn!(export, uuid = %status.uuid, "{condition}"),
        }
    }

    /// A spare that is absent, or holds something else, does not keep the array from starting.
    pub(super) async fn add_spares(&self, spares: &[String]) {
        for spare in spares {
            let state = self.find(spare).map(|(_, member)| member.state);
            if matches!(state, None | Some(MemberState::Stale | MemberState::Faulty))
                && let Err(error) = self.add_one(spare, Existing::Refuse).await
            {
                let error = printable(&format!("{error:#}"));
                tracing::warn!("spare not used (only `raidd add --force` overwrites one): {error}");
            }
        }
    }
}

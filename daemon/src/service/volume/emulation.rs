//! Members as emulated disks: faults, over a rig's timing, over a volatile cache, over the member.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use emudisk::faults::{Fault, FaultyDisk};
use emudisk::rig::Rig;
use emudisk::timing::{Emulator, Lag};
use parking_lot::Mutex;
use raidcore::Disk;
use raidcore::disk::DiskInfo;

use super::Injection;
use super::faults::{AimedFault, PassThrough};
use crate::config::ArrayConfig;
use crate::service::{names, runtime};
use crate::text;

const LAG_WARNING_INTERVAL: Duration = Duration::from_secs(60);

pub(crate) struct Emulation {
    pub emulator: Arc<Emulator>,
    pub pass_through: Arc<PassThrough>,
    cache_bytes: Option<usize>,
    next_seed: AtomicU64,
    /// The members, the spares and then any other disks. A mix gives them its kinds in turn.
    order: Mutex<Vec<String>>,
}

impl Emulation {
    pub(crate) fn new(rig: &Rig, config: &ArrayConfig) -> anyhow::Result<Self> {
        let precise = emudisk::real_time::runtime().context("cannot start the emulator")?;
        let members = config.members.iter().filter(|_| config.uuid.is_none());
        let order: Vec<_> = members.chain(&config.spares).cloned().collect();
        let kinds = rig.kinds().len();
        ensure!(
            kinds == 1 || config.uuid.is_none(),
            "members that are found by UUID have no order to give a mix of rigs; list them"
        );
        ensure!(
            kinds <= order.len().max(1),
            "there are {kinds} rigs for {} disks; name at most one for each member and spare",
            order.len()
        );
        Ok(Self {
            emulator: Arc::new(Emulator::new(rig, precise).on_lag(lag_warning(rig))),
            pass_through: Arc::default(),
            order: Mutex::new(order),
            cache_bytes: config.volatile_cache.map(usize::try_from).transpose()?,
            next_seed: AtomicU64::new(config.seed),
        })
    }

    pub(crate) fn attach(&self, member: Arc<dyn Disk>) -> EmulatedDisk {
        let seed = self.next_seed.fetch_add(1, Ordering::Relaxed);
        let number = self.number_of(&member.info().name);
        let back = Arc::new(match self.cache_bytes {
            Some(bytes) => FaultyDisk::with_cache(member, runtime::current(), seed, bytes),
            None => FaultyDisk::new(member, runtime::current(), seed),
        });
        let timed = self.emulator.attach_as(number, back.clone());
        let front = Arc::new(FaultyDisk::new(timed, runtime::current(), seed));
        EmulatedDisk {
            emulator: self.emulator.clone(),
            pass_through: self.pass_through.clone(),
            front,
            back,
            has_cache: self.cache_bytes.is_some(),
            seed,
            injected: Vec::new(),
        }
    }

    /// A disk that comes back is the same kind of drive as before.
    fn number_of(&self, name: &str) -> usize {
        let mut order = self.order.lock();
        order.iter().position(|known| names::same_disk(known, name)).unwrap_or_else(|| {
            order.push(name.to_owned());
            order.len() - 1
        })
    }
}

fn lag_warning(rig: &Rig) -> impl Fn(Lag) + use<> {
    let (rig, warned_at) = (rig.name.clone(), Mutex::new(None::<Instant>));
    move |lag| {
        let mut warned_at = warned_at.lock();
        if warned_at.is_none_or(|at| at.elapsed() >= LAG_WARNING_INTERVAL) {
            *warned_at = Some(Instant::now());
            tracing::warn!(
                ?rig,
                "this host cannot keep up with the rig: commands take {} µs where it says {} µs; \
                 use faster members or an idler machine, or measure with `raidd sim`",
                lag.actual.as_micros(),
                lag.modelled.as_micros()
            );
        }
    }
}

pub(crate) struct EmulatedDisk {
    emulator: Arc<Emulator>,
    pass_through: Arc<PassThrough>,
    front: Arc<FaultyDisk>,
    /// Below the timing, so that a cached write takes as long as the rig says, and holes show.
    /// It has all the aimed faults, so that they count the same commands.
    back: Arc<FaultyDisk>,
    has_cache: bool,
    seed: u64,
    /// The kinds of fault since the last `clear`.
    pub injected: Vec<String>,
}

impl EmulatedDisk {
    pub(crate) fn disk(&self) -> Arc<dyn Disk> {
        self.front.clone()
    }

    pub(crate) fn inject(&mut self, injection: Injection) -> anyhow::Result<()> {
        let name = &self.front.info().name;
        let fault = match injection {
            Injection::Slowdown(factor) => {
                self.emulator.set_slowdown(name, factor)?;
                self.note("slow".to_owned());
                return Ok(());
            }
            Injection::Fault(fault) => self.checked(fault)?,
        };
        match fault {
            Fault::Clear | Fault::PowerOn => {
                [&self.back, &self.front].iter().for_each(|layer| layer.inject(fault))
            }
            Fault::NoSpace | Fault::IgnoreFlushes => self.back.inject(fault),
            Fault::PowerCut | Fault::FailFlush if self.has_cache => self.back.inject(fault),
            _ => self.front.inject(fault),
        }
        self.note(kind(fault));
        if fault == Fault::Clear {
            self.emulator.set_slowdown(&self.front.info().name, 1.0)?;
            self.pass_through.clear();
            self.injected.clear();
        } else if fault == Fault::PowerOn {
            self.injected.retain(|it| ![kind(Fault::PowerCut), kind(fault)].contains(it));
        }
        Ok(())
    }

    /// With the volume's `data_offset`, the fault passes through to the clients.
    pub(crate) fn aim(
        &mut self,
        aimed: &AimedFault,
        data_offset: Option<u64>,
    ) -> anyhow::Result<()> {
        let fault = self.checked(aimed.fault)?;
        aimed.aim.range.iter().try_for_each(|range| self.ensure_inside(Some(range.end)))?;
        match data_offset {
            Some(offset) => self.pass_through.aim(aimed, offset, &self.back, self.seed),
            None => self.back.aim(fault, aimed.aim.clone()),
        }
        self.note(kind(fault));
        Ok(())
    }

    fn checked(&self, fault: Fault) -> anyhow::Result<Fault> {
        match fault {
            Fault::Unreadable { offset, len } | Fault::Corrupt { offset, len } => {
                self.ensure_inside(offset.checked_add(len))?;
            }
            Fault::MisdirectWrites { to: Some(offset) } => {
                self.ensure_inside(offset.checked_add(1))?
            }
            Fault::IgnoreFlushes => ensure!(
                self.has_cache,
                "with no cache there is nothing to lie about; serve the array with --volatile-cache SIZE"
            ),
            _ => {}
        }
        Ok(fault)
    }

    fn ensure_inside(&self, end: Option<u64>) -> anyhow::Result<()> {
        let DiskInfo { name, size_bytes, .. } = self.front.info();
        let is_inside = end.is_some_and(|end| end <= *size_bytes);
        ensure!(is_inside, "the range ends beyond {name}, which has {size_bytes} bytes");
        Ok(())
    }

    fn note(&mut self, kind: String) {
        tracing::warn!(member = ?self.front.info().name, "fault injected: {kind}");
        if !self.injected.contains(&kind) {
            self.injected.push(kind);
        }
    }
}

fn kind(fault: Fault) -> String {
    text::word(&serde_json::to_value(fault).unwrap_or_default()["kind"])
}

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
use crate::config::ArrayConfig;
use crate::service::{names, runtime};
use crate::text;

const LAG_WARNING_INTERVAL: Duration = Duration::from_secs(60);

pub struct Emulation {
    pub emulator: Arc<Emulator>,
    cache_bytes: Option<usize>,
    next_seed: AtomicU64,
    /// The members, the spares and then any other disks. A mix gives them its kinds in turn.
    order: Mutex<Vec<String>>,
}

impl Emulation {
    pub fn new(rig: &Rig, config: &ArrayConfig) -> anyhow::Result<Self> {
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
            order: Mutex::new(order),
            cache_bytes: config.volatile_cache.map(usize::try_from).transpose()?,
            next_seed: AtomicU64::new(config.seed),
        })
    }

    pub fn attach(&self, member: Arc<dyn Disk>) -> EmulatedDisk {
        let seed = self.next_seed.fetch_add(1, Ordering::Relaxed);
        let number = self.number_of(&member.info().name);
        let cache = self.cache_bytes.map(|bytes| {
            Arc::new(FaultyDisk::with_cache(member.clone(), runtime::current(), seed, bytes))
        });
        let timed = self.emulator.attach_as(number, cache.clone().map_or(member, |cache| cache));
        let front = Arc::new(FaultyDisk::new(timed, runtime::current(), seed));
        EmulatedDisk { emulator: self.emulator.clone(), front, cache, injected: Vec::new() }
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

pub struct EmulatedDisk {
    emulator: Arc<Emulator>,
    front: Arc<FaultyDisk>,
    /// Below the timing, so that a cached write takes as long as the rig says.
    cache: Option<Arc<FaultyDisk>>,
    /// The kinds of fault since the last `clear`.
    pub injected: Vec<String>,
}

impl EmulatedDisk {
    pub fn disk(&self) -> Arc<dyn Disk> {
        self.front.clone()
    }

    pub fn inject(&mut self, injection: Injection) -> anyhow::Result<()> {
        let name = &self.front.info().name;
        let kind = match injection {
            Injection::Slowdown(factor) => {
                self.emulator.set_slowdown(name, factor)?;
                "slow".to_owned()
            }
            Injection::Fault(fault) => {
                self.start(fault)?;
                text::word(&serde_json::to_value(fault)?["kind"])
            }
        };
        tracing::warn!(member = ?name, "fault injected: {kind}");
        if matches!(injection, Injection::Fault(Fault::Clear)) {
            self.injected.clear();
        } else if !self.injected.contains(&kind) {
            self.injected.push(kind);
        }
        Ok(())
    }

    fn start(&self, fault: Fault) -> anyhow::Result<()> {
        let DiskInfo { name, size_bytes, .. } = self.front.info();
        match (fault, &self.cache) {
            (Fault::Unreadable { offset, len } | Fault::Corrupt { offset, len }, _) => ensure!(
                offset.checked_add(len).is_some_and(|end| end <= *size_bytes),
                "the range ends beyond {name}, which has {size_bytes} bytes"
            ),
            (Fault::PowerCut | Fault::FailFlush, Some(cache)) => {
                cache.inject(fault);
                return Ok(());
            }
            (Fault::Clear, cache) => {
                cache.iter().for_each(|cache| cache.inject(fault));
                self.emulator.set_slowdown(name, 1.0)?;
            }
            _ => {}
        }
        self.front.inject(fault);
        Ok(())
    }
}

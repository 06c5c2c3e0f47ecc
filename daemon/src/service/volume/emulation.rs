//! Members as emulated disks: faults, over a rig's timing, over a volatile cache, over the member.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, ensure};
use emudisk::faults::{Fault, FaultyDisk};
use emudisk::rig::Rig;
use emudisk::timing::Emulator;
use raidcore::Disk;
use raidcore::disk::DiskInfo;

use super::Injection;
use crate::config::ArrayConfig;
use crate::service::runtime;
use crate::text;

pub struct Emulation {
    pub emulator: Arc<Emulator>,
    cache_bytes: Option<usize>,
    next_seed: AtomicU64,
}

impl Emulation {
    pub fn new(rig: &Rig, config: &ArrayConfig) -> anyhow::Result<Self> {
        let precise = emudisk::real_time::runtime().context("cannot start the emulator")?;
        Ok(Self {
            emulator: Arc::new(Emulator::new(rig, precise)),
            cache_bytes: config.volatile_cache.map(usize::try_from).transpose()?,
            next_seed: AtomicU64::new(config.seed),
        })
    }

    pub fn attach(&self, member: Arc<dyn Disk>) -> EmulatedDisk {
        let seed = self.next_seed.fetch_add(1, Ordering::Relaxed);
        let cache = self.cache_bytes.map(|bytes| {
            Arc::new(FaultyDisk::with_cache(member.clone(), runtime::current(), seed, bytes))
        });
        let timed = self.emulator.attach(cache.clone().map_or(member, |cache| cache));
        let front = Arc::new(FaultyDisk::new(timed, runtime::current(), seed));
        EmulatedDisk { emulator: self.emulator.clone(), front, cache, injected: Vec::new() }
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

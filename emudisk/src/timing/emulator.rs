//! A rig's buses, with disks attached to them.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use raidcore::disk::{DiskInfo, Medium, Prefetch};
use raidcore::{Disk, Runtime, SECTOR_BYTES};

use super::disk::TimedDisk;
use super::driver::Driver;
use super::lag::LagMeter;
use super::{Channel, DiskStats, Lag, Span, Stats};
use crate::rig::{ReadAhead, Rig};

/// Times any disks as a rig's drives. Clones share the same buses.
#[derive(Clone)]
pub struct Emulator {
    rig: Arc<Rig>,
    runtime: Runtime,
    buses: Arc<Mutex<Vec<Bus>>>,
    attached: Arc<AtomicUsize>,
    lag: Option<Arc<LagMeter>>,
}

struct Bus {
    /// Which of the rig's kinds its drives are.
    kind: usize,
    driver: Arc<Driver>,
    /// By drive number. A bay whose disk has been dropped is free.
    bays: Vec<Weak<TimedDisk>>,
}

/// Why a disk could not be slowed.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum SlowdownError {
    /// No attached disk has this name.
    #[error("no emulated disk is called {0}")]
    NoSuchDisk(String),
    /// The factor is out of range.
    #[error("a disk can be from 1 to 1000 times slower, not {0}")]
    BadFactor(f64),
    /// The disk has no time to multiply.
    #[error("{0} takes no time, so it cannot be slowed; emulate a rig other than `instant`")]
    Timeless(String),
}

impl Emulator {
    /// An emulator with no disks yet. For real time, give it [`real_time::runtime`](crate::real_time::runtime).
    pub fn new(rig: &Rig, runtime: Runtime) -> Self {
        let (buses, attached) = Default::default();
        Self { rig: Arc::new(rig.clone()), runtime, buses, attached, lag: None }
    }

    /// Has `report` called, at most once a second, while the disks that are attached from now on
    /// take a quarter longer than the rig says. It must not block.
    #[must_use]
    pub fn on_lag(self, report: impl Fn(Lag) + Send + Sync + 'static) -> Self {
        let meter = LagMeter::new(self.runtime.clone(), Box::new(report));
        Self { lag: Some(Arc::new(meter)), ..self }
    }

    /// What it emulates.
    pub fn rig(&self) -> &Rig {
        &self.rig
    }

    /// Puts a drive in the first free bay, and returns `backing` with that drive's timing.
    ///
    /// The disk keeps its name and size. One that is smaller than the drive lies on its outer
    /// cylinders, like a first partition; a larger one is spread over the full stroke. The disks
    /// of a mix are of its kinds in turn.
    ///
    /// # Panics
    /// If the rig fails [`Rig::check`].
    pub fn attach(&self, backing: Arc<dyn Disk>) -> Arc<dyn Disk> {
        self.attach_as(self.attached.fetch_add(1, Ordering::Relaxed), backing)
    }

    /// As [`attach`](Self::attach), with the drive that [`Rig::kind`] gives disk number `disk`.
    pub fn attach_as(&self, disk: usize, backing: Arc<dyn Disk>) -> Arc<dyn Disk> {
        let sectors = backing.info().size_bytes.div_ceil(SECTOR_BYTES);
        let (rig, kinds) = (self.rig.kind(disk), self.rig.kinds());
        // Drives of equal kinds share their buses.
        let kind = kinds.iter().position(|kind| kind == rig).unwrap_or(0);
        let mut buses = self.buses.lock();
        let bays_of = |bus: &Bus| kinds[bus.kind].bus.disks_per_bus as usize;
        let (number, drive) = (0..)
            .find_map(|number| {
                if number == buses.len() {
                    let channel = Channel::starting_at(rig, buses.iter().map(bays_of).sum());
                    let driver = Driver::new(channel, self.runtime.clone(), rig.instant.is_some());
                    buses.push(Bus { kind, driver: Arc::new(driver), bays: Vec::new() });
                }
                let bus = Some(&mut buses[number]).filter(|bus| bus.kind == kind)?;
                Some((number, bus.install(sectors, bays_of(bus))?))
            })
            .expect("a new bus has a free bay");
        let bus = &mut buses[number];
        let info = describe(rig, backing.info(), number as u32);
        let lag = self.lag.clone().filter(|_| rig.instant.is_none());
        let disk = Arc::new(TimedDisk { info, backing, driver: bus.driver.clone(), drive, lag });
        bus.bays[drive] = Arc::downgrade(&disk);
        disk
    }

    /// Makes the seeks, rotation and overheads of the disk called `name` take `factor` times as
    /// long as the rig says. The bus keeps its rate. A factor of 1 restores the disk.
    pub fn set_slowdown(&self, name: &str, factor: f64) -> Result<(), SlowdownError> {
        if !(1.0..=1000.0).contains(&factor) {
            return Err(SlowdownError::BadFactor(factor));
        }
        let buses = self.buses.lock();
        let mut named =
            buses.iter().flat_map(Bus::disks).filter(|disk| disk.info.name == name).peekable();
        let first = named.peek().ok_or_else(|| SlowdownError::NoSuchDisk(name.into()))?;
        if first.driver.is_instant && factor > 1.0 {
            return Err(SlowdownError::Timeless(name.into()));
        }
        named.for_each(|disk| disk.driver.current().channel.set_slowdown(disk.drive, factor));
        Ok(())
    }

    /// The totals up to now.
    pub fn stats(&self) -> Stats {
        let mut stats = Stats::default();
        for (number, bus) in (0..).zip(self.buses.lock().iter()) {
            let disks: Vec<_> = bus.disks().collect();
            let mut state = bus.driver.current();
            stats.buses.push(state.channel.bus_stats());
            stats.lateness.merge(&state.lateness);
            stats.disks.extend(disks.iter().map(|disk| DiskStats {
                name: disk.info.name.clone(),
                bus: number,
                ..state.channel.disk_stats(disk.drive)
            }));
        }
        stats
    }

    /// Starts a timeline of the disks that are attached now. It grows until it is taken.
    pub fn start_timeline(&self) {
        for bus in self.buses.lock().iter() {
            bus.driver.current().channel.start_recording();
        }
    }

    /// Ends the timeline and returns it.
    pub fn take_timeline(&self) -> Vec<Span> {
        self.buses.lock().iter().flat_map(|bus| bus.driver.current().channel.take_spans()).collect()
    }
}

fn describe(rig: &Rig, backing: &DiskInfo, bus: u32) -> DiskInfo {
    /// Below this much positioning, the order of requests is not worth a thought.
    const FLASH_MS: f64 = 0.5;
    let Rig { drive, controller, cache, .. } = rig;
    let positioning_ms = drive.mean_seek_ms() + drive.revolution_ms() / 2.0;
    let is_flash = !rig.has_platters() || positioning_ms < FLASH_MS;
    let prefetch = match cache.read_ahead {
        _ if controller.prefetch_command => Prefetch::Command,
        ReadAhead::Off => Prefetch::None,
        ReadAhead::Cylinder | ReadAhead::Segment => Prefetch::ReadAhead,
    };
    DiskInfo {
        medium: if is_flash { Medium::Flash } else { Medium::Rotating },
        bus: Some(bus),
        queue_depth: controller.queue_depth as usize,
        prefetch,
        zeroes_fast: backing.zeroes_fast && !rig.has_platters(),
        ..backing.clone()
    }
}

impl Bus {
    fn disks(&self) -> impl Iterator<Item = Arc<TimedDisk>> {
        self.bays.iter().filter_map(Weak::upgrade)
    }

    /// Puts a new drive in a free bay, if there is one, and returns its number.
    fn install(&mut self, sectors: u64, bays: usize) -> Option<usize> {
        let channel = &mut self.driver.current().channel;
        let vacated =
            |&drive: &usize| self.bays[drive].strong_count() == 0 && channel.is_idle(drive);
        if let Some(drive) = (0..self.bays.len()).find(vacated) {
            channel.replace_drive(drive, sectors);
            return Some(drive);
        }
        (self.bays.len() < bays).then(|| {
            self.bays.push(Weak::new());
            channel.add_drive(sectors)
        })
    }
}

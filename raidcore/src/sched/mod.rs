//! The layer between the array and its disks that decides what each disk does next.
//!
//! Each bus has one task (`driver`) around one state machine (`bus`), with a `lane` for each disk.
//! A lane sorts and merges what waits (`queue`, `elevator`) and guesses at what will come
//! (`foresight`). Under `auto`, the `tuner` picks the bus's `tactic`.
//! Disks on which order does not matter bypass all of it (`direct`).

mod bus;
mod command;
mod counters;
mod direct;
mod driver;
mod elevator;
mod foresight;
mod lane;
mod ledger;
mod policy;
mod queue;
mod queued;
mod tactic;
mod tuner;
mod window;

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use serde::Serialize;

use self::bus::LaneId;
pub use self::counters::Counters;
use self::counters::Tally;
use self::direct::Direct;
use self::driver::Driver;
use self::lane::Lane;
pub use self::policy::Policy;
use self::queued::Queued;
use crate::disk::{Medium, Prefetch};
use crate::{Disk, Runtime};

/// Schedules the disks of one array.
pub struct Scheduler {
    runtime: Runtime,
    policy: Policy,
    tally: Arc<Tally>,
    registry: Mutex<Registry>,
}

#[derive(Default)]
struct Registry {
    /// A bus lives as long as any of its disks.
    buses: Vec<Weak<Driver>>,
    lanes_made: u64,
}

/// What the scheduler is doing on one bus.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct BusStatus {
    /// Its number. A disk that names no bus has one to itself.
    pub bus: Option<u32>,
    /// How many of the scheduler's disks are on it.
    pub disks: usize,
    /// The policy in force: what [`Policy::Auto`] has picked, or the fixed one.
    pub mode: Policy,
}

impl Scheduler {
    /// A scheduler with no disks yet.
    pub fn new(runtime: Runtime, policy: Policy) -> Self {
        Self { runtime, policy, tally: Arc::default(), registry: Mutex::default() }
    }

    /// The policy that it was made with.
    pub fn policy(&self) -> Policy {
        self.policy
    }

    /// Its totals.
    pub fn counters(&self) -> Counters {
        self.tally.snapshot()
    }

    /// The buses on which it orders commands. [`Policy::Auto`] leaves memory and flash alone.
    pub fn buses(&self) -> Vec<BusStatus> {
        self.registry.lock().live().map(|driver| driver.status()).collect()
    }

    /// Takes charge of `disk`. Commands given to the result reach it in the policy's order, and
    /// [`Disk::prefetch`] on the result is a hint, whatever the disk offers.
    pub fn attach(&self, disk: Arc<dyn Disk>) -> Arc<dyn Disk> {
        let info = disk.info();
        if self.policy == Policy::Auto && info.medium != Medium::Rotating {
            return match info.prefetch {
                Prefetch::None => disk,
                _ => Arc::new(Direct::new(disk, self.tally.clone())),
            };
        }
        let mut registry = self.registry.lock();
        let shared = registry.live().find(|bus| info.bus.is_some() && bus.status().bus == info.bus);
        let driver = shared.unwrap_or_else(|| {
            let driver = Arc::new(Driver::spawn(info.bus, self.policy, &self.runtime));
            registry.buses.retain(|bus| bus.strong_count() > 0);
            registry.buses.push(Arc::downgrade(&driver));
            driver
        });
        registry.lanes_made += 1;
        let lane = LaneId(registry.lanes_made);
        driver.attach(lane, Lane::new(&disk, self.policy, self.tally.clone()));
        Arc::new(Queued { disk, driver, lane })
    }
}

impl Registry {
    fn live(&self) -> impl Iterator<Item = Arc<Driver>> {
        self.buses.iter().filter_map(Weak::upgrade)
    }
}

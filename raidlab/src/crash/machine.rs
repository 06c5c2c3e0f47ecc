//! The disks of one run, and what a power cut would find on them.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::Duration;

use emudisk::faults::{Fault, FaultyDisk, VolatileCache};
use emudisk::store::MemoryDisk;
use emudisk::virtual_time::Simulation;
use raidcore::layout::Geometry;
use raidcore::{Disk, Role, Runtime};
use rand::Rng;
use rand::seq::IndexedRandom;

use super::oracle::Oracle;
use super::report::Violation;

/// A set of roles.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Roles(u64);

impl Roles {
    pub fn all(geometry: &Geometry) -> Self {
        Self((1 << geometry.members) - 1)
    }

    pub fn contains(self, role: Role) -> bool {
        self.0 >> role.0 & 1 == 1
    }

    pub fn iter(self) -> impl Iterator<Item = Role> {
        (0..(u64::BITS - self.0.leading_zeros()) as usize)
            .map(Role)
            .filter(move |&r| self.contains(r))
    }

    pub fn with(self, role: Role) -> Self {
        Self(self.0 | 1 << role.0)
    }

    pub fn without(self, others: Self) -> Self {
        Self(self.0 & !others.0)
    }

    /// Whether these roles alone hold all the data.
    pub fn suffice(self, geometry: &Geometry) -> bool {
        geometry.survives(|role| self.contains(role))
    }

    /// Every set of roles that may be lost when these are sound, the empty one first.
    pub fn tolerated_losses(self, geometry: &Geometry) -> impl Iterator<Item = Self> {
        (0..=Self::all(geometry).0)
            .map(Self)
            .filter(move |&lost| self.without(lost).suffice(geometry))
    }

    /// The roles of which any one may be lost when these are sound.
    pub fn expendable(self, geometry: &Geometry) -> Vec<Role> {
        let is_expendable = |&role: &Role| self.without(role.into()).suffice(geometry);
        Self::all(geometry).iter().filter(is_expendable).collect()
    }
}

impl From<Role> for Roles {
    fn from(role: Role) -> Self {
        Self::default().with(role)
    }
}

impl std::fmt::Debug for Roles {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_list().entries(self.iter().map(|role| role.0)).finish()
    }
}

/// What the array is busy with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    Recovery,
    Service,
    Rebuild,
}

/// A disk between two runs.
pub(super) struct Platter {
    pub medium: MemoryDisk,
    pub cache: VolatileCache,
    /// The role that it holds or once held. Losing a role loses all of its disks.
    pub role: Option<Role>,
}

impl Platter {
    pub fn new(medium: MemoryDisk, role: Option<Role>) -> Self {
        Self { medium, cache: VolatileCache::default(), role }
    }
}

/// Everything at one instant.
pub(super) struct CrashPoint {
    pub disks: Vec<Platter>,
    /// The roles that the array may count on: none of them has failed, been away or been damaged
    /// since it was last filled.
    pub sound: Roles,
    pub oracle: Oracle,
    pub phase: Phase,
    pub time: Duration,
}

struct Bay {
    medium: Arc<MemoryDisk>,
    role: Option<Role>,
    /// `None` for a disk that is away during this run.
    disk: Option<Arc<FaultyDisk>>,
}

/// How disks behave while they have power.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Pace {
    /// They answer at once and lose nothing: for a run that will not be cut.
    Instant,
    /// They cache writes and finish commands in a random order.
    Volatile,
}

pub(super) struct Machine {
    simulation: Simulation,
    pace: Pace,
    bays: RefCell<Vec<Bay>>,
    pub sound: Cell<Roles>,
    pub oracle: RefCell<Oracle>,
    pub phase: Cell<Phase>,
}

impl Machine {
    /// A machine with no disks yet.
    pub fn new(pace: Pace, sound: Roles, oracle: Oracle) -> Self {
        Self {
            simulation: Simulation::new().with_patience(Duration::from_secs(3600)),
            pace,
            bays: RefCell::default(),
            sound: Cell::new(sound),
            oracle: RefCell::new(oracle),
            phase: Cell::new(Phase::Recovery),
        }
    }

    pub fn runtime(&self) -> Runtime {
        self.simulation.runtime()
    }

    /// Gives a disk power.
    pub fn attach(
        &self,
        Platter { medium, cache, role }: Platter,
        rng: &mut impl Rng,
    ) -> Arc<FaultyDisk> {
        let (medium, runtime, seed) = (Arc::new(medium), self.runtime(), rng.random());
        let disk = Arc::new(match self.pace {
            Pace::Instant => FaultyDisk::new(medium.clone(), runtime, seed),
            Pace::Volatile => FaultyDisk::with_cache(medium.clone(), runtime, seed, usize::MAX),
        });
        cache.hand_over(&*disk);
        if self.pace == Pace::Volatile {
            // Some disks are much slower than others, so that one can be a whole step behind.
            let jitter = Duration::from_micros(*[200, 2000, 20_000].choose(rng).expect("a choice"));
            disk.inject(Fault::Slow { delay: Duration::from_micros(10), jitter });
        }
        self.bays.borrow_mut().push(Bay { medium, role, disk: Some(disk.clone()) });
        disk
    }

    /// Keeps a disk aside, unchanged. It may come back after the next cut.
    pub fn shelve(&self, Platter { medium, role, .. }: Platter) {
        self.bays.borrow_mut().push(Bay { medium: Arc::new(medium), role, disk: None });
    }

    pub fn disk_count(&self) -> usize {
        self.bays.borrow().len()
    }

    pub fn attached(&self) -> Vec<Arc<dyn Disk>> {
        self.bays.borrow().iter().filter_map(|bay| Some(bay.disk.clone()? as _)).collect()
    }

    pub fn disk(&self, name: &str) -> Arc<FaultyDisk> {
        let bays = self.bays.borrow();
        let mut disks = bays.iter().filter_map(|bay| bay.disk.as_ref());
        disks
            .find(|disk| disk.info().name == name)
            .expect("the array names an attached disk")
            .clone()
    }

    pub fn assign(&self, name: &str, role: Role) {
        let mut bays = self.bays.borrow_mut();
        bays.iter_mut()
            .filter(|bay| bay.medium.info().name == name)
            .for_each(|bay| bay.role = Some(role));
    }

    pub fn distrust(&self, role: Role) {
        self.sound.set(self.sound.get().without(role.into()));
    }

    pub fn crash_point(&self) -> CrashPoint {
        let capture = |bay: &Bay| {
            let cache = bay.disk.as_ref().map(|disk| disk.unflushed()).unwrap_or_default();
            Platter { medium: bay.medium.snapshot(), cache, role: bay.role }
        };
        CrashPoint {
            disks: self.bays.borrow().iter().map(capture).collect(),
            sound: self.sound.get(),
            oracle: self.oracle.borrow().clone(),
            phase: self.phase.get(),
            time: self.runtime().now(),
        }
    }

    pub fn run<T>(&self, work: impl Future<Output = Result<T, Violation>>) -> Result<T, Violation> {
        self.simulation.try_block_on(work)?
    }

    /// Runs `work`, and returns a crash point for every change to a disk or to what is promised.
    pub fn record(
        &self,
        work: impl Future<Output = Result<(), Violation>>,
    ) -> Result<Vec<CrashPoint>, Violation> {
        let (mut points, mut recorded) = (Vec::new(), None);
        self.simulation.watch(work, || {
            let bays = self.bays.borrow();
            let disks = bays.iter().filter_map(|bay| bay.disk.as_ref());
            let revision = disks.map(|disk| disk.revision()).sum::<u64>();
            let state = (revision, self.oracle.borrow().promises(), self.sound.get());
            if recorded.replace(state) != Some(state) {
                points.push(self.crash_point());
            }
        })??;
        Ok(points)
    }
}

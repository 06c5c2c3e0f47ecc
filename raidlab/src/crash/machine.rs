//! The disks of one run, and what a crash would find on them.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::panic::resume_unwind;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use emudisk::faults::{Fault, FaultyDisk, VolatileCache};
use emudisk::store::MemoryDisk;
use emudisk::virtual_time::Simulation;
use raidcore::{Disk, Role, Runtime};
use rand::Rng;
use rand::seq::IndexedRandom;

use super::drive::{Drive, Quirks};
use super::oracle::{Moment, Oracle};
use super::report::Violation;
use super::reshape::Stage;
use super::roles::Roles;
use super::scenario::Scenario;
use super::write_log::{Allowance, Logs, Store};

/// Far more steps of its tasks than any run needs.
const MOST_STEPS: u32 = 5_000_000;

/// What the array is busy with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Phase {
    #[default]
    Recovery,
    Service,
    Rebuild,
    /// It has stopped cleanly.
    Closed,
}

/// What the simulator knows of the array's state, which decides what may be asked of it.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Facts {
    /// The roles that the array may count on: none of them has failed, been away or been damaged
    /// since it was last filled.
    pub sound: Roles,
    /// Sound roles that went away together. The array may have dropped any that it could spare.
    pub shaken: Roles,
    /// Whether some member has been damaged.
    pub has_rot: bool,
    /// Whether a failing member may lose its cache, and the process die before it has noted that.
    pub may_lose_cache: bool,
    /// Whether a write has begun since the members were last sure to note how fresh they are.
    pub has_unstamped_writes: bool,
    /// Whether the array has to keep working on members that are full.
    pub has_reserved: bool,
    /// Whether the scenario's hazard has struck in this run.
    pub is_struck: bool,
    pub phase: Phase,
    pub stage: Stage,
}

/// A disk with no power.
pub(super) struct Platter {
    pub medium: MemoryDisk,
    pub cache: VolatileCache,
    pub reserved: Vec<Range<u64>>,
    pub is_full: bool,
    pub tag: Tag,
}

/// What the operator would write on a disk.
#[derive(Clone, Copy, Default)]
pub(super) struct Tag {
    /// The role that it holds or once held. Losing a role loses all of its disks.
    pub role: Option<Role>,
    /// It was failed or replaced while it worked, and has not been added since.
    pub is_retired: bool,
}

impl Platter {
    pub(crate) fn new(medium: MemoryDisk, role: Option<Role>) -> Self {
        let (cache, reserved) = Default::default();
        Self { medium, cache, reserved, is_full: false, tag: Tag { role, is_retired: false } }
    }

    pub(crate) fn name(&self) -> &str {
        &self.medium.info().name
    }

    pub(crate) fn copy(&self) -> Self {
        let (cache, reserved) = (self.cache.clone(), self.reserved.clone());
        Self { medium: self.medium.snapshot(), cache, reserved, ..*self }
    }

    pub(crate) fn cut_power(&mut self, rng: &mut impl Rng) {
        std::mem::take(&mut self.cache).spill(&self.medium, rng);
    }
}

/// Everything at one instant.
pub(super) struct CrashPoint {
    pub disks: Rc<[Platter]>,
    /// One of the disks as it once was.
    pub older_self: Option<Rc<Platter>>,
    pub logs: Logs,
    pub facts: Facts,
    pub oracle: Oracle,
    /// The last acknowledgement that a client has surely seen.
    pub acknowledged: Moment,
    /// A power cut here is the same as at the point before.
    pub is_for_kill: bool,
    pub time: Duration,
}

impl CrashPoint {
    /// Every set of roles that may be lost here, the empty one first.
    pub(crate) fn tolerated_losses(&self, scenario: &Scenario) -> Vec<Roles> {
        let most = if self.facts.shaken.is_empty() { usize::MAX } else { 1 };
        self.facts
            .sound
            .tolerated_losses(scenario.geometries(self.facts.stage))
            .take(most)
            .collect()
    }
}

struct Bay {
    medium: Arc<MemoryDisk>,
    tag: Tag,
    /// `None` for a disk that is away during this run.
    drive: Option<Arc<Drive>>,
    /// What such a disk had reserved.
    reserved: Vec<Range<u64>>,
}

impl Bay {
    fn capture(&self) -> Platter {
        let mut platter = Platter { tag: self.tag, ..Platter::new(self.medium.snapshot(), None) };
        if let Some(drive) = &self.drive {
            (platter.cache, platter.reserved) = (drive.faulty.unflushed(), drive.faulty.reserved());
            platter.is_full = drive.is_full();
        } else {
            platter.reserved.clone_from(&self.reserved);
        }
        platter
    }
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
    quirks: Quirks,
    bays: RefCell<Vec<Bay>>,
    facts: Cell<Facts>,
    pub log_store: Store,
    pub older_self: RefCell<Option<Rc<Platter>>>,
    pub oracle: RefCell<Oracle>,
    /// How often the array has been found whole after its faults had ended.
    pub heals: Cell<u64>,
}

impl Machine {
    /// A machine with no disks yet, and no memory for a write log.
    pub(crate) fn new(pace: Pace, quirks: Quirks, facts: Facts, oracle: Oracle) -> Self {
        Self {
            simulation: Simulation::new().with_patience(Duration::from_secs(3600)),
            pace,
            quirks,
            bays: RefCell::default(),
            facts: Cell::new(facts),
            log_store: Store::new(Allowance::NoStore, Logs::default(), None),
            older_self: RefCell::default(),
            oracle: RefCell::new(oracle),
            heals: Cell::new(0),
        }
    }

    pub(crate) fn runtime(&self) -> Runtime {
        self.simulation.runtime()
    }

    pub(crate) fn facts(&self) -> Facts {
        self.facts.get()
    }

    pub(crate) fn note(&self, change: impl FnOnce(&mut Facts)) {
        let mut facts = self.facts.get();
        change(&mut facts);
        self.facts.set(facts);
    }

    pub(crate) fn distrust(&self, role: Role) {
        self.note(|facts| facts.sound = facts.sound.without(role.into()));
    }

    /// Gives a disk power, in the place of any other of that name.
    pub(crate) fn attach(&self, platter: Platter, rng: &mut impl Rng) -> Arc<Drive> {
        let Platter { medium, cache, reserved, is_full, tag } = platter;
        let (medium, runtime, seed) = (Arc::new(medium), self.runtime(), rng.random());
        let disk = match self.pace {
            Pace::Instant => FaultyDisk::new(medium.clone(), runtime, seed),
            Pace::Volatile => FaultyDisk::with_cache(medium.clone(), runtime, seed, usize::MAX),
        };
        cache.hand_over(&disk);
        reserved.into_iter().for_each(|room| drop(disk.reserve(room.start, room.end - room.start)));
        if is_full {
            disk.inject(Fault::NoSpace);
        }
        // Some disks are much slower than others, so that one can be a whole step behind.
        let pace = (self.pace == Pace::Volatile).then(|| Fault::Slow {
            delay: Duration::from_micros(10),
            jitter: Duration::from_micros(*[200, 2000, 20_000].choose(rng).expect("a choice")),
        });
        let drive = Arc::new(Drive::new(disk, self.quirks, pace, self.runtime()));
        let (mut bays, name) = (self.bays.borrow_mut(), &drive.info().name);
        let bay = Bay { medium, tag, drive: Some(drive.clone()), reserved: Vec::new() };
        match bays.iter_mut().find(|bay| bay.medium.info().name == *name) {
            Some(taken) => *taken = bay,
            None => bays.push(bay),
        }
        drive
    }

    /// Keeps a disk aside, where it writes back any cache. It may come back after the next cut.
    pub(crate) fn shelve(&self, Platter { medium, cache, reserved, tag, .. }: Platter) {
        cache.hand_over(&medium);
        self.bays.borrow_mut().push(Bay { medium: Arc::new(medium), tag, drive: None, reserved });
    }

    pub(crate) fn disk_count(&self) -> usize {
        self.bays.borrow().len()
    }

    pub(crate) fn drives(&self) -> Vec<Arc<Drive>> {
        self.bays.borrow().iter().filter_map(|bay| bay.drive.clone()).collect()
    }

    pub(crate) fn attached(&self) -> Vec<Arc<dyn Disk>> {
        self.drives().into_iter().map(|drive| drive as _).collect()
    }

    fn with_bay<T>(&self, name: &str, action: impl FnOnce(&mut Bay) -> T) -> T {
        let mut bays = self.bays.borrow_mut();
        action(bays.iter_mut().find(|bay| bay.medium.info().name == name).expect("a known disk"))
    }

    pub(crate) fn drive(&self, name: &str) -> Arc<Drive> {
        self.with_bay(name, |bay| bay.drive.clone()).expect("the array names an attached disk")
    }

    /// A copy of one disk as it is now.
    pub(crate) fn platter(&self, name: &str) -> Platter {
        self.with_bay(name, |bay| bay.capture())
    }

    pub(crate) fn retag(&self, name: &str, change: impl FnOnce(&mut Tag)) {
        self.with_bay(name, |bay| change(&mut bay.tag));
    }

    pub(crate) fn crash_point(&self) -> CrashPoint {
        self.crash_point_on(self.bays.borrow().iter().map(Bay::capture).collect())
    }

    fn crash_point_on(&self, disks: Rc<[Platter]>) -> CrashPoint {
        let oracle = self.oracle.borrow().clone();
        CrashPoint {
            disks,
            older_self: self.older_self.borrow().clone(),
            logs: self.log_store.logs(),
            facts: self.facts(),
            acknowledged: oracle.now(),
            oracle,
            is_for_kill: false,
            time: self.runtime().now(),
        }
    }

    pub(crate) fn run<T>(
        &self,
        work: impl Future<Output = Result<T, Violation>>,
    ) -> Result<T, Violation> {
        self.watch(work, || ())
    }

    fn watch<T>(
        &self,
        work: impl Future<Output = Result<T, Violation>>,
        mut after_step: impl FnMut(),
    ) -> Result<T, Violation> {
        let mut steps = 0;
        self.simulation.watch(work, || {
            steps += 1;
            if steps > MOST_STEPS {
                // The tasks that spin may never let `work` run, so it cannot return this.
                resume_unwind(Box::new(Violation::Livelock));
            }
            after_step();
        })?
    }

    /// Runs `work`, and returns a crash point for every change to a disk, to the write log or to
    /// what is promised.
    pub(crate) fn record(
        &self,
        work: impl Future<Output = Result<(), Violation>>,
    ) -> Result<Vec<CrashPoint>, Violation> {
        let (mut points, mut recorded) = (Vec::<CrashPoint>::new(), None);
        self.watch(work, || {
            let bays = self.bays.borrow();
            let drives = bays.iter().filter_map(|bay| bay.drive.as_ref());
            let revision = drives.map(|drive| drive.faulty.revision()).sum::<u64>();
            let state = (revision, self.oracle.borrow().promises(), self.facts());
            let (torn_logs, earlier) = (self.log_store.take_step(), points.last());
            let acknowledged = earlier.map(|point| point.acknowledged).unwrap_or_default();
            let point = match earlier {
                Some(earlier) if recorded == Some(state) => {
                    if torn_logs.is_none() && acknowledged == self.oracle.borrow().now() {
                        return;
                    }
                    CrashPoint { is_for_kill: true, ..self.crash_point_on(earlier.disks.clone()) }
                }
                _ => self.crash_point(),
            };
            recorded = Some(state);
            // Disks change in steps of their own, so they stood still while the log was written.
            if let Some(logs) = torn_logs {
                let mut torn = self.crash_point_on(point.disks.clone());
                // Whatever this step has answered, it answered after that.
                earlier
                    .into_iter()
                    .for_each(|earlier| torn.oracle.unpromise_since(&earlier.oracle));
                points.push(CrashPoint { logs, acknowledged, is_for_kill: true, ..torn });
            }
            points.push(point);
        })?;
        Ok(points)
    }
}

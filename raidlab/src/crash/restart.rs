//! What a crash leaves, and how the operator starts the array from it.

use raidcore::Array;
use raidcore::array::{Access, Assembly, Commit, OpenError, Risk};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::case::Case;
use super::harm::Harm;
use super::machine::{Facts, Machine, Pace, Phase, Platter};
use super::member::{JOURNAL_OFFSET, LOG_OFFSET};
use super::operator::GRACE;
use super::oracle::Oracle;
use super::roles::Roles;
use super::scenario::{Scenario, pick};
use super::trouble::LONGEST_PARTIAL_HICCUP;
use super::write_log::{Logs, Store};

impl Case<'_> {
    pub(crate) fn crash(&self, rng: &mut impl Rng) -> Vec<Platter> {
        let survive = |platter: &Platter| {
            let mut platter = platter.copy();
            if !self.mishap.keeps_power {
                platter.cut_power(rng);
            }
            // An array that could not reserve may need room to recover.
            platter.is_full &= self.point.facts.has_reserved && self.mishap.harmed.is_none();
            platter
        };
        self.point.disks.iter().map(survive).collect()
    }

    /// The roles that the array may count on afterwards.
    fn sound(&self) -> Roles {
        let spoiled = self.mishap.harmed.filter(|(_, harm)| harm.counts_as_loss());
        let lost = spoiled.map_or(self.mishap.lost, |(role, _)| self.mishap.lost.with(role));
        self.point.facts.sound.without(lost)
    }

    /// Whether every acknowledged write must survive, flushed or not.
    pub(crate) fn keeps_writes(&self) -> bool {
        let has_only_caches = !self.scenario.has_journal();
        self.mishap.keeps_power
            && self.scenario.survives_kill()
            && !(has_only_caches && self.point.facts.may_lose_cache)
    }

    /// What must have survived, at the crash point and after.
    fn oracle(&self) -> Oracle {
        let mut oracle = self.point.oracle.clone();
        oracle.write_off(self.keeps_writes().then_some(self.point.acknowledged));
        oracle
    }

    pub(crate) fn boot(&self, platters: Vec<Platter>, pace: Pace, rng: &mut impl Rng) -> Machine {
        let Self { scenario, point, mishap, .. } = self;
        let facts = Facts {
            sound: self.sound(),
            has_rot: point.facts.has_rot || mishap.harm().is_some_and(Harm::is_rot),
            is_struck: false,
            phase: Phase::Recovery,
            ..point.facts
        };
        let mut machine = Machine::new(pace, scenario.quirks, facts, self.oracle());
        let logs = if mishap.keeps_power { point.logs.clone() } else { Logs::default() };
        let tearing_seed = (pace == Pace::Volatile).then_some(self.seed);
        machine.log_store = Store::new(scenario.log_allowance, logs, tearing_seed);
        machine
            .older_self
            .replace(point.older_self.clone().filter(|_| !facts.has_unstamped_writes));
        for platter in platters {
            match (platter.tag.role, mishap.harmed) {
                (Some(role), _) if mishap.lost.contains(role) => machine.shelve(platter),
                (Some(role), Some((harmed, harm))) if role == harmed => {
                    self.attach_harmed(&machine, platter, harm);
                }
                _ => drop(machine.attach(platter, rng)),
            }
        }
        machine
    }

    fn attach_harmed(&self, machine: &Machine, mut disk: Platter, harm: Harm) {
        // The same harm at any pace.
        let number = Scenario::disk_number(disk.name()) as u64;
        let rng = &mut ChaCha8Rng::seed_from_u64(!self.seed ^ number);
        let older = self.point.older_self.as_ref().filter(|older| older.name() == disk.name());
        if let Some(older) = older.filter(|_| harm == Harm::RolledBack) {
            disk = older.copy();
        }
        let faults = harm.rot(self.scenario, &disk.medium, rng);
        disk.tag.is_retired &= !harm.is_rot();
        let drive = machine.attach(disk, rng);
        faults.into_iter().for_each(|fault| drive.faulty.inject(fault));
        if harm == Harm::Hiccup {
            let (checksums, data) = (self.scenario.checksums_offset(), self.scenario.data_offset);
            let logs = if self.scenario.has_commit_log() { LOG_OFFSET } else { JOURNAL_OFFSET };
            let start = pick(rng, &[logs, checksums, data]);
            drive.hiccup(start..u64::MAX, LONGEST_PARTIAL_HICCUP.mul_f64(rng.random()));
        }
    }

    /// Starts the array as an operator would, who knows what has happened to it.
    pub(crate) async fn open(
        &self,
        machine: &Machine,
        access: Access,
        assembly: Assembly,
    ) -> Result<Array, OpenError> {
        let mut options = self.scenario.options.clone();
        (options.access, options.assembly) = (access, assembly);
        options.write_log = machine.log_store.for_array();
        // Whoever starts it after a crash may not know that it had a commit log.
        if self.seed.is_multiple_of(7) && self.point.facts.phase != Phase::Closed {
            options.commit = Commit::InPlace;
        }
        let mut disks = machine.attached();
        let turn = self.seed % disks.len() as u64;
        disks.rotate_left(turn as usize);
        if self.mishap.harm() == Some(Harm::RestoredSuperblock) {
            for disk in &disks {
                // A disk that was being added may have no copy yet, and is then left out.
                drop(Array::restore_superblock(disk).await);
            }
        }
        let mut may_hiccup = self.mishap.harm() == Some(Harm::Hiccup);
        loop {
            let outcome = Array::open(disks.clone(), options.clone(), machine.runtime()).await;
            if may_hiccup {
                machine.runtime().sleep(GRACE).await;
            }
            match outcome {
                Err(OpenError::SplitBrain(current, stale))
                    if self.are_strangers(&current, &stale, machine.disk_count()) =>
                {
                    disks.retain(|disk| disk.info().name != stale);
                }
                Err(_) if may_hiccup => may_hiccup = false,
                outcome => return outcome,
            }
        }
    }

    /// Once a mirror has lost every member that a stale one knew, no superblock can show that the
    /// stale one took no writes of its own. The array must ask, and the operator leaves it out.
    fn are_strangers(&self, current: &str, stale: &str, disk_count: usize) -> bool {
        let geometry = self.scenario.geometry();
        let number = |name| Scenario::disk_number(name);
        // With two copies it takes two newcomers: the first still knew the stale one.
        let least_newcomers = 1 + usize::from(geometry.check_units() == 1);
        disk_count >= geometry.members + least_newcomers
            && number(current) >= geometry.members.max(number(stale) + 1)
    }

    /// Only the bitmap may refuse to start, and only a dirty parity array that has lost a member.
    pub(crate) fn may_refuse(&self, risks: &[Risk]) -> bool {
        let Facts { shaken, phase, stage, .. } = self.point.facts;
        let geometries = self.scenario.geometries(stage);
        !self.scenario.has_journal()
            && geometries.have_parity()
            && (phase != Phase::Closed || self.mishap.harmed.is_some())
            && self.sound().without(shaken) != geometries.roles()
            && risks.iter().all(|risk| matches!(risk, Risk::WriteHole { .. }))
    }
}

//! One crash, and the recovery from it.

use bytes::Bytes;
use raidcore::array::{Access, Assembly, Health, IoError, OpenError, ScrubMode};
use raidcore::disk::Content;
use raidcore::{Array, ArrayOffset, Role};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::Hazard;
use super::client::Client;
use super::harm::Harm;
use super::machine::{CrashPoint, Facts, Machine, Pace, Phase, Platter};
use super::member::Superblock;
use super::operator::Operator;
use super::oracle::{Demand, Oracle, SECTOR};
use super::report::Violation;
use super::roles::Roles;
use super::scenario::Scenario;
use super::workload::Workload;

/// One case in this many goes on until the array is whole again.
const HEAL_ODDS: u32 = 50;

/// How a case ended, when it broke no promise.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Outcome {
    Intact,
    /// It was intact, and then became whole again.
    Healed,
    /// The bitmap could not vouch for the data, which was right all the same.
    Forced,
    /// The bitmap could not vouch for the data, and some was lost.
    WriteHole,
}

/// What goes wrong at the crash point.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Mishap {
    /// Only the process dies. Unflushed writes stay in the caches, for a later cut to lose.
    pub keeps_power: bool,
    /// The roles whose disks do not come back.
    pub lost: Roles,
    /// The role whose disk comes back the worse for it.
    pub harmed: Option<(Role, Harm)>,
}

impl Mishap {
    pub(crate) fn harm(&self) -> Option<Harm> {
        self.harmed.map(|(_, harm)| harm)
    }
}

pub(super) struct Case<'a> {
    pub scenario: &'a Scenario,
    pub point: &'a CrashPoint,
    pub mishap: Mishap,
    /// Decides what the caches lose, and all else that is left to chance.
    pub seed: u64,
}

impl Case<'_> {
    /// Recovers and checks.
    pub(crate) fn check(&self) -> Result<Outcome, Violation> {
        let mut rng = ChaCha8Rng::seed_from_u64(self.seed);
        let platters = self.crash(&mut rng);
        self.check_for_linux(&platters)?;
        self.check_retired(&platters)?;
        let machine = self.boot(platters, Pace::Instant, &mut rng);
        let access = if rng.random_ratio(1, 8) { Access::ReadOnly } else { Access::ReadWrite };
        machine.run(async {
            let array = match self.open(&machine, access, Assembly::Safe).await {
                Err(OpenError::NeedsForce(risks)) if self.may_refuse(&risks) => {
                    let array = self.open(&machine, access, Assembly::Forced).await?;
                    let is_right = self.read_and_check(&array, &machine).await.is_ok();
                    return Ok(if is_right { Outcome::Forced } else { Outcome::WriteHole });
                }
                opened => opened?,
            };
            if self.mishap.harm() == Some(Harm::ZeroedChecksums) {
                self.overrule_checksums(array, &machine, access, &mut rng).await
            } else if access == Access::ReadOnly {
                self.read_and_check(&array, &machine).await.map(|_| Outcome::Intact)
            } else {
                self.inspect(&array, &machine, &mut rng).await
            }
        })
    }

    /// Reads everything. Some cases also scrub, or heal.
    async fn inspect(
        &self,
        array: &Array,
        machine: &Machine,
        rng: &mut impl Rng,
    ) -> Result<Outcome, Violation> {
        if self.mishap.harm().is_some_and(Harm::is_rot) && rng.random_ratio(1, 8) {
            self.check_that_scrub_mends(array, machine).await?;
        }
        let volume = self.read_and_check(array, machine).await?;
        let client = Client::new(self.scenario, array, machine);
        // Checksums vouch for a journal's redundancy whenever another case loses a member.
        let scrubs = !self.scenario.has_journal() || rng.random_ratio(1, 4);
        if rng.random_ratio(1, HEAL_ODDS) {
            self.enter_service(&client, volume).await?;
            Operator::new(&client, self.seed).heal().await?;
            return Ok(Outcome::Healed);
        } else if scrubs && self.mishap.lost.is_empty() {
            make_room(machine);
            Operator::new(&client, self.seed).check_redundancy().await?;
            self.read_and_check(array, machine).await?;
        }
        Ok(Outcome::Intact)
    }

    /// Recovers from the same crash on volatile disks and runs `workload`. Returns the crash
    /// points, and how often the array had to heal.
    pub(crate) fn carry_on(
        &self,
        workload: &Workload,
    ) -> Result<(Vec<CrashPoint>, u64), Violation> {
        let mut rng = ChaCha8Rng::seed_from_u64(self.seed);
        let machine = self.boot(self.crash(&mut rng), Pace::Volatile, &mut rng);
        let points = machine.record(async {
            let array = self.open(&machine, Access::ReadWrite, Assembly::Safe).await?;
            let client = Client::new(self.scenario, &array, &machine);
            self.enter_service(&client, self.read_and_check(&array, &machine).await?).await?;
            workload.run(&client).await
        })?;
        Ok((points, machine.heals.get()))
    }

    /// Holds the array to the `volume` that it has shown.
    async fn enter_service(&self, client: &Client<'_>, mut volume: Bytes) -> Result<(), Violation> {
        let Client { array, machine, .. } = client;
        let operator = Operator::new(client, self.seed);
        make_room(machine);
        let is_in_doubt = machine.oracle.borrow().is_in_doubt();
        if is_in_doubt && array.flush().await.is_err() {
            // The write log has passed on a loss, or a write that did not fit.
            machine.oracle.borrow_mut().write_off(None);
        }
        if !self.scenario.has_journal() {
            // Until the resync has ended, copies of an unflushed sector may differ.
            operator.await_resync().await;
        }
        if is_in_doubt || !self.scenario.has_journal() {
            volume = self.read_and_check(array, machine).await?;
        }
        array.flush().await?;
        machine.oracle.borrow_mut().settle(&volume);
        operator.take_stock();
        machine.note(|facts| (facts.phase, facts.may_lose_cache) = (Phase::Service, false));
        Ok(())
    }

    /// Linux must accept every member. It knows nothing of the journal, so flushed data must be in
    /// place before any recovery, unless a commit log keeps Linux out.
    fn check_for_linux(&self, platters: &[Platter]) -> Result<(), Violation> {
        let Self { scenario, point, .. } = self;
        if !self.mishap.lost.is_empty() {
            return Ok(());
        }
        let is_refused = |disk: &&Platter| Superblock::of(&disk.medium).is_too_small_for_its_role();
        if let Some(platter) = platters.iter().find(is_refused) {
            return Err(Violation::TooSmallForLinux(platter.name().to_owned()));
        }
        if scenario.remodel.is_some() {
            // Where the data lies is for Linux itself to judge, in the guest.
            let is_refused = |disk: &&Platter| Superblock::of(&disk.medium).keeps_linux_out();
            let refused = point
                .facts
                .sound
                .iter()
                .filter_map(|role| self.sound_holder(platters, role))
                .find(is_refused);
            let refused = refused.filter(|_| point.facts.phase == Phase::Closed);
            return refused
                .map_or(Ok(()), |disk| Err(Violation::KeepsLinuxOut(disk.name().to_owned())));
        }
        let layout = &scenario.grown_layout;
        for piece in layout.pieces(ArrayOffset(0), (point.oracle.lengths()[0] * SECTOR) as u64) {
            let location = layout.locate(piece.stripe, piece.unit);
            if let Some(platter) = self.sound_holder(platters, location.role) {
                if Superblock::of(&platter.medium).keeps_linux_out() {
                    let may_be_logging =
                        scenario.has_commit_log() && point.facts.phase != Phase::Closed;
                    if may_be_logging {
                        continue;
                    }
                    return Err(Violation::KeepsLinuxOut(platter.name().to_owned()));
                }
                let offset = scenario.data_offset + location.offset.0;
                let bytes = platter.medium.peek(offset, piece.rows.end as usize);
                let first = piece.start.0 as usize / SECTOR;
                point.oracle.check(first, &bytes, Demand::Durable).map_err(Violation::InPlace)?;
            }
        }
        Ok(())
    }

    /// The disk of a sound role, unless several have held it and some of them may be stale.
    fn sound_holder<'p>(&self, platters: &'p [Platter], role: Role) -> Option<&'p Platter> {
        let Facts { sound, shaken, .. } = self.point.facts;
        let mut holders = platters.iter().filter(|platter| platter.tag.role == Some(role));
        holders.next().filter(|_| holders.next().is_none() && sound.without(shaken).contains(role))
    }

    /// Yesterday's command line names the disks that have since been retired.
    fn check_retired(&self, platters: &[Platter]) -> Result<(), Violation> {
        let retired = || platters.iter().filter(|platter| platter.tag.is_retired);
        let roles: Roles = retired().filter_map(|platter| platter.tag.role).collect();
        if !self.mishap.lost.is_empty()
            || !roles.suffice(self.scenario.geometries(self.point.facts.stage))
        {
            return Ok(());
        }
        let machine =
            Machine::new(Pace::Instant, self.scenario.quirks, Facts::default(), Oracle::new(0, 0));
        let mut rng = ChaCha8Rng::seed_from_u64(self.seed);
        retired().for_each(|platter| drop(machine.attach(platter.copy(), &mut rng)));
        machine.run(async {
            let options = self.scenario.options.clone();
            match Array::open(machine.attached(), options, machine.runtime()).await {
                Ok(_) => Err(Violation::RetiredStarted),
                Err(_) => Ok(()),
            }
        })
    }

    /// After a repair, no read has anything left to heal.
    async fn check_that_scrub_mends(&self, array: &Array, on: &Machine) -> Result<(), Violation> {
        array.settled().await;
        // A scrub does not read what both its disk and its checksum call a hole.
        let is_thorough = self.scenario.has_checksums() && !self.scenario.quirks.has_false_holes;
        if !is_thorough || array.status().health != Health::Healthy {
            return Ok(());
        }
        array.scrub(ScrubMode::Repair).await?;
        let healed_blocks = array.status().counters.healed_blocks;
        self.read_and_check(array, on).await?;
        let has_healed_more = array.status().counters.healed_blocks > healed_blocks;
        if has_healed_more { Err(Violation::ScrubMissed) } else { Ok(()) }
    }

    /// A last copy that contradicts its checksums may give errors, until the operator vouches
    /// for it.
    async fn overrule_checksums(
        &self,
        mut array: Array,
        machine: &Machine,
        access: Access,
        rng: &mut impl Rng,
    ) -> Result<Outcome, Violation> {
        match self.read_and_check(&array, machine).await {
            Err(Violation::Io(IoError::Unrecoverable)) => {}
            outcome => return outcome.map(|_| Outcome::Intact),
        }
        if access == Access::ReadWrite && rng.random() {
            array.scrub(ScrubMode::TrustData).await?;
        } else {
            // It may have writes from the log that it cannot commit.
            let _ = array.close().await;
            array = self.open(machine, access, Assembly::Forced).await?;
        }
        self.read_and_check(&array, machine).await.map(|_| Outcome::Intact)
    }

    async fn read_and_check(&self, array: &Array, machine: &Machine) -> Result<Bytes, Violation> {
        let size_bytes = array.size_bytes();
        if !machine.oracle.borrow().lengths().contains(&(size_bytes as usize / SECTOR)) {
            return Err(Violation::Size(size_bytes));
        }
        let volume = array.read(ArrayOffset(0), size_bytes as usize).await?.into_bytes();
        machine.oracle.borrow().check(0, &volume, Demand::Kept)?;
        if self.scenario.hazard == Hazard::FalseHints {
            let mut offset = 0;
            for run in array.allocation(ArrayOffset(0), size_bytes).await? {
                let bytes = &volume[offset as usize..][..run.len as usize];
                if run.content == Content::Hole && !raidcore::buffer::is_zero(bytes) {
                    return Err(Violation::FalseHole(offset));
                }
                offset += run.len;
            }
        }
        Ok(volume)
    }
}

fn make_room(machine: &Machine) {
    machine.drives().iter().filter(|drive| drive.is_full()).for_each(|drive| drive.calm());
}

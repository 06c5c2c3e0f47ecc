//! One power cut, and the recovery from it.

use bytes::Bytes;
use emudisk::faults::Fault;
use emudisk::store::MemoryDisk;
use raidcore::array::{Access, Assembly, Consistency, Health, OpenError, Risk, ScrubMode};
use raidcore::{Array, ArrayOffset, Role, SECTOR_BYTES};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::machine::{CrashPoint, Machine, Pace, Phase, Platter, Roles};
use super::oracle::{Demand, SECTOR};
use super::report::Violation;
use super::scenario::Scenario;
use super::workload::Workload;

/// How a case ended, when it broke no promise.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Outcome {
    Intact,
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
    /// The role whose disk comes back with bad sectors.
    pub damaged: Option<Role>,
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
    pub fn check(&self) -> Result<Outcome, Violation> {
        let mut rng = ChaCha8Rng::seed_from_u64(self.seed);
        let platters = self.crash(&mut rng);
        self.check_in_place(&platters)?;
        let machine = self.boot(platters, Pace::Instant, &mut rng);
        let access = if rng.random_ratio(1, 8) { Access::ReadOnly } else { Access::ReadWrite };
        // Checksums vouch for a journal's redundancy whenever another case loses a member.
        let scrubs = self.scenario.consistency() == Consistency::Bitmap || rng.random_ratio(1, 4);
        machine.run(async {
            let array = match self.open(&machine, access, Assembly::Safe).await {
                Err(OpenError::NeedsForce(risks)) if self.may_refuse(&risks) => {
                    let array = self.open(&machine, access, Assembly::Forced).await?;
                    let is_right = read_and_check(&array, &machine).await.is_ok();
                    return Ok(if is_right { Outcome::Forced } else { Outcome::WriteHole });
                }
                opened => opened?,
            };
            read_and_check(&array, &machine).await?;
            if scrubs && access == Access::ReadWrite {
                self.check_redundancy(&array, &machine).await?;
            }
            Ok(Outcome::Intact)
        })
    }

    /// Recovers from the same cut on volatile disks, runs `workload`, and returns the crash points.
    pub fn carry_on(&self, workload: &Workload) -> Result<Vec<CrashPoint>, Violation> {
        let mut rng = ChaCha8Rng::seed_from_u64(self.seed);
        let machine = self.boot(self.crash(&mut rng), Pace::Volatile, &mut rng);
        machine.record(async {
            let array = self.open(&machine, Access::ReadWrite, Assembly::Safe).await?;
            if self.scenario.consistency() == Consistency::Bitmap {
                // Until the resync has ended, copies of an unflushed sector may differ.
                array.settled().await;
            }
            let volume = read_and_check(&array, &machine).await?;
            array.flush().await?;
            machine.oracle.borrow_mut().settle(&volume);
            machine.phase.set(Phase::Service);
            workload.run(self.scenario, &array, &machine).await
        })
    }

    fn crash(&self, rng: &mut impl Rng) -> Vec<Platter> {
        let survive = |Platter { medium, cache, role }: &Platter| {
            let mut platter = Platter::new(medium.snapshot(), *role);
            if self.mishap.keeps_power {
                platter.cache = cache.clone();
            } else {
                cache.spill(&platter.medium, rng);
            }
            platter
        };
        self.point.disks.iter().map(survive).collect()
    }

    fn boot(&self, platters: Vec<Platter>, pace: Pace, rng: &mut impl Rng) -> Machine {
        let sound = self.point.sound.without(self.mishap.lost);
        let machine = Machine::new(pace, sound, self.point.oracle.clone());
        for platter in platters {
            match platter.role {
                Some(role) if self.mishap.lost.contains(role) => machine.shelve(platter),
                Some(role) if self.mishap.damaged == Some(role) => {
                    machine.distrust(role);
                    let unreadable = damage(&platter.medium, rng);
                    let disk = machine.attach(platter, rng);
                    unreadable.into_iter().for_each(|fault| disk.inject(fault));
                }
                _ => drop(machine.attach(platter, rng)),
            }
        }
        machine
    }

    async fn open(
        &self,
        machine: &Machine,
        access: Access,
        assembly: Assembly,
    ) -> Result<Array, OpenError> {
        let mut options = self.scenario.options.clone();
        (options.access, options.assembly) = (access, assembly);
        let mut disks = machine.attached();
        let turn = self.seed % disks.len() as u64;
        disks.rotate_left(turn as usize);
        loop {
            match Array::open(disks.clone(), options.clone(), machine.runtime()).await {
                Err(OpenError::SplitBrain(current, stale))
                    if self.are_strangers(&current, &stale) =>
                {
                    disks.retain(|disk| disk.info().name != stale);
                }
                outcome => return outcome,
            }
        }
    }

    /// Once a mirror has lost every member that a stale one knew, no superblock can show that the
    /// stale one took no writes of its own. The array must ask, and the operator leaves it out.
    fn are_strangers(&self, current: &str, stale: &str) -> bool {
        let geometry = self.scenario.geometry();
        let number = |name| Scenario::disk_number(name);
        // With two copies it takes two newcomers: the first still knew the stale one.
        let first_stranger = geometry.members + usize::from(geometry.check_units() == 1);
        number(current) >= first_stranger.max(number(stale) + 1)
    }

    /// Only the bitmap may refuse to start, and only a parity array that has lost a member.
    fn may_refuse(&self, risks: &[Risk]) -> bool {
        let geometry = self.scenario.geometry();
        self.scenario.consistency() == Consistency::Bitmap
            && geometry.level.has_parity()
            && self.point.sound.without(self.mishap.lost) != Roles::all(geometry)
            && risks.iter().all(|risk| matches!(risk, Risk::WriteHole { .. }))
    }

    /// Linux knows nothing of the journal, so flushed data must be in place before any recovery.
    fn check_in_place(&self, platters: &[Platter]) -> Result<(), Violation> {
        if self.mishap.lost != Roles::default() {
            return Ok(());
        }
        let layout = &self.scenario.layout;
        for piece in layout.pieces(ArrayOffset(0), layout.size_bytes()) {
            let location = layout.locate(piece.stripe, piece.unit);
            if let Some(platter) = self.sound_holder(platters, location.role) {
                let offset = self.scenario.data_offset + location.offset.0;
                let bytes = platter.medium.peek(offset, piece.rows.end as usize);
                let first = piece.start.0 as usize / SECTOR;
                self.point
                    .oracle
                    .check(first, &bytes, Demand::Durable)
                    .map_err(Violation::InPlace)?;
            }
        }
        Ok(())
    }

    /// The disk of a sound role, unless several have held it and some of them may be stale.
    fn sound_holder<'p>(&self, platters: &'p [Platter], role: Role) -> Option<&'p Platter> {
        let mut holders = platters.iter().filter(|platter| platter.role == Some(role));
        holders.next().filter(|_| holders.next().is_none() && self.point.sound.contains(role))
    }

    async fn check_redundancy(&self, array: &Array, machine: &Machine) -> Result<(), Violation> {
        array.settled().await;
        if array.status().health != Health::Healthy {
            return Ok(());
        }
        if machine.sound.get() != Roles::all(self.scenario.geometry())
            && self.scenario.has_checksums()
        {
            // A member may have been damaged, and one repair must put all of that right.
            array.scrub(ScrubMode::Repair).await?;
        }
        match array.scrub(ScrubMode::Check).await?.mismatches {
            0 => read_and_check(array, machine).await.map(drop),
            mismatches => Err(Violation::Redundancy(mismatches)),
        }
    }
}

async fn read_and_check(array: &Array, machine: &Machine) -> Result<Bytes, Violation> {
    let len = machine.oracle.borrow().sectors() * SECTOR;
    let volume = array.read(ArrayOffset(0), len).await?.into_bytes();
    machine.oracle.borrow().check(0, &volume, Demand::Durable)?;
    Ok(volume)
}

/// Rots a few sectors that hold anything, be it data, journal, checksums or metadata, and returns
/// faults that make a few others unreadable.
fn damage(medium: &MemoryDisk, rng: &mut impl Rng) -> Vec<Fault> {
    let (pages, mut unreadable, mut rotted) = (medium.contents(), Vec::new(), Vec::new());
    for _ in 0..rng.random_range(1..=4) {
        let Some((start, page)) = pages.choose(rng) else { break };
        // Headers and the checksums of a tiny array lie at the start of their page.
        let reach = if rng.random() { page.len() } else { 64 };
        let at = rng.random_range(0..reach);
        let offset = start + at as u64;
        // One bit a page: two can cancel in the plain sum that guards md's superblock.
        if rng.random() && !rotted.contains(start) {
            rotted.push(*start);
            medium.poke(offset, &[page[at] ^ 1 << rng.random_range(0..8)]);
        } else {
            unreadable.push(Fault::Unreadable {
                offset: offset - offset % SECTOR_BYTES,
                len: SECTOR_BYTES,
            });
        }
    }
    unreadable
}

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
        Array::open(disks, options, machine.runtime()).await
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
        let layout = &self.scenario.layout;
        let is_original = platters.len() == layout.geometry().members;
        if !is_original || self.mishap.lost != Roles::default() {
            return Ok(());
        }
        for piece in layout.pieces(ArrayOffset(0), layout.size_bytes()) {
            let location = layout.locate(piece.stripe, piece.unit);
            let platter = &platters[location.role.0];
            if self.point.sound.contains(location.role) && platter.role == Some(location.role) {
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
    let (pages, mut unreadable) = (medium.contents(), Vec::new());
    for _ in 0..rng.random_range(1..=4) {
        let Some((start, page)) = pages.choose(rng) else { break };
        // Headers and the checksums of a tiny array lie at the start of their page.
        let reach = if rng.random() { page.len() } else { 64 };
        let at = rng.random_range(0..reach);
        let offset = start + at as u64;
        if DEBUG.get() { println!("    damage {} at {offset} area{:+} data{:+}", raidcore::Disk::info(medium).name, offset as i64 - (4<<20), offset as i64 - (5<<20)); } //DEBUG
        if rng.random() {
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
//DEBUGTAIL
thread_local! { static DEBUG: std::cell::Cell<bool> = const { std::cell::Cell::new(false) }; }
impl Case<'_> {
    pub fn debug(&self) {
        use bytes::Buf;
        use raidcore::Disk;
        DEBUG.set(true);
        let mut rng = ChaCha8Rng::seed_from_u64(self.seed);
        let platters = self.crash(&mut rng);
        println!("    sound {:?}", self.point.sound);
        for p in &platters {
            let m = p.medium.snapshot(); p.cache.hand_over(&m);
            let q = |o: u64| m.peek(o, 8).get_u64_le(); let d = |o: u64| m.peek(o, 4).get_u32_le();
            let roles: Vec<_> = (0..8).map(|i| m.peek(4096 + 256 + 2 * i, 2).get_i16_le()).collect();
            let j = (4 << 20) + 65536; let n = (d(j + 32) as u64).min(9);
            let list: Vec<_> = (0..n).map(|i| m.peek(j + 40 + 2 * i, 2).get_i16_le()).collect();
            let ents: Vec<_> = (0..(d(j + 36) as u64).min(5)).map(|i| { let e = j + 40 + 2 * n + 20 * i; (q(e) / 4096, q(e + 8) / 4096, d(e + 16)) }).collect();
            let blocks: String = (0..(self.scenario.layout.member_bytes() / 4096).min(12)).map(|b| { let x = m.peek((5 << 20) + b * 4096, 4096); let h = x.iter().fold(0u32, |h, &b| h.wrapping_mul(31).wrapping_add(b as u32)); format!("{:02x}/{:02x} ", h % 251, d(j + self.scenario.journal() + 4 * b) as u8) }).collect();
            println!("    {} {:?} n{} ev{} feat{:x} rebuilt{} resync{} {roles:?} seq{} {list:?} {ents:?} | {blocks}", m.info().name, p.role.map(|r| r.0), d(4096 + 160), q(4096 + 200), d(4096 + 8), q(4096 + 152), q(4096 + 208) as i64, q(j + 24));
        }
        let machine = self.boot(platters, Pace::Instant, &mut rng);
        let _ = machine.run(async {
            let array = self.open(&machine, Access::ReadWrite, Assembly::Safe).await?;
            let show = || println!("    {:?}", array.status().members.iter().map(|m| format!("{}:{:?}:{:?}:ce{}:re{}:bad{}", m.path.clone().unwrap_or_default(), m.role.map(|r| r.0), m.state, m.counters.checksum_errors, m.counters.read_errors, m.bad_block_bytes)).collect::<Vec<_>>());
            show();
            for at in (0..array.size_bytes()).step_by(4096) { if let Err(e) = array.read(ArrayOffset(at), 4096).await { println!("    block {} {e:?}", at / 4096); } }
            array.settled().await;
            println!("    {:?}", array.scrub(ScrubMode::Repair).await);
            show();
            Ok(())
        });
        DEBUG.set(false);
    }
}

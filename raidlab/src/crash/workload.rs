//! What clients and an operator do while the power is on.

use std::ops::Range;
use std::time::Duration;

use emudisk::faults::Fault;
use futures_util::future::{join, join_all};
use raidcore::array::{Existing, Health, MemberState, ScrubMode};
use raidcore::disk::{Durability, Provision};
use raidcore::{Array, ArrayOffset, Disk, Role};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::machine::{Machine, Phase, Platter};
use super::oracle::{Demand, SECTOR};
use super::report::Violation;
use super::scenario::{Scenario, pick};

/// Long enough for the array to clear its bitmap and mark itself clean.
const LONG_PAUSE: Duration = Duration::from_secs(20);

#[derive(Debug)]
enum Request {
    Write(Range<usize>, Durability),
    Zero(Range<usize>, Provision),
    Trim(Range<usize>),
    Read(Range<usize>),
    Flush,
    Pause(Duration),
}

#[derive(Clone, Copy, Debug)]
enum Incident {
    None,
    /// A member fails by itself.
    Break(Fault),
    /// A blank disk takes a role, after its holder has been failed if none is empty.
    Rebuild,
    /// A member is failed, misses some writes, and is added again.
    ReAdd,
    Replace,
    Scrub,
}

#[derive(Clone, Copy, Debug)]
enum Ending {
    Abrupt,
    Idle,
    Close,
}

#[derive(Debug)]
pub(super) struct Workload {
    clients: Vec<Vec<Request>>,
    incident: Incident,
    incident_delay: Duration,
    ending: Ending,
    seed: u64,
}

impl Request {
    fn random(scenario: &Scenario, rng: &mut impl Rng) -> Self {
        let [all, stripe] = [scenario.layout.size_bytes(), scenario.layout.stripe_bytes()]
            .map(|b| b as usize / SECTOR);
        let step = pick(rng, &[1, 1, 8, 8, stripe]);
        let start = rng.random_range(0..all / step) * step;
        let longest = pick(rng, &[8, 8, stripe, 3 * stripe]);
        let sectors = start..all.min(start + rng.random_range(1..=longest).next_multiple_of(step));
        match rng.random_range(0..20) {
            0..8 => Self::Write(sectors, Durability::Cached),
            8..11 => Self::Write(sectors, Durability::Stable),
            11 => Self::Zero(sectors, pick(rng, &[Provision::Release, Provision::Keep])),
            12 => Self::Trim(sectors),
            13 => Self::Read(sectors),
            14..18 => Self::Flush,
            18 => Self::Pause(Duration::from_millis(rng.random_range(1..300))),
            _ => Self::Pause(LONG_PAUSE.mul_f64(rng.random())),
        }
    }

    async fn send(&self, array: &Array, machine: &Machine) -> Result<(), Violation> {
        let oracle = &machine.oracle;
        let offset = |sectors: &Range<usize>| ArrayOffset((sectors.start * SECTOR) as u64);
        let len = |sectors: &Range<usize>| (sectors.len() * SECTOR) as u64;
        let start = oracle.borrow().now();
        match self {
            Self::Write(sectors, durability) => {
                let (write, data) = oracle.borrow_mut().begin_write(sectors.clone());
                array.write(offset(sectors), data, *durability).await?;
                oracle.borrow_mut().acknowledge(write);
                if *durability == Durability::Stable {
                    oracle.borrow_mut().harden(write);
                }
            }
            Self::Zero(sectors, provision) => {
                let write = oracle.borrow_mut().begin_zeroing(sectors.clone());
                array.write_zeroes(offset(sectors), len(sectors), *provision).await?;
                oracle.borrow_mut().acknowledge(write);
            }
            Self::Trim(sectors) => {
                oracle.borrow_mut().begin_zeroing(sectors.clone());
                array.trim(offset(sectors), len(sectors)).await?;
            }
            Self::Read(sectors) => {
                let bytes = array.read(offset(sectors), len(sectors) as usize).await?.into_bytes();
                oracle.borrow().check(sectors.start, &bytes, Demand::AcknowledgedBy(start))?;
            }
            Self::Flush => {
                array.flush().await?;
                oracle.borrow_mut().flushed(start);
            }
            Self::Pause(duration) => machine.runtime().sleep(*duration).await,
        }
        Ok(())
    }
}

impl Workload {
    /// Up to three clients with up to `most_requests` each.
    pub fn random(scenario: &Scenario, most_requests: usize, rng: &mut impl Rng) -> Self {
        let mut clients = Vec::new();
        for _ in 0..rng.random_range(1..=3) {
            let requests = 0..rng.random_range(1..=most_requests);
            clients.push(requests.map(|_| Request::random(scenario, rng)).collect());
        }
        let fault = pick(rng, &[Fault::Dead, Fault::FailWrites, Fault::FailFlush, Fault::Hung]);
        let incident = match rng.random_range(0..12) {
            0..5 => Incident::None,
            5..7 => Incident::Break(fault),
            7..9 => Incident::Rebuild,
            9 => Incident::ReAdd,
            10 => Incident::Replace,
            _ => Incident::Scrub,
        };
        let incident_delay = Duration::from_millis(rng.random_range(0..15_u64).pow(2));
        let ending = pick(rng, &[Ending::Abrupt, Ending::Idle, Ending::Close]);
        Self { clients, incident, incident_delay, ending, seed: rng.random() }
    }

    pub async fn run(
        &self,
        scenario: &Scenario,
        array: &Array,
        machine: &Machine,
    ) -> Result<(), Violation> {
        let client = async |requests: &Vec<Request>| {
            for request in requests {
                request.send(array, machine).await?;
            }
            Ok(())
        };
        let operator = async {
            machine.runtime().sleep(self.incident_delay).await;
            let rng = ChaCha8Rng::seed_from_u64(self.seed);
            Operator { scenario, array, machine, rng }.handle(self.incident).await
        };
        let (clients, operator) = join(join_all(self.clients.iter().map(client)), operator).await;
        clients.into_iter().chain([operator]).collect::<Result<(), _>>()?;
        match self.ending {
            Ending::Abrupt => {}
            Ending::Idle => machine.runtime().sleep(LONG_PAUSE).await,
            Ending::Close => {
                let start = machine.oracle.borrow().now();
                array.close().await?;
                machine.oracle.borrow_mut().flushed(start);
            }
        }
        Ok(())
    }
}

struct Operator<'a> {
    scenario: &'a Scenario,
    array: &'a Array,
    machine: &'a Machine,
    rng: ChaCha8Rng,
}

impl Operator<'_> {
    /// An incident that the array has no redundancy left for does not happen.
    async fn handle(mut self, incident: Incident) -> Result<(), Violation> {
        let is_healthy = self.array.status().health == Health::Healthy;
        match (incident, self.expendable_member()) {
            (Incident::Break(fault), Some((role, name))) => {
                self.machine.distrust(role);
                self.machine.disk(&name).inject(fault);
            }
            (Incident::Rebuild, _) if !is_healthy => self.rebuild().await?,
            (Incident::Rebuild, Some((role, name))) => {
                self.fail(role, &name).await?;
                self.rebuild().await?;
            }
            // A quick re-add would not mend a member that has rotted.
            (Incident::ReAdd, Some((role, name))) if self.machine.sound.get().contains(role) => {
                self.fail(role, &name).await?;
                let absence = Duration::from_millis(self.rng.random_range(0..300));
                self.machine.runtime().sleep(absence).await;
                self.add(&name).await?;
                self.await_rebuild(&name).await?;
            }
            (Incident::Replace, Some((role, name))) if is_healthy => {
                let spare = self.new_disk(Some(role));
                self.add(&spare).await?;
                self.array.replace(&name, &spare).await?;
                self.await_rebuild(&spare).await?;
            }
            (Incident::Scrub, _) if is_healthy => {
                self.array.settled().await;
                self.array.scrub(ScrubMode::Repair).await?;
            }
            _ => {}
        }
        Ok(())
    }

    /// An active member that the array can do without, while no rebuild is under way.
    fn expendable_member(&mut self) -> Option<(Role, String)> {
        let roles = self.machine.sound.get().expendable(self.scenario.geometry());
        let members = self.array.status().members;
        if members.iter().any(|member| member.rebuilt_bytes.is_some()) {
            return None;
        }
        let active = members.into_iter().filter(|member| member.state == MemberState::Active);
        let named = active.filter_map(|member| member.role.zip(member.path));
        rand::seq::IteratorRandom::choose(
            named.filter(|(role, _)| roles.contains(role)),
            &mut self.rng,
        )
    }

    async fn fail(&self, role: Role, name: &str) -> Result<(), Violation> {
        self.machine.distrust(role);
        Ok(self.array.fail(name).await?)
    }

    fn new_disk(&mut self, role: Option<Role>) -> String {
        let medium = self.scenario.blank_disk(self.machine.disk_count());
        self.machine.attach(Platter::new(medium, role), &mut self.rng).info().name.clone()
    }

    async fn add(&self, name: &str) -> Result<(), Violation> {
        self.machine.phase.set(Phase::Rebuild);
        Ok(self.array.add(self.machine.disk(name), Existing::Refuse).await?)
    }

    async fn rebuild(&mut self) -> Result<(), Violation> {
        let name = self.new_disk(None);
        self.add(&name).await?;
        self.await_rebuild(&name).await
    }

    /// Once the array calls the disk active, its role counts as sound again.
    async fn await_rebuild(&self, name: &str) -> Result<(), Violation> {
        self.array.settled().await;
        let status = self.array.status();
        let is_it = |path: &Option<String>| path.as_deref() == Some(name);
        match status.members.iter().find(|member| is_it(&member.path)).map(|m| (m.state, m.role)) {
            Some((MemberState::Active, Some(role))) => {
                self.machine.assign(name, role);
                self.machine.sound.set(self.machine.sound.get().with(role));
            }
            // A disk from an earlier run took the role first.
            Some((MemberState::Spare, _)) if status.health == Health::Healthy => {}
            _ => return Err(Violation::NotRebuilt(name.to_owned())),
        }
        self.machine.phase.set(Phase::Service);
        Ok(())
    }
}

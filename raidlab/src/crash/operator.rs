//! What an operator does to an array, and how one that is left in peace must end up.

use std::rc::Rc;
use std::time::Duration;

use emudisk::faults::Fault;
use raidcore::array::{Existing, Health, MemberState, ScrubMode, Status};
use raidcore::disk::Durability;
use raidcore::layout::Level;
use raidcore::{Array, Disk, Role};
use rand::seq::IteratorRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::client::{Client, Request, random_sectors};
use super::machine::{Machine, Phase, Platter};
use super::report::Violation;
use super::roles::{Geometries, Roles};
use super::scenario::Scenario;

/// The time that an array gets to notice that a fault has ended.
pub(super) const GRACE: Duration = Duration::from_secs(5);
/// Background work that had to pause gets this many times as long.
const MOST_WAITS: u32 = 12;

pub(super) struct Operator<'a> {
    pub client: &'a Client<'a>,
    pub scenario: &'a Scenario,
    pub array: &'a Array,
    pub machine: &'a Machine,
    pub rng: ChaCha8Rng,
}

/// The role and name of each active member.
pub(super) fn active_members(status: Status) -> impl Iterator<Item = (Role, String)> {
    let active = status.members.into_iter().filter(|member| member.state == MemberState::Active);
    active.filter_map(|member| member.role.zip(member.path))
}

fn is_filling(status: &Status) -> bool {
    status.members.iter().any(|member| member.rebuilt_bytes.is_some())
}

impl<'a> Operator<'a> {
    pub(crate) fn new(client: &'a Client<'a>, seed: u64) -> Self {
        let &Client { scenario, array, machine, .. } = client;
        Self { client, scenario, array, machine, rng: ChaCha8Rng::seed_from_u64(seed) }
    }

    pub(crate) fn geometries(&self) -> Geometries {
        self.scenario.geometries(self.machine.facts().stage)
    }

    pub(crate) fn is_healthy(&self) -> bool {
        self.array.status().health == Health::Healthy
    }

    pub(crate) fn active_roles(&self) -> Roles {
        active_members(self.array.status()).map(|(role, _)| role).collect()
    }

    /// Whether the array counts on the sound members alone, and has no other to fill.
    pub(crate) fn is_steady(&self) -> bool {
        let status = self.array.status();
        let has_spare = status.members.iter().any(|member| member.state == MemberState::Spare);
        let may_fill = is_filling(&status) || has_spare && status.health != Health::Healthy;
        self.active_roles() == self.machine.facts().sound && !may_fill
    }

    pub(crate) async fn sleep(&self, duration: Duration) {
        self.machine.runtime().sleep(duration).await;
    }

    pub(crate) async fn write_somewhere(
        &mut self,
        durability: Durability,
    ) -> Result<(), Violation> {
        let sectors = random_sectors(self.scenario, &mut self.rng);
        self.client.send(&Request::Write(sectors, durability)).await
    }

    pub(crate) async fn read_everything(&self) -> Result<(), Violation> {
        self.client.send(&Request::Read(self.client.all_sectors())).await
    }

    /// An active member that the array can do without, while no rebuild is under way.
    pub(crate) fn expendable_member(&mut self) -> Option<(Role, String)> {
        let roles = self.machine.facts().sound.expendable(self.geometries());
        let status = Some(self.array.status()).filter(|status| !is_filling(status))?;
        active_members(status).filter(|(role, _)| roles.contains(role)).choose(&mut self.rng)
    }

    pub(crate) fn break_member(&mut self, fault: Fault) {
        if let Some((role, name)) = self.expendable_member() {
            self.machine.distrust(role);
            // A disk that was meant for a reshape may have taken another role, as a spare.
            self.machine.retag(&name, |tag| tag.role = tag.role.and(Some(role)));
            self.machine.note(|facts| facts.may_lose_cache = fault == Fault::FailFlush);
            self.machine.drive(&name).faulty.inject(fault);
        }
    }

    pub(crate) async fn fail(&self, role: Role, name: &str) -> Result<(), Violation> {
        self.machine.distrust(role);
        self.array.fail(name).await?;
        self.machine.retag(name, |tag| tag.is_retired = true);
        Ok(())
    }

    pub(crate) async fn add(&self, name: &str) -> Result<(), Violation> {
        self.machine.note(|facts| facts.phase = Phase::Rebuild);
        self.machine.retag(name, |tag| tag.is_retired = false);
        Ok(self.array.add(self.machine.drive(name), Existing::Refuse).await?)
    }

    pub(crate) async fn add_new_disk(&mut self, role: Option<Role>) -> Result<String, Violation> {
        let medium = self.scenario.new_disk(self.machine.disk_count(), &mut self.rng);
        let name = medium.info().name.clone();
        self.machine.attach(Platter::new(medium, role), &mut self.rng);
        self.add(&name).await.map(|()| name)
    }

    pub(crate) async fn rebuild(&mut self) -> Result<(), Violation> {
        if self.is_healthy() {
            let Some((role, name)) = self.expendable_member() else { return Ok(()) };
            self.fail(role, &name).await?;
        }
        let name = self.add_new_disk(None).await?;
        self.await_rebuild(&name).await
    }

    pub(crate) async fn re_add(&mut self) -> Result<(), Violation> {
        let Some((role, name)) = self.expendable_member() else { return Ok(()) };
        self.take_out_and_add(role, &name, None).await
    }

    pub(crate) async fn add_older_self(&mut self) -> Result<(), Violation> {
        let older = self.machine.older_self.borrow().clone();
        let Some(older) = older.filter(|_| self.is_healthy() && self.is_steady()) else {
            return Ok(());
        };
        match active_members(self.array.status()).find(|(_, name)| name == older.name()) {
            Some((role, name)) => self.take_out_and_add(role, &name, Some(older.copy())).await,
            None => Ok(()),
        }
    }

    async fn take_out_and_add(
        &mut self,
        role: Role,
        name: &str,
        stand_in: Option<Platter>,
    ) -> Result<(), Violation> {
        // A quick re-add would not mend a member that has rotted.
        if !self.machine.facts().sound.contains(role) {
            return Ok(());
        }
        self.fail(role, name).await?;
        let absence = Duration::from_millis(self.rng.random_range(0..300));
        self.sleep(absence).await;
        if let Some(platter) = stand_in {
            self.machine.attach(platter, &mut self.rng);
            self.machine.note(|facts| facts.is_struck = true);
        }
        self.add(name).await?;
        self.await_rebuild(name).await
    }

    pub(crate) async fn replace(&mut self) -> Result<(), Violation> {
        let Some((role, name)) = self.expendable_member().filter(|_| self.is_healthy()) else {
            return Ok(());
        };
        let spare = self.add_new_disk(Some(role)).await?;
        self.array.replace(&name, &spare).await?;
        self.await_rebuild(&spare).await?;
        self.machine.retag(&name, |tag| tag.is_retired = true);
        Ok(())
    }

    pub(crate) async fn scrub(&self) -> Result<(), Violation> {
        if self.is_healthy() {
            self.array.settled().await;
            self.array.scrub(ScrubMode::Repair).await?;
        }
        Ok(())
    }

    /// Grows the array, uses the new room, and perhaps makes a spare take a role in it.
    pub(crate) async fn grow(&mut self) -> Result<(), Violation> {
        self.array.settled().await;
        let grown_bytes = self.scenario.grown_layout.size_bytes();
        if !self.is_healthy() || self.array.size_bytes() == grown_bytes {
            return Ok(());
        }
        self.machine.note(|facts| facts.is_struck = true);
        let old_end = self.client.all_sectors().end;
        match self.array.grow().await? {
            size_bytes if size_bytes == grown_bytes => self.machine.oracle.borrow_mut().grown(),
            size_bytes => return Err(Violation::Size(size_bytes)),
        }
        let end = self.rng.random_range(old_end..self.client.all_sectors().end) + 1;
        self.client.send(&Request::Write(old_end - 1..end, Durability::Stable)).await?;
        if self.rng.random() { self.rebuild().await } else { Ok(()) }
    }

    /// Copies a member of a whole array between two flushes. A first write makes the array dirty,
    /// so that the copy's event count need not give it away.
    pub(crate) async fn take_snapshot(&mut self) -> Result<(), Violation> {
        let is_wanted = self.machine.older_self.borrow().is_none() || self.rng.random();
        if !is_wanted || !self.is_healthy() || !self.is_steady() {
            return Ok(());
        }
        if self.rng.random_ratio(3, 4) {
            self.write_somewhere(Durability::Cached).await?;
            self.client.send(&Request::Flush).await?;
        }
        if let Some((role, name)) = self.expendable_member() {
            let mut platter = self.machine.platter(&name);
            std::mem::take(&mut platter.cache).hand_over(&platter.medium);
            platter.tag.role = Some(role);
            self.machine.older_self.replace(Some(Rc::new(platter)));
        }
        Ok(())
    }

    /// Waits for background work, even if it had to pause.
    pub(crate) async fn settle(&self) -> Status {
        for _ in 0..MOST_WAITS {
            self.array.settled().await;
            let status = self.array.status();
            let is_pending = status.needs_resync && status.health == Health::Healthy;
            if !is_filling(&status) && !is_pending {
                return status;
            }
            self.sleep(GRACE).await;
        }
        self.array.status()
    }

    /// The same, but a reshape goes on beside the clients.
    pub(crate) async fn await_resync(&self) {
        while self.array.status().reshape.is_some() && self.array.status().needs_resync {
            self.sleep(Duration::from_millis(10)).await;
        }
        if self.array.status().reshape.is_none() {
            self.settle().await;
        }
    }

    /// Once the array calls the disk active, its role counts as sound again.
    pub(crate) async fn await_rebuild(&self, name: &str) -> Result<(), Violation> {
        let status = self.settle().await;
        let is_it = |path: &Option<String>| path.as_deref() == Some(name);
        match status.members.iter().find(|member| is_it(&member.path)).map(|m| (m.state, m.role)) {
            Some((MemberState::Active, Some(role))) => {
                self.machine.retag(name, |tag| tag.role = Some(role));
                self.machine.note(|facts| facts.sound = facts.sound.with(role));
            }
            // Another disk took the role first.
            Some((MemberState::Spare, _)) if status.health == Health::Healthy => {}
            _ => return Err(Violation::NotRebuilt(name.to_owned())),
        }
        self.machine.note(|facts| facts.phase = Phase::Service);
        Ok(())
    }

    /// Ends every fault. After a moment, one more flush may fail if writes may have been dropped,
    /// and then nothing may.
    pub(crate) async fn calm(&self) -> Result<(), Violation> {
        self.machine.drives().iter().for_each(|drive| drive.calm());
        self.sleep(GRACE).await;
        if self.machine.oracle.borrow().is_in_doubt() {
            self.client.send(&Request::Flush).await?;
        }
        self.client.withdraw_excuse().await;
        self.client.send(&Request::Flush).await?;
        self.machine.oracle.borrow_mut().set_in_doubt(false);
        Ok(())
    }

    /// Liveness: with no more faults, and a disk for each empty role, the array becomes whole.
    pub(crate) async fn heal(&mut self) -> Result<(), Violation> {
        self.calm().await?;
        self.settle().await;
        self.await_reshape().await?;
        for _ in self.active_roles().iter().count()..self.array.status().raid_disks {
            self.rebuild().await?;
        }
        self.read_everything().await?;
        self.write_somewhere(Durability::Stable).await?;
        let status = self.settle().await;
        let lost_bytes: u64 = status.members.iter().map(|member| member.bad_block_bytes).sum();
        if status.health != Health::Healthy || status.needs_resync || lost_bytes > 0 {
            let Status { health, needs_resync, .. } = status;
            return Err(Violation::NotHealed(format!(
                "the array is {health:?}, needs_resync is {needs_resync}, \
                 and {lost_bytes} bytes are listed as lost"
            )));
        }
        self.check_redundancy().await?;
        self.machine.heals.update(|count| count + 1);
        Ok(())
    }

    /// A scrub of a healthy array finds nothing, at least after one repair of any damage.
    pub(crate) async fn check_redundancy(&self) -> Result<(), Violation> {
        let status = self.settle().await;
        if status.health != Health::Healthy || status.level == Level::Raid0 {
            return Ok(());
        }
        if self.machine.facts().has_rot && self.scenario.has_checksums() {
            self.array.scrub(ScrubMode::Repair).await?;
        }
        match self.array.scrub(ScrubMode::Check).await?.mismatches {
            0 => Ok(()),
            mismatches => Err(Violation::Redundancy(mismatches)),
        }
    }
}

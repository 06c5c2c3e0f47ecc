//! Faults that go beyond redundancy for a while, and then pass.

use std::sync::Arc;
use std::time::Duration;

use emudisk::faults::Fault;
use raidcore::array::{Health, MemberState, ScrubMode};
use raidcore::disk::Durability;
use raidcore::{Disk, Role};
use rand::Rng;
use rand::seq::{IteratorRandom, SliceRandom};

use super::client::{Excuse, Request};
use super::drive::Warning;
use super::operator::{GRACE, Operator, active_members};
use super::report::Violation;
use super::reshape::Stage;
use super::roles::Roles;
use super::scenario::pick;

/// Part of a member that fails for longer than this may be taken for bad sectors.
pub(super) const LONGEST_PARTIAL_HICCUP: Duration = Duration::from_millis(900);

/// What the array is put into before a fault strikes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Backdrop {
    AsItIs,
    /// Members are failed until no other can be spared.
    Degraded,
    /// The same, and a new disk is being filled.
    Rebuilding,
}

/// How members go away.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Departure {
    /// They answer everything in the end.
    Hang,
    /// Their connections break.
    Disconnect,
    /// They lose some of their caches too.
    LosePower,
}

impl Departure {
    pub(crate) const ALL: [Self; 3] = [Self::Hang, Self::Disconnect, Self::LosePower];
}

impl Operator<'_> {
    /// Returns the disk that is being filled.
    async fn prepare(&mut self, backdrop: Backdrop) -> Result<Option<String>, Violation> {
        while backdrop != Backdrop::AsItIs
            && let Some((role, name)) = self.expendable_member()
        {
            self.fail(role, &name).await?;
        }
        if backdrop != Backdrop::Rebuilding || self.is_healthy() {
            return Ok(None);
        }
        self.add_new_disk(None).await.map(Some)
    }

    /// Keeps the array busy for `duration`, whatever the other clients do.
    async fn work_for(&mut self, duration: Duration) -> Result<(), Violation> {
        let end = self.machine.runtime().now() + duration;
        for _ in 0..2 {
            let request = Request::random(self.scenario, &mut self.rng);
            if !matches!(request, Request::Pause(_)) {
                self.client.send(&request).await?;
            }
            let durability = pick(&mut self.rng, &[Durability::Cached, Durability::Stable]);
            self.write_somewhere(durability).await?;
        }
        self.read_everything().await?;
        self.machine.runtime().sleep_until(end).await;
        Ok(())
    }

    /// Fails if a sound member has been dropped.
    pub(crate) fn check_none_dropped(&self) -> Result<(), Violation> {
        let (sound, active) = (self.machine.facts().sound, self.active_roles());
        // A reshape that has not begun has no use for its new members.
        let roles = self.array.status().raid_disks;
        let Some(role) = sound.without(active).iter().find(|role| role.0 < roles) else {
            return Ok(());
        };
        let mut members = self.array.status().members.into_iter();
        let reason = members.find(|member| member.role == Some(role)).and_then(|m| m.reason);
        Err(Violation::Dropped(format!("role {role}"), reason.unwrap_or_default()))
    }

    /// A member's reads fail. Requests may too, but nothing may be given up for lost.
    pub(crate) async fn hiccup(
        &mut self,
        backdrop: Backdrop,
        time: Duration,
    ) -> Result<(), Violation> {
        if !self.is_steady() {
            return Ok(());
        }
        let newcomer = self.prepare(backdrop).await?;
        let sound = self.machine.facts().sound;
        let members = active_members(self.array.status()).filter(|(role, _)| sound.contains(*role));
        let (role, name) = members.choose(&mut self.rng).expect("some member is sound");
        let data = self.scenario.data_area();
        let sector = self.rng.random_range(data.clone());
        let bytes = match self.rng.random_range(0..4) {
            0 if time <= LONGEST_PARTIAL_HICCUP => sector..sector + 1,
            1 if time <= LONGEST_PARTIAL_HICCUP => data,
            2 if time <= LONGEST_PARTIAL_HICCUP => 0..data.start,
            _ => 0..u64::MAX,
        };
        // The array may drop it if it can be spared, which the newcomer may bring about.
        let may_be_dropped = time >= self.scenario.options.write_deadline;
        self.machine.note(|facts| {
            facts.is_struck = true;
            facts.shaken = if may_be_dropped { role.into() } else { Roles::default() };
        });
        self.client.grant(Excuse::Anything);
        self.machine.drive(&name).hiccup(bytes, time);
        self.work_for(time).await?;
        self.calm().await?;
        if let Some(newcomer) = newcomer {
            self.await_rebuild(&newcomer).await?;
        }
        self.take_stock();
        self.check_none_dropped()?;
        self.heal().await
    }

    /// Members run out of room, for a `time` or to the end of the run.
    pub(crate) async fn run_out_of_room(
        &mut self,
        backdrop: Backdrop,
        time: Option<Duration>,
    ) -> Result<(), Violation> {
        let newcomer = self.prepare(backdrop).await?;
        let has_reserved = match self.scenario.quirks.warning {
            Warning::Early => true,
            Warning::Unknown => self.scenario.has_checksums(),
            Warning::Late | Warning::Never => false,
        };
        self.machine.note(|facts| (facts.is_struck, facts.has_reserved) = (true, has_reserved));
        // Other disks tell of no shortage until a write has been acknowledged and does not fit.
        let may_drop = self.scenario.quirks.warning != Warning::Early;
        self.machine.oracle.borrow_mut().set_in_doubt(may_drop);
        self.client.grant(match has_reserved {
            // The new layout has places of its own to allocate.
            true if self.is_steady() && self.scenario.remodel.is_none() => Excuse::NoRoomForNewData,
            true => Excuse::NoRoomForChanges,
            false => Excuse::NoRoom,
        });
        let chance = pick(&mut self.rng, &[0.4, 1.0]);
        for drive in self.machine.drives().iter().filter(|_| self.rng.random_bool(chance)) {
            drive.faulty.inject(Fault::NoSpace);
        }
        self.work_for(time.unwrap_or_default()).await?;
        self.check_none_dropped()?;
        if time.is_none() {
            return Ok(());
        }
        self.calm().await?;
        if let Some(newcomer) = newcomer {
            self.await_rebuild(&newcomer).await?;
        }
        self.heal().await
    }

    /// More members go than the array can lose, all at once, and then all come back.
    pub(crate) async fn outage(
        &mut self,
        departure: Departure,
        time: Duration,
    ) -> Result<(), Violation> {
        // Without a journal, dirty parity can be made right only from all the data.
        let needs_all = !self.scenario.has_journal() && self.geometries().have_parity();
        let was_reshaping = self.array.status().reshape.is_some();
        if !was_reshaping {
            self.array.settled().await;
        }
        let is_in_between =
            self.machine.facts().stage == Stage::During && self.array.status().reshape.is_none();
        if !self.is_steady() || is_in_between || needs_all && !self.is_healthy() {
            return Ok(());
        }
        if !needs_all && self.rng.random_ratio(1, 3) {
            self.prepare(Backdrop::Degraded).await?;
        }
        let victims = self.choose_victims();
        self.machine.note(|facts| {
            (facts.is_struck, facts.shaken) = (true, victims.iter().map(|(r, _)| *r).collect());
        });
        self.machine.oracle.borrow_mut().set_in_doubt(!self.scenario.has_journal());
        self.client.grant(Excuse::Anything);
        let fault = if departure == Departure::Hang { Fault::Hung } else { Fault::Dead };
        let drives: Vec<_> = victims.iter().map(|(_, name)| self.machine.drive(name)).collect();
        drives.iter().for_each(|drive| drive.faulty.inject(fault));
        if departure == Departure::Hang {
            let runtime = self.machine.runtime();
            let release = async {
                runtime.sleep(time).await;
                drives.iter().for_each(|drive| drive.calm());
            };
            futures_util::future::join(self.work_for(time), release).await.0?;
        } else {
            self.work_for(time.max(GRACE)).await?;
            let status = self.array.status();
            // A reshape may have ended meanwhile, in a shape that does without them.
            let has_outgrown = was_reshaping
                && status.reshape.is_none()
                && self
                    .active_roles()
                    .without(self.machine.facts().shaken)
                    .suffice(self.scenario.geometries(Stage::After));
            if !has_outgrown && (!status.suspended || status.health != Health::Failed) {
                return Err(Violation::NotSuspended);
            }
            // The old connections stay broken, so no loss goes unreported.
            for (_, name) in &victims {
                let mut platter = self.machine.platter(name);
                if departure == Departure::LosePower {
                    platter.cut_power(&mut self.rng);
                }
                self.machine.attach(platter, &mut self.rng);
            }
        }
        self.bring_back(&victims).await?;
        self.take_stock();
        self.heal().await
    }

    /// Active members, at least so many that the others do not suffice.
    fn choose_victims(&mut self) -> Vec<(Role, String)> {
        let mut members: Vec<_> = active_members(self.array.status()).collect();
        members.shuffle(&mut self.rng);
        let geometries = self.geometries();
        let suffice = |members: &[(Role, String)]| {
            members.iter().map(|(role, _)| *role).collect::<Roles>().suffice(geometries)
        };
        let least = (0..members.len()).take_while(|&gone| suffice(&members[gone..])).count();
        members.truncate(pick(&mut self.rng, &[least, least, members.len()]));
        members
    }

    /// Offers the victims to the array until it has them all. It may find a connection broken only
    /// when it next uses it, so a scrub makes it use each.
    async fn bring_back(&mut self, victims: &[(Role, String)]) -> Result<(), Violation> {
        let (adds_each, mut refusal) = (self.rng.random_bool(0.5), None);
        for _ in 0..=victims.len() + 1 {
            self.sleep(GRACE).await;
            if self.array.status().suspended && !adds_each {
                let drives = victims.iter().map(|(_, name)| self.machine.drive(name));
                let disks = drives.map(|drive| drive as Arc<dyn Disk>).collect();
                refusal = self.array.resume(disks).await.err().map(Violation::from);
            }
            for (_, name) in victims {
                if !self.is_in_use(name) {
                    refusal = self.add(name).await.err().or(refusal);
                }
            }
            self.array.settled().await;
            // What it fails of shows in the members' states.
            let _ = self.array.scrub(ScrubMode::Check).await;
            let is_back = victims.iter().all(|(_, name)| self.is_in_use(name));
            if is_back && !self.array.status().suspended {
                return Ok(());
            }
        }
        let reason = refusal.map(|refusal| format!(": {refusal}")).unwrap_or_default();
        Err(Violation::NotHealed(format!("the array does not take its members back{reason}")))
    }

    /// A victim ends up as a spare if another spare took its role before it came back.
    fn is_in_use(&self, name: &str) -> bool {
        use MemberState::{Active, Rebuilding, Spare};
        let mut members = self.array.status().members.into_iter();
        members.any(|member| {
            member.path.as_deref() == Some(name)
                && matches!(member.state, Active | Rebuilding | Spare)
        })
    }

    /// Finds out which of the shaken members the array has kept.
    pub(crate) fn take_stock(&self) {
        if !self.machine.facts().shaken.is_empty() {
            // A spare may have taken the role of a victim.
            for (role, name) in active_members(self.array.status()) {
                self.machine.retag(&name, |tag| tag.role = Some(role));
            }
            let active = self.active_roles();
            let kept =
                self.machine.facts().sound.without(self.machine.facts().shaken.without(active));
            // Otherwise a disk that the simulator does not count on stands in for one of them.
            if kept.suffice(self.geometries()) {
                self.machine.note(|facts| (facts.sound, facts.shaken) = (kept, Roles::default()));
            }
        }
    }
}

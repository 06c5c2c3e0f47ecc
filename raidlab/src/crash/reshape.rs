//! The reshape that a scenario undergoes, and what the operator does meanwhile.

use std::sync::Arc;
use std::time::Duration;

use emudisk::store::MemoryDisk;
use raidcore::array::{Consistency, CreateOptions, Health, ManageError, MemberState, Reshape};
use raidcore::layout::{Geometry, Layout, Level};
use raidcore::{Disk, Role};
use rand::Rng;

use super::machine::Platter;
use super::member::{GAP_OFFSET, Superblock};
use super::operator::Operator;
use super::report::Violation;
use super::roles::Roles;
use super::scenario::{Scenario, noise, pick};

const CHUNKS: [u64; 3] = [4096, 8192, 16 << 10];

/// How far the simulator knows a reshape to have come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Stage {
    #[default]
    Before,
    /// It may have begun, and may have ended.
    During,
    After,
}

/// Who made the array, which decides what room it has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Origin {
    /// raidd, on small members with no room.
    Cramped,
    Roomy,
    /// Linux, with so many bytes free before the data.
    Linux {
        gap_bytes: u64,
    },
    /// Linux, which has just begun to move the data up by so many bytes, from the end.
    LinuxBackwards {
        shift_bytes: u64,
    },
}

#[derive(Clone, Debug)]
pub(super) struct Remodel {
    pub to: Geometry,
    pub origin: Origin,
}

impl Remodel {
    /// Also fits `create` to it, and returns the bytes of each member.
    pub(super) fn choose(
        create: &mut CreateOptions,
        may_be_raid0: bool,
        rng: &mut impl Rng,
    ) -> (Self, u64) {
        if may_be_raid0 && rng.random_ratio(1, 10) {
            (create.geometry.level, create.geometry.chunk_bytes) =
                (Level::Raid0, pick(rng, &CHUNKS));
            (create.consistency, create.journal_bytes, create.bitmap_region_bytes) =
                (Consistency::None, None, None);
        }
        let (from, mut to) = (create.geometry, create.geometry);
        to.members += pick(rng, &[0, 1, 1, 1, 2]);
        match from.level {
            Level::Raid1 if rng.random_ratio(3, 4) => {
                to = Geometry::new(Level::Raid5, to.members, pick(rng, &CHUNKS))
            }
            Level::Raid1 if to.members == from.members => {
                to.members = from.members % 3 + 1 + from.members / 3
            }
            Level::Raid1 => {}
            Level::Raid5 if from.members >= 3 && to.members > from.members && rng.random() => {
                to.level = Level::Raid6
            }
            _ if to.members > from.members && rng.random() => {}
            _ => {
                to.chunk_bytes = pick(
                    rng,
                    &CHUNKS.into_iter().filter(|&it| it != from.chunk_bytes).collect::<Vec<_>>(),
                )
            }
        }
        let step_bytes = from.chunk_bytes.max(to.chunk_bytes);
        let member_bytes = step_bytes
            * match from.level {
                Level::Raid1 => 1,
                Level::Raid10 => pick(rng, &[2, 4, 6]),
                _ => rng.random_range(3..=6),
            };
        let room_bytes = 2 * if from.level == Level::Raid1 { to.chunk_bytes } else { step_bytes };
        let keeps_roles =
            (from.level, from.members) == (to.level, to.members) && from.level != Level::Raid0;
        let origin = match rng.random_range(0..3) {
            0 if create.format_version >= 2 => Origin::Roomy,
            1 if create.consistency != Consistency::Journal && keeps_roles && rng.random() => {
                Origin::LinuxBackwards { shift_bytes: room_bytes }
            }
            1 if create.consistency != Consistency::Journal => {
                Origin::Linux { gap_bytes: 4096 + room_bytes * rng.random_range(1..=4) }
            }
            _ => Origin::Cramped,
        };
        create.room_mib = (origin == Origin::Roomy).then_some(2);
        (Self { to, origin }, member_bytes)
    }

    /// A member that raidd has made, as its origin would have left it.
    pub(super) fn forge(&self, scenario: &Scenario, disk: MemoryDisk) -> MemoryDisk {
        let (gap_bytes, shift_bytes) = match self.origin {
            Origin::Cramped | Origin::Roomy => return disk,
            Origin::Linux { gap_bytes } => (gap_bytes, 0),
            Origin::LinuxBackwards { shift_bytes } => (0, shift_bytes),
        };
        let data = disk.peek(scenario.data_offset, scenario.layout.member_bytes() as usize);
        disk.poke(GAP_OFFSET, &vec![0; (scenario.data_area().end - GAP_OFFSET) as usize]);
        for (block, offset) in data.chunks(4096).zip((GAP_OFFSET + gap_bytes..).step_by(4096)) {
            disk.poke(offset, block);
        }
        let mut superblock = Superblock::of(&disk).with_data_offset(GAP_OFFSET + gap_bytes);
        if shift_bytes > 0 {
            superblock = superblock.reshaping_backwards(
                scenario.layout.size_bytes(),
                self.to.chunk_bytes,
                shift_bytes,
            );
        }
        disk.poke(super::member::SUPERBLOCK_OFFSET, &superblock.as_linux_would_write());
        disk
    }

    pub(super) fn layout(&self, member_bytes: u64) -> Layout {
        Layout::new(self.to, member_bytes).expect("every choice can be laid out")
    }

    /// Whether the added members are filled by a rebuild.
    fn only_copies(&self) -> bool {
        self.to.level == Level::Raid1
    }
}

impl Operator<'_> {
    /// Whether the array runs in the shape that it was created in.
    fn has_first_shape(&self) -> bool {
        let (status, from) = (self.array.status(), self.scenario.geometry());
        status.reshape.is_none()
            && (status.level, status.raid_disks, status.chunk_bytes)
                == (from.level, from.members, from.chunk_bytes)
    }

    /// Begins the reshape, unless it has begun or the array is not fit for it.
    pub(crate) async fn begin_reshape(&mut self) -> Result<(), Violation> {
        let (Some(remodel), from) = (&self.scenario.remodel, *self.scenario.geometry()) else {
            return Ok(());
        };
        if !self.has_first_shape() {
            return Ok(());
        }
        let status = self.settle().await;
        let is_sound = Roles::all(&from).without(self.machine.facts().sound).is_empty();
        if status.health != Health::Healthy || !is_sound || !self.has_first_shape() {
            return Ok(());
        }
        let mut request = Reshape::default();
        request.level = Some(remodel.to.level);
        request.chunk_bytes = Some(remodel.to.chunk_bytes).filter(|_| !remodel.only_copies());
        request.copies = Some(remodel.to.members).filter(|&copies| copies < from.members);
        let spares = status.members.into_iter().filter(|member| member.state == MemberState::Spare);
        let mut spares = spares
            .filter_map(|member| member.path)
            .filter(|_| self.machine.facts().stage == Stage::Before);
        for role in (from.members..remodel.to.members).map(Role) {
            if let Some(name) = spares.next() {
                self.machine.retag(&name, |tag| tag.role = Some(role));
                request.spares.push(name);
                continue;
            }
            let medium = self.scenario.new_disk(self.machine.disk_count(), &mut self.rng);
            // What is never written must read as zeros all the same.
            medium.poke(
                self.scenario.data_offset,
                &noise(self.scenario.layout.member_bytes() as usize, &mut self.rng),
            );
            request
                .disks
                .push(self.machine.attach(Platter::new(medium, Some(role)), &mut self.rng)
                    as Arc<dyn Disk>);
        }
        let sound = Roles::all(if remodel.only_copies() && remodel.to.members > from.members {
            &from
        } else {
            &remodel.to
        });
        self.machine.note(|facts| {
            (facts.sound, facts.stage, facts.is_struck) = (sound, Stage::During, true)
        });
        match self.array.reshape(request).await {
            Ok(_) => Ok(()),
            // A member has failed since the look at its health.
            Err(ManageError::Busy(_)) if !self.is_healthy() => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    /// Waits for a reshape that has begun to end, and uses the new room.
    pub(crate) async fn await_reshape(&mut self) -> Result<(), Violation> {
        let status = self.settle().await;
        let Some(remodel) = self.scenario.remodel.as_ref().filter(|_| !self.has_first_shape())
        else {
            return Ok(());
        };
        if let Some(reshape) = status.reshape {
            return Err(Violation::NotHealed(format!("the reshape stands still: {reshape:?}")));
        } else if status.size_bytes != self.scenario.grown_layout.size_bytes()
            || (status.level, status.raid_disks) != (remodel.to.level, remodel.to.members)
        {
            return Err(Violation::Size(status.size_bytes));
        }
        self.machine.oracle.borrow_mut().grown();
        self.machine.note(|facts| facts.stage = Stage::After);
        self.write_somewhere(raidcore::disk::Durability::Stable).await
    }

    /// Lets a reshape get some of the way.
    pub(crate) async fn let_reshape_run(&mut self) {
        let millis = self.rng.random_range(0..20_u64).pow(2);
        self.sleep(Duration::from_millis(millis)).await;
    }
}

//! The array that a seed picks.

use std::fmt;
use std::ops::Range;

use emudisk::store::MemoryDisk;
use raidcore::array::{Commit, Consistency, CreateOptions, Existing, OpenOptions};
use raidcore::disk::{Durability, Medium};
use raidcore::layout::{Geometry, Layout, Level, Placement};
use raidcore::sched::Policy;
use raidcore::{Array, ArrayOffset, Role};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use uuid::Uuid;

use super::drive::{Quirks, Warning};
use super::machine::{CrashPoint, Facts, Machine, Pace, Platter};
use super::member::{JOURNAL_OFFSET, SUPERBLOCK_OFFSET, Superblock};
use super::oracle::{Oracle, SECTOR};
use super::report::Violation;
use super::reshape::{Origin, Remodel, Stage};
use super::roles::{Geometries, Roles};
use super::write_log::Allowance;
use super::{Config, Hazard};

pub(super) fn pick<T: Copy>(rng: &mut impl Rng, choices: &[T]) -> T {
    choices[rng.random_range(0..choices.len())]
}

pub(super) fn noise(len: usize, rng: &mut impl Rng) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill_bytes(&mut bytes);
    bytes
}

pub(super) struct Scenario {
    pub hazard: Hazard,
    /// The array as it is created, and over all the room that its disks then get.
    pub layout: Layout,
    pub grown_layout: Layout,
    /// With one, `grown_layout` is what it leads to.
    pub remodel: Option<Remodel>,
    pub create: CreateOptions,
    pub options: OpenOptions,
    pub quirks: Quirks,
    pub log_allowance: Allowance,
    pub medium: Medium,
    /// Where the data starts on each member.
    pub data_offset: u64,
    /// Whether Linux wrote the first contents, so that checksums have yet to be worked out.
    is_from_linux: bool,
    has_spare: bool,
    zeroes_fast: bool,
}

impl Scenario {
    /// The array is only a few stripes long, and its journal and caches are smaller still, so
    /// that requests collide and every limit is met.
    pub(crate) fn new(config: &Config, seed: u64, rng: &mut impl Rng) -> Result<Self, Violation> {
        use Level::{Raid1, Raid4, Raid5, Raid6, Raid10};
        let level = pick(rng, &[Raid1, Raid4, Raid5, Raid5, Raid5, Raid6, Raid6, Raid10]);
        let level = config.level.unwrap_or(level);
        let members = match level {
            Raid1 => rng.random_range(2..=3),
            Raid6 => rng.random_range(4..=6),
            _ => pick(rng, &[2, 3, 3, 4, 4, 5]),
        };
        let mut geometry = Geometry::new(level, members, pick(rng, &[4096, 4096, 8192]));
        geometry.placement = pick(rng, &Placement::ALL);
        let mut member_bytes = geometry.chunk_bytes * rng.random_range(3..=6);
        if level == Raid1 {
            // md stores no chunk for a mirror, and the array always works in this one.
            geometry.chunk_bytes = 64 << 10;
            member_bytes = geometry.chunk_bytes * rng.random_range(1..=2);
        }

        let mut create = CreateOptions::new(geometry, Uuid::from_bytes(rng.random()));
        create.consistency = config.consistency;
        create.bitmap_region_bytes = Some(pick(rng, &[4096, 8192, 16 << 10]));
        if config.consistency == Consistency::Journal {
            create.journal_bytes = Some(pick(rng, &[16 << 10, 32 << 10, 64 << 10]));
        }
        let mut options = config.options.clone();
        options.scheduler = pick(rng, &[Policy::Auto, Policy::Auto, Policy::Fifo, Policy::Sorted]);
        options.write_cache_bytes = pick(rng, &[8 << 10, 64 << 10, 1 << 20]);

        // These come from the array's identity, so that adding one changes no other choice.
        let dice = &mut ChaCha8Rng::seed_from_u64(create.uuid.as_u64_pair().0);
        options.commit = config.commit.unwrap_or(pick(dice, &[Commit::InPlace, Commit::Log]));
        options.warms_checksums = dice.random();
        options.checksum_cache_bytes = pick(dice, &[members << 10, 1 << 20]);

        // Drawn even if it is given, so that a seed means the same scenario either way.
        let hazard = config.hazard.unwrap_or(Hazard::draw(seed, rng));
        create.format_version = pick(rng, &[1, 2, 2, 2]);
        let mut remodel = None;
        if hazard == Hazard::Reshape {
            let chosen = Remodel::choose(&mut create, config.level.is_none(), rng);
            (remodel, member_bytes, geometry) = (Some(chosen.0), chosen.1, create.geometry);
            options.reshape_window_bytes = pick(rng, &[4096, 16 << 10, u64::MAX]);
        }
        let grown_bytes = match hazard {
            Hazard::Grow => member_bytes + geometry.chunk_bytes * rng.random_range(1..=2),
            _ => member_bytes,
        };
        let lay_out = |bytes| Layout::new(geometry, bytes).expect("every choice can be laid out");
        let ample = Allowance::Bytes(usize::MAX);
        let scant = Allowance::Bytes(pick(rng, &[0, 16 << 10]));
        let mut scenario = Self {
            hazard,
            layout: lay_out(member_bytes),
            grown_layout: remodel
                .as_ref()
                .map_or_else(|| lay_out(grown_bytes), |it| it.layout(member_bytes)),
            remodel,
            create,
            options,
            quirks: Self::quirks(hazard, rng),
            log_allowance: pick(
                rng,
                &[ample, ample, ample, ample, ample, scant, Allowance::NoLog, Allowance::NoStore],
            ),
            medium: pick(rng, &[Medium::Memory, Medium::Flash, Medium::Rotating]),
            data_offset: 0,
            is_from_linux: config.consistency == Consistency::Journal
                && !matches!(
                    hazard,
                    Hazard::Rot | Hazard::Rollback | Hazard::Grow | Hazard::Reshape
                )
                && rng.random_ratio(1, 8),
            has_spare: hazard == Hazard::Grow && rng.random(),
            zeroes_fast: rng.random_ratio(3, 4) || hazard == Hazard::FalseHints,
        };
        scenario.data_offset = scenario.measure_data_offset(rng)?;
        Ok(scenario)
    }

    fn quirks(hazard: Hazard, rng: &mut impl Rng) -> Quirks {
        use Warning::{Early, Late, Never, Unknown};
        let mut quirks = Quirks::default();
        if hazard == Hazard::Full || rng.random_ratio(1, 8) {
            quirks.warning = pick(rng, &[Early, Early, Unknown, Unknown, Late, Never]);
        }
        quirks.has_false_holes = hazard == Hazard::FalseHints;
        quirks.zeroes_slowly = hazard == Hazard::FalseHints && rng.random();
        quirks
    }

    pub(crate) fn geometry(&self) -> &Geometry {
        self.layout.geometry()
    }

    /// The geometries that the array may be in.
    pub(crate) fn geometries(&self, stage: Stage) -> Geometries {
        let (from, to) = (*self.geometry(), *self.grown_layout.geometry());
        Geometries(match stage {
            Stage::Before => [from; 2],
            Stage::During => [from, to],
            Stage::After => [to; 2],
        })
    }

    pub(crate) fn has_journal(&self) -> bool {
        self.create.consistency == Consistency::Journal
    }

    pub(crate) fn has_commit_log(&self) -> bool {
        self.has_journal() && self.options.commit == Commit::Log
    }

    /// Whether checksums cover all the data from the start.
    pub(crate) fn has_checksums(&self) -> bool {
        self.has_journal() && !self.is_from_linux
    }

    /// Whether a kill must keep every acknowledged write.
    pub(crate) fn survives_kill(&self) -> bool {
        !self.has_journal() || self.log_allowance != Allowance::NoStore
    }

    pub(crate) fn checksums_offset(&self) -> u64 {
        JOURNAL_OFFSET + self.create.journal_bytes.unwrap_or(0)
    }

    /// The bytes of a member that hold data, before any grow.
    pub(crate) fn data_area(&self) -> Range<u64> {
        self.data_offset..self.data_offset + self.layout.member_bytes()
    }

    /// A disk that has never been written.
    pub(crate) fn blank_disk(&self, number: usize, size_bytes: u64) -> MemoryDisk {
        MemoryDisk::new(format!("disk{number}"), size_bytes)
            .with_info(|info| (info.medium, info.zeroes_fast) = (self.medium, self.zeroes_fast))
    }

    /// A disk to add. One that calls everything a hole has leftovers there.
    pub(crate) fn new_disk(&self, number: usize, rng: &mut impl Rng) -> MemoryDisk {
        let data_bytes = self.grown_layout.member_bytes();
        let disk = self.blank_disk(number, self.data_offset + data_bytes);
        if self.quirks.has_false_holes {
            disk.poke(self.checksums_offset(), &noise(SECTOR, rng));
            disk.poke(self.data_offset, &noise(data_bytes as usize, rng));
        }
        disk
    }

    /// The number that [`blank_disk`](Self::blank_disk) was given.
    pub(crate) fn disk_number(name: &str) -> usize {
        name.trim_start_matches("disk").parse().expect("every disk is named by its number")
    }

    /// A machine with the array newly created on blank disks of `size_bytes`.
    pub(crate) fn create_on(
        &self,
        size_bytes: u64,
        quirks: Quirks,
        oracle: Oracle,
        rng: &mut impl Rng,
    ) -> Result<Machine, Violation> {
        let facts = Facts { sound: Roles::all(self.geometry()), ..Facts::default() };
        let machine = Machine::new(Pace::Instant, quirks, facts, oracle);
        for role in 0..self.geometry().members {
            machine.attach(Platter::new(self.blank_disk(role, size_bytes), Some(Role(role))), rng);
        }
        machine.run(async {
            Ok(Array::create(&machine.attached(), &self.create, &machine.runtime()).await?)
        })?;
        Ok(machine)
    }

    /// Creates the array on roomy disks, to see how much of them the metadata takes.
    fn measure_data_offset(&self, rng: &mut impl Rng) -> Result<u64, Violation> {
        let machine = self.create_on(16 << 20, Quirks::default(), Oracle::new(0, 0), rng)?;
        Ok(Superblock::of(&machine.platter("disk0").medium).data_offset())
    }

    /// The array, created, filled and closed. Zeros would hide parity bugs, so a part is left
    /// unwritten only in some scenarios, and where holes are the point.
    pub(crate) fn start(&self, rng: &mut impl Rng) -> Result<CrashPoint, Violation> {
        let [sectors, most_sectors] =
            [&self.layout, &self.grown_layout].map(|layout| layout.size_bytes() as usize / SECTOR);
        let quirks = Quirks { warning: self.quirks.warning, ..Quirks::default() };
        let oracle = Oracle::new(sectors, most_sectors);
        let machine = self.create_on(self.data_area().end, quirks, oracle, rng)?;
        let filled = match self.hazard {
            Hazard::Full => pick(rng, &[sectors / 4, sectors / 2]),
            Hazard::FalseHints | Hazard::Rot => pick(rng, &[sectors, sectors / 2]),
            _ => pick(rng, &[sectors, sectors, sectors, sectors / 2]),
        };
        let blank = machine.crash_point();
        machine.run(async {
            let array =
                Array::open(machine.attached(), self.options.clone(), machine.runtime()).await?;
            assert_eq!(array.size_bytes(), self.layout.size_bytes(), "the size is as planned");
            let (write, data) = machine.oracle.borrow_mut().begin_write(0..filled);
            array.write(ArrayOffset(0), data, Durability::Cached).await?;
            if self.has_spare {
                let spare = self.blank_disk(machine.disk_count(), self.data_area().end);
                array.add(machine.attach(Platter::new(spare, None), rng), Existing::Refuse).await?;
            }
            array.close().await?;
            machine.oracle.borrow_mut().harden(write);
            Ok(())
        })?;
        let mut start = machine.crash_point();
        if let Some(Remodel { origin: Origin::LinuxBackwards { .. }, .. }) = self.remodel {
            start.facts.stage = Stage::During;
        }
        let finish = |(index, filled): (usize, &Platter)| {
            let mut platter = filled.copy();
            if self.is_from_linux {
                platter.medium = self.as_linux_would_leave(&blank.disks[index], filled);
            }
            if let Some(remodel) = &self.remodel {
                platter.medium = remodel.forge(self, platter.medium);
            }
            Platter { medium: self.enlarge(platter.medium, rng), ..platter }
        };
        start.disks = start.disks.iter().enumerate().map(finish).collect();
        Ok(start)
    }

    /// `blank` with the data of `filled`, and with a superblock that Linux has updated.
    fn as_linux_would_leave(&self, blank: &Platter, filled: &Platter) -> MemoryDisk {
        let disk = blank.medium.snapshot();
        let data = filled.medium.peek(self.data_offset, self.layout.member_bytes() as usize);
        disk.poke(self.data_offset, &data);
        disk.poke(SUPERBLOCK_OFFSET, &Superblock::of(&disk).as_linux_would_write());
        disk
    }

    /// Gives a disk the room to grow over, full of leftovers.
    fn enlarge(&self, disk: MemoryDisk, rng: &mut impl Rng) -> MemoryDisk {
        let more_bytes = self.grown_layout.member_bytes() - self.layout.member_bytes();
        disk.poke(self.data_area().end, &noise(more_bytes as usize, rng));
        disk.with_info(|info| info.size_bytes += more_bytes)
    }
}

impl fmt::Display for Scenario {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Geometry { level, members, chunk_bytes, placement } = self.geometry();
        write!(
            f,
            "hazard {}: {level} ({placement}) in format {} on {members} members{}, \
             {} stripes of {chunk_bytes}-byte chunks, a journal of {} bytes, \
             commit {}, {} bytes of write cache, write log {:?}, scheduler {:?}, {:?} disks with {:?}{}{}",
            self.hazard,
            self.create.format_version,
            if self.has_spare { " and a spare" } else { "" },
            self.layout.stripes(),
            self.create.journal_bytes.unwrap_or(0),
            self.options.commit,
            self.options.write_cache_bytes,
            self.log_allowance,
            self.options.scheduler,
            self.medium,
            self.quirks,
            if self.is_from_linux { ", last written by Linux" } else { "" },
            self.remodel
                .as_ref()
                .map(|it| format!(", {it:?} in windows of {}", self.options.reshape_window_bytes))
                .unwrap_or_default(),
        )
    }
}

//! The array that a seed picks.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use bytes::Buf;
use emudisk::store::MemoryDisk;
use raidcore::array::{Consistency, CreateOptions, OpenOptions};
use raidcore::disk::{Durability, Medium};
use raidcore::layout::{Geometry, Layout, Level, Placement};
use raidcore::sched::Policy;
use raidcore::{Array, ArrayOffset, Disk, Role, SECTOR_BYTES};
use rand::Rng;
use uuid::Uuid;

use super::Config;
use super::machine::{CrashPoint, Machine, Pace, Platter, Roles};
use super::oracle::{Oracle, SECTOR};
use super::report::Violation;

/// Where md's superblock lies, and some of its fields.
const SUPERBLOCK_OFFSET: u64 = 4096;
const DATA_OFFSET_FIELD: u64 = 128;
const MICROSECONDS_FIELD: Range<usize> = 197..200;
const CHECKSUM_FIELD: Range<usize> = 216..220;

pub(super) fn pick<T: Copy>(rng: &mut impl Rng, choices: &[T]) -> T {
    choices[rng.random_range(0..choices.len())]
}

pub(super) struct Scenario {
    pub layout: Layout,
    pub options: OpenOptions,
    /// Where the data starts on each member.
    pub data_offset: u64,
    /// Whether Linux wrote the first contents, so that checksums have yet to be worked out.
    is_from_linux: bool,
    create: CreateOptions,
    medium: Medium,
    zeroes_fast: bool,
}

impl Scenario {
    /// The array is only a few stripes long, and its journal and caches are smaller still, so
    /// that requests collide and every limit is met.
    pub fn new(config: &Config, rng: &mut impl Rng) -> Result<Self, Violation> {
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

        let mut scenario = Self {
            layout: Layout::new(geometry, member_bytes).expect("every choice can be laid out"),
            options,
            data_offset: 16 << 20,
            is_from_linux: config.consistency == Consistency::Journal && rng.random_ratio(1, 8),
            create,
            medium: pick(rng, &[Medium::Memory, Medium::Flash, Medium::Rotating]),
            zeroes_fast: rng.random_ratio(3, 4),
        };
        scenario.data_offset = scenario.measure_data_offset()?;
        Ok(scenario)
    }

    pub fn geometry(&self) -> &Geometry {
        self.layout.geometry()
    }

    pub fn consistency(&self) -> Consistency {
        self.create.consistency
    }

    pub fn blank_disk(&self, number: usize) -> MemoryDisk {
        let size_bytes = self.data_offset + self.layout.member_bytes();
        MemoryDisk::new(format!("disk{number}"), size_bytes)
            .with_info(|info| (info.medium, info.zeroes_fast) = (self.medium, self.zeroes_fast))
    }

    /// The number that [`blank_disk`](Self::blank_disk) was given.
    pub fn disk_number(name: &str) -> usize {
        name.trim_start_matches("disk").parse().expect("every disk is named by its number")
    }

    /// Creates the array on roomy disks, to see how much of them the metadata takes.
    fn measure_data_offset(&self) -> Result<u64, Violation> {
        let disks: Vec<_> =
            (0..self.geometry().members).map(|n| Arc::new(self.blank_disk(n))).collect();
        let members: Vec<_> = disks.iter().map(|disk| disk.clone() as Arc<dyn Disk>).collect();
        let machine = Machine::new(Pace::Instant, Roles::default(), Oracle::new(0));
        machine
            .run(async { Ok(Array::create(&members, &self.create, &machine.runtime()).await?) })?;
        Ok(disks[0].peek(SUPERBLOCK_OFFSET + DATA_OFFSET_FIELD, 8).get_u64_le() * SECTOR_BYTES)
    }

    /// The array, created, filled and closed. Zeros would hide parity bugs, so only some
    /// scenarios leave a part unwritten.
    pub fn start(&self, rng: &mut impl Rng) -> Result<CrashPoint, Violation> {
        let sectors = self.layout.size_bytes() as usize / SECTOR;
        let machine =
            Machine::new(Pace::Instant, Roles::all(self.geometry()), Oracle::new(sectors));
        for role in 0..self.geometry().members {
            machine.attach(Platter::new(self.blank_disk(role), Some(Role(role))), rng);
        }
        let filled = pick(rng, &[sectors, sectors, sectors, sectors / 2]);
        machine.run(async {
            Ok(Array::create(&machine.attached(), &self.create, &machine.runtime()).await?)
        })?;
        let blank = machine.crash_point();
        machine.run(async {
            let array =
                Array::open(machine.attached(), self.options.clone(), machine.runtime()).await?;
            assert_eq!(
                array.size_bytes(),
                self.layout.size_bytes(),
                "the array has the planned size"
            );
            let (write, data) = machine.oracle.borrow_mut().begin_write(0..filled);
            array.write(ArrayOffset(0), data, Durability::Cached).await?;
            array.close().await?;
            machine.oracle.borrow_mut().harden(write);
            Ok(())
        })?;
        let mut start = machine.crash_point();
        if self.is_from_linux {
            for (filled, blank) in start.disks.iter_mut().zip(blank.disks) {
                filled.medium = self.as_linux_would_leave(blank.medium, &filled.medium);
            }
        }
        Ok(start)
    }

    /// `blank` with the data of `filled`, and with a superblock whose time is in whole seconds.
    fn as_linux_would_leave(&self, blank: MemoryDisk, filled: &MemoryDisk) -> MemoryDisk {
        blank.poke(
            self.data_offset,
            &filled.peek(self.data_offset, self.layout.member_bytes() as usize),
        );
        let mut superblock = blank.peek(SUPERBLOCK_OFFSET, SECTOR).to_vec();
        superblock[MICROSECONDS_FIELD].fill(0);
        superblock[CHECKSUM_FIELD].fill(0);
        let sum: u64 = superblock.chunks(4).map(|mut word| u64::from(word.get_u32_le())).sum();
        superblock[CHECKSUM_FIELD].copy_from_slice(&((sum + (sum >> 32)) as u32).to_le_bytes());
        blank.poke(SUPERBLOCK_OFFSET, &superblock);
        blank
    }

    /// Whether checksums cover all the data from the start.
    pub fn has_checksums(&self) -> bool {
        self.consistency() == Consistency::Journal && !self.is_from_linux
    }
}

impl fmt::Display for Scenario {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Geometry { level, members, chunk_bytes, placement } = self.geometry();
        write!(
            f,
            "{level} ({placement}) on {members} members, {} stripes of {chunk_bytes}-byte chunks, \
             a journal of {} bytes, {} bytes of write cache, scheduler {:?}{}",
            self.layout.stripes(),
            self.create.journal_bytes.unwrap_or(0),
            self.options.write_cache_bytes,
            self.options.scheduler,
            if self.is_from_linux { ", last written by Linux" } else { "" },
        )
    }
}

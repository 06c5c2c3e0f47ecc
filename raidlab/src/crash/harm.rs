//! What can be wrong with a member that comes back after a crash.

use emudisk::faults::Fault;
use emudisk::store::MemoryDisk;
use raidcore::buffer::{PAGE_BYTES, is_zero};
use raidcore::disk::Provision;
use raidcore::{Disk, SECTOR_BYTES};
use rand::Rng;
use rand::seq::IndexedRandom;

use super::member::{BITMAP_OFFSET, HEADER_OFFSETS, STAMP_OFFSET, SUPERBLOCK_OFFSET};
use super::oracle::SECTOR;
use super::scenario::{Scenario, noise, pick};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Harm {
    /// Flipped bits and unreadable sectors, anywhere.
    BadSectors,
    /// Whole structures are garbled or zeroed.
    RottenMetadata,
    /// Its superblock is gone and a data block is wrong. The operator restores the superblock.
    RestoredSuperblock,
    /// It is an older self.
    RolledBack,
    /// Its data is intact, and its checksums are noise.
    GarbledChecksums,
    /// Its data is intact, and its checksums say that it is blank.
    ZeroedChecksums,
    /// Its journal, checksums or data cannot be read at first.
    Hiccup,
}

impl Harm {
    /// Whether the member's data may be wrong. Otherwise it may well be the last copy.
    pub(crate) fn counts_as_loss(self) -> bool {
        !matches!(self, Self::GarbledChecksums | Self::ZeroedChecksums | Self::Hiccup)
    }

    pub(crate) fn is_rot(self) -> bool {
        !matches!(self, Self::RolledBack | Self::Hiccup)
    }

    /// Does any damage to `medium`, and returns the faults that go with it.
    pub(crate) fn rot(
        self,
        scenario: &Scenario,
        medium: &MemoryDisk,
        rng: &mut impl Rng,
    ) -> Vec<Fault> {
        let checksums = scenario.checksums_offset();
        let data = scenario.data_area();
        let block = rng.random_range(data) / PAGE_BYTES as u64 * PAGE_BYTES as u64;
        let before = medium.snapshot();
        match self {
            Self::BadSectors => return scatter(medium, rng),
            Self::RottenMetadata => {
                let [first, second] = HEADER_OFFSETS;
                let mut places =
                    vec![SUPERBLOCK_OFFSET, BITMAP_OFFSET, first, second, STAMP_OFFSET];
                if scenario.has_checksums() {
                    places.extend([checksums, checksums, block]);
                }
                for _ in 0..rng.random_range(1..=3) {
                    destroy(medium, pick(rng, &places), rng);
                }
            }
            Self::RestoredSuperblock => {
                zero(medium, SUPERBLOCK_OFFSET, PAGE_BYTES);
                if scenario.has_checksums() {
                    destroy(medium, block, rng);
                }
            }
            Self::GarbledChecksums => {
                medium.poke(checksums, &noise(pick(rng, &[4, SECTOR, PAGE_BYTES]), rng));
            }
            Self::ZeroedChecksums => zero(medium, checksums, pick(rng, &[SECTOR, PAGE_BYTES])),
            Self::RolledBack | Self::Hiccup => {}
        }
        if self.is_rot() && self.counts_as_loss() && scenario.has_checksums() {
            expose_forged_blanks(scenario, &before, medium, rng);
        }
        Vec::new()
    }
}

/// A block that has been zeroed, and its checksum too, looks never written to anything but a scrub.
/// That is beyond any promise, so a block that has just come to look so gets noise instead.
fn expose_forged_blanks(
    scenario: &Scenario,
    before: &MemoryDisk,
    after: &MemoryDisk,
    rng: &mut impl Rng,
) {
    let entries = (scenario.checksums_offset()..).step_by(size_of::<u32>());
    for (block, entry) in scenario.data_area().step_by(PAGE_BYTES).zip(entries) {
        let looks_blank = |disk: &MemoryDisk| {
            is_zero(&disk.peek(entry, size_of::<u32>())) && is_zero(&disk.peek(block, PAGE_BYTES))
        };
        if looks_blank(after) && !looks_blank(before) {
            after.poke(block, &noise(SECTOR, rng));
        }
    }
}

/// A whole page becomes a hole.
fn zero(medium: &MemoryDisk, offset: u64, len: usize) {
    // A memory disk finishes at once and cannot fail.
    drop(medium.zero(offset, len as u64, Provision::Release));
}

fn destroy(medium: &MemoryDisk, offset: u64, rng: &mut impl Rng) {
    let len = pick(rng, &[SECTOR, PAGE_BYTES]);
    if rng.random() { zero(medium, offset, len) } else { medium.poke(offset, &noise(len, rng)) }
}

/// Rots a few sectors that hold anything, be it data, journal, checksums or metadata, and returns
/// faults that make a few others unreadable.
fn scatter(medium: &MemoryDisk, rng: &mut impl Rng) -> Vec<Fault> {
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

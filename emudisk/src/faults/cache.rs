//! Writes that a disk has acknowledged but not yet made durable.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;
use raidcore::disk::{Completion, Durability, Provision};
use raidcore::{Disk, SECTOR_BYTES};
use rand::Rng;

use super::damage::intersection;
use crate::store::MemoryDisk;

/// A longer write is torn into this many pieces, not into sectors.
const TORN_PIECES_MAX: u64 = 256;

/// A write or a zeroing.
#[derive(Clone, Debug)]
pub(super) struct Change {
    pub(super) range: Range<u64>,
    pub(super) fill: Fill,
}

#[derive(Clone, Debug)]
pub(super) enum Fill {
    Data(Bytes),
    Zeros(Provision),
}

impl Change {
    pub(super) fn part(&self, range: Range<u64>) -> Self {
        let fill = match &self.fill {
            Fill::Data(bytes) => Fill::Data(bytes.slice(relative(&range, self.range.start))),
            zeros => zeros.clone(),
        };
        Self { range, fill }
    }

    pub(super) fn submit(&self, disk: &dyn Disk, durability: Durability) -> Completion<()> {
        let Range { start, end } = self.range;
        match &self.fill {
            Fill::Data(bytes) => disk.write(start, bytes.clone().into(), durability),
            Fill::Zeros(provision) => disk.zero(start, end - start, *provision),
        }
    }

    /// Lays itself over `bytes`, which were read at `offset` and cover it.
    pub(super) fn patch(&self, offset: u64, bytes: &mut [u8]) {
        let target = &mut bytes[relative(&self.range, offset)];
        match &self.fill {
            Fill::Data(data) => target.copy_from_slice(data),
            Fill::Zeros(_) => target.fill(0),
        }
    }

    fn held_bytes(&self) -> usize {
        match &self.fill {
            Fill::Data(bytes) => bytes.len(),
            Fill::Zeros(_) => 0,
        }
    }

    /// The stretches that reach the medium when each sector has this `chance`.
    fn torn(&self, chance: f64, rng: &mut impl Rng) -> Vec<Range<u64>> {
        let Range { start, end } = self.range;
        let step = (end - start).div_ceil(TORN_PIECES_MAX).next_multiple_of(SECTOR_BYTES);
        let mut kept: Vec<Range<u64>> = Vec::new();
        for at in (start..end).step_by(step as usize).filter(|_| rng.random_bool(chance)) {
            match kept.last_mut() {
                Some(last) if last.end == at => last.end = end.min(at + step),
                _ => kept.push(at..end.min(at + step)),
            }
        }
        kept
    }
}

fn relative(range: &Range<u64>, base: u64) -> Range<usize> {
    (range.start - base) as usize..(range.end - base) as usize
}

#[derive(Clone, Debug)]
struct Entry {
    ticket: u64,
    change: Change,
}

/// The unflushed writes of a [`FaultyDisk`](super::FaultyDisk), oldest first.
#[derive(Clone, Debug, Default)]
pub struct VolatileCache {
    entries: VecDeque<Entry>,
    tickets: u64,
    held_bytes: usize,
}

impl VolatileCache {
    /// Whether a power cut would lose nothing.
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Writes to `medium` what one power cut, picked by `rng`, would let through.
    pub fn spill(&self, medium: &MemoryDisk, rng: &mut impl Rng) {
        for entry in self.survivors(rng) {
            // A memory disk finishes at once and cannot fail.
            drop(entry.change.submit(medium, Durability::Cached));
        }
    }

    /// Gives all the writes to `disk`, which must take them at once: the page cache after a
    /// process has been killed.
    pub fn hand_over(&self, disk: &dyn Disk) {
        self.entries.iter().for_each(|entry| drop(entry.change.submit(disk, Durability::Cached)));
    }

    /// Keeps only what one power cut, picked by `rng`, lets through.
    pub(super) fn cut(&mut self, rng: &mut impl Rng) {
        self.replace(self.survivors(rng));
    }

    /// Any subset of the sector writes may survive. Losing a write while keeping an earlier or a
    /// later one is what reordering looks like afterwards. The extremes get extra weight, since
    /// fair coins would almost never produce them.
    fn survivors(&self, rng: &mut impl Rng) -> VecDeque<Entry> {
        let (write_chance, sector_chance) = match rng.random_range(0..8) {
            0 | 1 => (0.0, 0.0),
            2 | 3 => (1.0, 1.0),
            4 | 5 => (0.5, 1.0),
            6 => (1.0, 0.9),
            _ => (0.8, 0.5),
        };
        let mut survivors = VecDeque::new();
        for &Entry { ticket, ref change } in &self.entries {
            if rng.random_bool(write_chance) {
                let parts = change.torn(sector_chance, rng).into_iter();
                survivors.extend(parts.map(|part| Entry { ticket, change: change.part(part) }));
            }
        }
        survivors
    }

    /// Adds the newest change, and returns its ticket.
    pub(super) fn push(&mut self, change: Change) -> u64 {
        self.tickets += 1;
        self.held_bytes += change.held_bytes();
        self.entries.push_back(Entry { ticket: self.tickets, change });
        self.tickets
    }

    pub(super) fn newest_ticket(&self) -> u64 {
        self.tickets
    }

    /// The oldest change, if its ticket is at most `ticket`.
    pub(super) fn oldest_through(&self, ticket: u64) -> Option<Change> {
        self.entries.front().filter(|entry| entry.ticket <= ticket).map(|e| e.change.clone())
    }

    pub(super) fn pop_oldest(&mut self) {
        self.held_bytes -= self.entries.pop_front().map_or(0, |entry| entry.change.held_bytes());
    }

    /// The oldest ticket, if the cache holds more than it should.
    pub(super) fn overflow(&self, capacity_bytes: usize, entries_max: usize) -> Option<u64> {
        let is_over = self.held_bytes > capacity_bytes || self.entries.len() > entries_max;
        self.entries.front().filter(|_| is_over).map(|entry| entry.ticket)
    }

    /// Forgets what the changes up to `ticket` did to `range`, which the medium has overtaken.
    pub(super) fn supersede(&mut self, range: &Range<u64>, ticket: u64) {
        let mut kept = VecDeque::new();
        for entry in std::mem::take(&mut self.entries) {
            let Range { start, end } = entry.change.range;
            if entry.ticket > ticket {
                kept.push_back(entry);
                continue;
            }
            let sides = [start..end.min(range.start), start.max(range.end)..end];
            for side in sides.into_iter().filter(|side| !side.is_empty()) {
                kept.push_back(Entry { ticket: entry.ticket, change: entry.change.part(side) });
            }
        }
        self.replace(kept);
    }

    pub(super) fn clear(&mut self) {
        self.replace(VecDeque::new());
    }

    /// The parts of the changes that fall in `range`, oldest first.
    pub(super) fn within(&self, range: &Range<u64>) -> impl Iterator<Item = Change> {
        self.within_through(range, u64::MAX)
    }

    /// As [`within`](Self::within), for the changes up to `ticket`.
    pub(super) fn within_through(
        &self,
        range: &Range<u64>,
        ticket: u64,
    ) -> impl Iterator<Item = Change> {
        let entries = self.entries.iter().take_while(move |entry| entry.ticket <= ticket);
        let changes = entries.map(|entry| &entry.change);
        changes.filter_map(|change| Some(change.part(intersection(&change.range, range)?)))
    }

    fn replace(&mut self, entries: VecDeque<Entry>) {
        self.held_bytes = entries.iter().map(|entry| entry.change.held_bytes()).sum();
        self.entries = entries;
    }
}

//! Live data, garbage, and what it costs to collect it.
//!
//! A map of every page would take gigabytes, so this keeps amounts. Data that was written in
//! sequence has blocks to itself, which fall empty together. All other data is *scattered*: it
//! shares blocks with garbage, and must be moved before they can be erased.

use std::collections::VecDeque;
use std::ops::Range;

use super::unmapped::Unmapped;
use crate::rig::Flash;

const REGIONS: u64 = 1024;
/// How many sequential writers the drive tells apart.
const STREAMS: usize = 16;
/// The unit of the map: 4 KiB.
const MAP_SECTORS: u64 = 8;

/// Amounts are in sectors.
#[derive(Debug)]
pub(super) struct Space {
    pub sectors: u64,
    page_sectors: u64,
    block_sectors: u64,
    spare_share: f64,
    unmapped: Unmapped,
    /// What the latest writers have written without a gap, the latest first.
    streams: VecDeque<Range<u64>>,
    region_sectors: u64,
    /// The scattered data of each region of the address space, and of all.
    scattered_in: Vec<f64>,
    scattered: f64,
    garbage: f64,
    pages_to_move: f64,
}

impl Space {
    pub(crate) fn new(flash: &Flash, sectors: u64) -> Self {
        let scattered = if flash.scattered { sectors as f64 } else { 0.0 };
        Self {
            sectors,
            page_sectors: flash.page_sectors.into(),
            block_sectors: u64::from(flash.page_sectors) * u64::from(flash.pages_per_block),
            spare_share: flash.spare_share,
            unmapped: Unmapped::default(),
            streams: VecDeque::new(),
            region_sectors: sectors.div_ceil(REGIONS),
            scattered_in: vec![scattered / REGIONS as f64; REGIONS as usize],
            scattered,
            garbage: scattered * flash.spare_share,
            pages_to_move: 0.0,
        }
    }

    /// The page that holds `sector`, if it is mapped, and the first sector that lies elsewhere.
    pub(crate) fn locate(&self, sector: u64) -> (Option<u64>, u64) {
        let scattered = self.scattered_in[(sector / self.region_sectors) as usize];
        let in_order = scattered < self.region_sectors as f64 / 2.0;
        let unit_sectors = if in_order { self.page_sectors } else { MAP_SECTORS };
        let unit = sector / unit_sectors;
        let end = (unit + 1) * unit_sectors;
        match self.unmapped.end_of_run(sector) {
            Some(run_end) => (None, end.min(run_end)),
            None => (Some(if in_order { unit } else { scramble(unit) }), end),
        }
    }

    pub(crate) fn write(&mut self, range: Range<u64>) {
        let is_sequential = self.extend_stream(&range) >= self.block_sectors;
        for (region, part) in self.by_region(range) {
            let sectors = (part.end - part.start) as f64;
            let replaced = sectors - self.unmapped.remove(part) as f64;
            if is_sequential {
                self.vacate(region, replaced);
            } else {
                // Garbage spoils the blocks around it. By the time that a region has used up its
                // share of the spare space, collection has to go through all of it.
                let spoiled = replaced / self.spare_share + (sectors - replaced);
                let in_order = self.region_sectors as f64 - self.scattered_in[region];
                self.scatter(region, spoiled.min(in_order));
                self.garbage += replaced;
            }
        }
    }

    pub(crate) fn trim(&mut self, range: Range<u64>) {
        for (region, part) in self.by_region(range) {
            let dropped = self.unmapped.insert(part);
            self.vacate(region, dropped as f64);
        }
    }

    /// Finds room for a page. If garbage has taken all of it, some is collected.
    pub(crate) fn claim_page(&mut self) {
        let room = self.sectors as f64 * self.spare_share + self.unmapped.sectors() as f64;
        let collected = (self.garbage - room).min(self.page_sectors as f64);
        if collected > 0.0 {
            let live = victim_live_share(self.scattered / (self.scattered + self.garbage));
            self.garbage -= collected;
            self.pages_to_move += collected / self.page_sectors as f64 * live / (1.0 - live);
        }
    }

    /// Whether collection has a page of live data to move, which the caller then does.
    pub(crate) fn take_page_to_move(&mut self) -> bool {
        let is_due = self.pages_to_move >= 1.0;
        self.pages_to_move -= f64::from(u8::from(is_due));
        is_due
    }

    /// Drops a stretch of live data. What was scattered of it stays behind as garbage.
    fn vacate(&mut self, region: usize, sectors: f64) {
        let scattered = sectors.min(self.scattered_in[region]);
        self.scatter(region, -scattered);
        self.garbage += scattered;
    }

    fn scatter(&mut self, region: usize, sectors: f64) {
        self.scattered_in[region] += sectors;
        self.scattered = (self.scattered + sectors).max(0.0);
    }

    /// Returns the length of the stream that `range` continues or begins.
    fn extend_stream(&mut self, range: &Range<u64>) -> u64 {
        let continued = self.streams.iter().position(|stream| stream.end == range.start);
        let stream = continued.and_then(|index| self.streams.remove(index));
        let start = stream.map_or(range.start, |stream| stream.start);
        self.streams.truncate(STREAMS - 1);
        self.streams.push_front(start..range.end);
        range.end - start
    }

    fn by_region(&self, range: Range<u64>) -> impl Iterator<Item = (usize, Range<u64>)> + use<> {
        let size = self.region_sectors;
        (range.start / size..range.end.div_ceil(size)).map(move |region| {
            (region as usize, range.start.max(region * size)..range.end.min((region + 1) * size))
        })
    }
}

/// How much of the oldest block is still live, if `mean` of all blocks is.
///
/// Overwrites strike at random, so a block's live share `u` decays exponentially until its turn
/// comes: `u = exp((u - 1) / mean)`. Newton's method climbs to that root from 0.
fn victim_live_share(mean: f64) -> f64 {
    let mean = mean.clamp(0.01, 0.995);
    (0..12).fold(0.0, |live: f64, _| {
        let decayed = ((live - 1.0) / mean).exp();
        live + (decayed - live) / (1.0 - decayed / mean)
    })
}

/// A number that looks unrelated to `value`, by the finalizer of SplitMix64.
pub(super) fn scramble(value: u64) -> u64 {
    let value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    /// The amounts against a log that keeps every page, and is cleaned from its tail.
    #[test]
    fn the_victim_is_as_live_as_in_a_log_of_real_pages() {
        const LIVE: usize = 20_000;
        for slots in [22_000, 25_000, 40_000] {
            let mut random = ChaCha8Rng::seed_from_u64(1);
            let mut slot_of: Vec<usize> = (0..LIVE).collect();
            let mut page_in: Vec<usize> = (0..slots).map(|slot| slot % LIVE).collect();
            let mut moved = 0;
            for step in LIVE..LIVE + 40 * slots {
                let slot = step % slots;
                if slot_of[page_in[slot]] == slot {
                    moved += usize::from(step >= LIVE + 20 * slots);
                } else {
                    page_in[slot] = random.random_range(0..LIVE);
                    slot_of[page_in[slot]] = slot;
                }
            }
            let measured = moved as f64 / (20 * slots) as f64;
            let expected = victim_live_share(LIVE as f64 / slots as f64);
            assert!((measured - expected).abs() < 0.01, "{slots}: {measured}, {expected}");
        }
    }
}

//! A member's table of one CRC per 4 KiB, behind a bounded cache of its pages.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use bytes::Buf;
use parking_lot::Mutex;
use smallvec::SmallVec;

use crate::buffer::Buffer;
use crate::format::BLOCK_BYTES;
use crate::overlay::Change;

/// The entry of a block whose checksum could not be read.
pub(crate) const UNKNOWN: u32 = u32::MAX;
const ZERO_BLOCK_CRC: u32 = 0xc71c_0011;
const PAGE_ENTRIES: u64 = BLOCK_BYTES / 4;
/// The data that one page of the table covers.
pub(super) const PAGE_DATA_BYTES: u64 = PAGE_ENTRIES * BLOCK_BYTES;
/// Pages loaded together, to spare a seek for every 4 MiB of data.
const READ_AHEAD_PAGES: u64 = 64;

/// A block's entry. That of zeros is 0, so a blank table is right for a blank member.
pub(crate) fn checksum(block: &[u8]) -> u32 {
    crc32fast::hash(block) ^ ZERO_BLOCK_CRC
}

/// The entries of each block of `bytes`.
pub(crate) fn checksums(bytes: &[u8]) -> impl Iterator<Item = u32> {
    bytes.chunks(BLOCK_BYTES as usize).map(checksum)
}

/// There is one `Page` for an index at a time, and the first load of it wins. So a slow load can
/// never bring back entries that have changed since.
pub(super) struct Page {
    pub index: u64,
    entries: OnceLock<Box<[AtomicU32]>>,
}

impl Page {
    pub fn is_loaded(&self) -> bool {
        self.entries.get().is_some()
    }

    pub fn load(&self, stored: &[u8]) {
        let entry = |mut bytes: &[u8]| AtomicU32::new(bytes.get_u32_le());
        self.entries.get_or_init(|| stored.chunks_exact(4).map(entry).collect());
    }

    pub fn load_as(&self, entry: u32) {
        self.entries.get_or_init(|| (0..PAGE_ENTRIES).map(|_| AtomicU32::new(entry)).collect());
    }

    fn entries(&self) -> &[AtomicU32] {
        self.entries.get().expect("a page is loaded before it is used")
    }
}

/// Keeps the pages for a range of the data area in the cache.
#[derive(Default)]
pub(crate) struct Pinned(pub(super) SmallVec<[Arc<Page>; 1]>);

impl Pinned {
    pub fn is_loaded(&self) -> bool {
        self.0.iter().all(|page| page.is_loaded())
    }

    fn slot(&self, offset: u64) -> &AtomicU32 {
        let page = &self.0[(offset / PAGE_DATA_BYTES - self.0[0].index) as usize];
        &page.entries()[(offset % PAGE_DATA_BYTES / BLOCK_BYTES) as usize]
    }

    /// The entry of the block at `offset`.
    pub fn get(&self, offset: u64) -> u32 {
        self.slot(offset).load(Relaxed)
    }

    /// Whether every block of `bytes`, read at `offset`, matches its entry.
    pub fn matches(&self, offset: u64, bytes: &[u8]) -> bool {
        let offsets = (offset..).step_by(BLOCK_BYTES as usize);
        checksums(bytes).zip(offsets).all(|(sum, offset)| sum == self.get(offset))
    }
}

#[derive(Default)]
struct Cache {
    pages: BTreeMap<u64, Arc<Page>>,
    arrivals: VecDeque<u64>,
    /// Changed and not yet written. The reference here keeps them cached.
    dirty: BTreeMap<u64, Arc<Page>>,
}

impl Cache {
    fn pin(&mut self, index: u64, most_pages: usize) -> Arc<Page> {
        if let Some(page) = self.pages.get(&index) {
            return page.clone();
        }
        // Two tries per arrival bring an overfull cache back down once its pages are let go.
        for _ in 0..2 {
            if self.pages.len() >= most_pages
                && let Some(oldest) = self.arrivals.pop_front()
            {
                if Arc::strong_count(&self.pages[&oldest]) == 1 {
                    self.pages.remove(&oldest);
                } else {
                    self.arrivals.push_back(oldest);
                }
            }
        }
        let page = Arc::new(Page { index, entries: OnceLock::new() });
        self.pages.insert(index, page.clone());
        self.arrivals.push_back(index);
        page
    }
}

pub(crate) struct ChecksumTable {
    /// Where the table lies on the disk.
    place: Range<u64>,
    most_pages: usize,
    cache: Mutex<Cache>,
}

impl ChecksumTable {
    pub fn new(place: Range<u64>, cache_bytes: usize) -> Self {
        let most_pages = (cache_bytes / BLOCK_BYTES as usize).max(1);
        Self { place, most_pages, cache: Mutex::default() }
    }

    /// The most data that the table has room for.
    pub fn covered_bytes(&self) -> u64 {
        ((self.place.end - self.place.start) / BLOCK_BYTES).saturating_mul(PAGE_DATA_BYTES)
    }

    /// Where `pages` lie on the disk.
    pub(super) fn on_disk(&self, pages: Range<u64>) -> Range<u64> {
        self.place.start + pages.start * BLOCK_BYTES..self.place.start + pages.end * BLOCK_BYTES
    }

    /// The pages for a range of the data area. They may have yet to be loaded.
    pub fn pin(&self, range: &Range<u64>) -> Pinned {
        let mut cache = self.cache.lock();
        let indexes = range.start / PAGE_DATA_BYTES..range.end.div_ceil(PAGE_DATA_BYTES);
        Pinned(indexes.map(|index| cache.pin(index, self.most_pages)).collect())
    }

    /// The uncached pages after `page`, if the two before it have been used or the whole table
    /// fits in the cache. Then no page is ever loaded twice, and a cold start is soon over.
    pub(super) fn read_ahead(&self, page: &Page) -> Vec<Arc<Page>> {
        let mut cache = self.cache.lock();
        let pages = (self.place.end - self.place.start) / BLOCK_BYTES;
        let is_sequential = (page.index.saturating_sub(2)..page.index)
            .all(|index| cache.pages.get(&index).is_some_and(|p| p.is_loaded()));
        if !is_sequential && pages > self.most_pages as u64 {
            return Vec::new();
        }
        let end = pages.min(page.index + READ_AHEAD_PAGES.min(self.most_pages as u64 / 4));
        let end = (page.index + 1..end).find(|i| cache.pages.contains_key(i)).unwrap_or(end);
        (page.index + 1..end).map(|index| cache.pin(index, self.most_pages)).collect()
    }

    /// Changes the entries from `offset` on. [`take_dirty`](Self::take_dirty) will hand them out.
    pub fn set(&self, pinned: &Pinned, offset: u64, entries: impl IntoIterator<Item = u32>) {
        let mut has_changed = false;
        for (entry, offset) in entries.into_iter().zip((offset..).step_by(BLOCK_BYTES as usize)) {
            has_changed |= pinned.slot(offset).swap(entry, Relaxed) != entry;
        }
        if has_changed {
            let mut cache = self.cache.lock();
            for page in &pinned.0 {
                cache.dirty.entry(page.index).or_insert_with(|| page.clone());
            }
        }
    }

    /// Writes for the changed pages. They must stay pinned until those are done.
    pub(super) fn take_dirty(&self) -> (Vec<Change>, Pinned) {
        let pages: Vec<_> = std::mem::take(&mut self.cache.lock().dirty).into_values().collect();
        let write = |run: &[Arc<Page>]| {
            let mut stored = Buffer::scratch(run.len() * BLOCK_BYTES as usize);
            let entries = run.iter().flat_map(|page| page.entries());
            for (bytes, entry) in stored.chunks_exact_mut(4).zip(entries) {
                bytes.copy_from_slice(&entry.load(Relaxed).to_le_bytes());
            }
            Change::data(self.on_disk(run[0].index..0).start, stored.freeze())
        };
        let writes = pages.chunk_by(|a, b| a.index + 1 == b.index).map(write).collect();
        (writes, Pinned(pages.into()))
    }

    /// Brings the cache into line after `pages` have been zeroed on the disk.
    pub(super) fn forget(&self, pages: Range<u64>) {
        for page in self.cache.lock().pages.range(pages).map(|(_, page)| page) {
            page.load_as(0);
            page.entries().iter().for_each(|entry| entry.store(0, Relaxed));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_blank_table_matches_a_blank_block() {
        assert_eq!(checksum(&[0; BLOCK_BYTES as usize]), 0);
    }

    #[test]
    fn a_random_read_loads_ahead_only_in_a_table_that_fits_the_cache() {
        let pages_ahead = |table_pages: u64| {
            let table = ChecksumTable::new(0..table_pages * BLOCK_BYTES, 4 << 20);
            let pinned = table.pin(&(100 * PAGE_DATA_BYTES..101 * PAGE_DATA_BYTES));
            table.read_ahead(&pinned.0[0]).len() as u64
        };
        assert_eq!([110, 1024, 1025].map(pages_ahead), [9, READ_AHEAD_PAGES - 1, 0]);
    }

    #[test]
    fn the_cache_stays_bounded_but_keeps_what_is_dirty() {
        let table = ChecksumTable::new(0..1 << 30, 4 * BLOCK_BYTES as usize);
        let first = table.pin(&(0..BLOCK_BYTES));
        first.0[0].load_as(0);
        table.set(&first, 0, [7]);
        drop(first);
        (1..100).for_each(|page| {
            drop(table.pin(&(page * PAGE_DATA_BYTES..page * PAGE_DATA_BYTES + 1)))
        });
        assert!(table.cache.lock().pages.len() <= 5);
        assert_eq!(table.pin(&(0..BLOCK_BYTES)).get(0), 7);
    }
}

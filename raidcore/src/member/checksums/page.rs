//! Pages of a checksum table in memory.

use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU8, AtomicU32};
use std::sync::{Arc, OnceLock};

use smallvec::SmallVec;

use super::summaries::{Digests, digests};
use crate::buffer::is_hollow;
use crate::format::BLOCK_BYTES;
use crate::format::checksums::{BLANK, HOLLOW, PageFormat, SECTORS_PER_PAGE, checksums};

/// There is one `Page` for an index at a time, and the first load of it wins. So a slow load can
/// never bring back entries that have changed since.
pub(crate) struct Page {
    pub index: u64,
    format: PageFormat,
    entries: OnceLock<Box<[AtomicU32]>>,
    /// A bit for each sector that the disk does not hold as it should.
    dirty_sectors: AtomicU8,
}

impl Page {
    pub(super) fn new(index: u64, format: PageFormat) -> Self {
        Self { index, format, entries: OnceLock::new(), dirty_sectors: AtomicU8::new(0) }
    }

    pub(crate) fn is_loaded(&self) -> bool {
        self.entries.get().is_some()
    }

    pub(crate) fn load(&self, stored: &[u8]) {
        self.entries.get_or_init(|| {
            let mut entries = Vec::with_capacity(self.format.page_entries() as usize);
            self.format.decode(self.index, stored, &mut entries);
            entries.into()
        });
    }

    pub(crate) fn load_as(&self, entry: u32) {
        self.dirty_sectors.store(u8::MAX, SeqCst);
        self.load_with(|_| entry);
    }

    pub(super) fn load_with(&self, entry: impl Fn(usize) -> u32) {
        let indices = 0..self.format.page_entries() as usize;
        self.entries.get_or_init(|| indices.map(|index| entry(index).into()).collect());
    }

    pub(super) fn entry(&self, index: usize) -> u32 {
        self.entries()[index].load(Relaxed)
    }

    pub(super) fn is_blank(&self) -> bool {
        self.entries().iter().all(|entry| entry.load(Relaxed) == BLANK)
    }

    pub(super) fn clear(&self) {
        self.load_as(BLANK);
        self.entries().iter().for_each(|entry| entry.store(BLANK, Relaxed));
    }

    pub(super) fn digests(&self) -> Digests {
        digests(&self.entries().iter().map(|entry| entry.load(Relaxed)).collect::<Vec<_>>())
    }

    /// The sectors from the first to the last that has changed since the last call.
    pub(super) fn take_dirty_sectors(&self) -> Range<u64> {
        match self.dirty_sectors.swap(0, SeqCst) {
            0 => 0..SECTORS_PER_PAGE,
            bits => bits.trailing_zeros().into()..(bits.ilog2() + 1).into(),
        }
    }

    /// Fills `stored` with its sectors from the `first` on.
    pub(super) fn encode(&self, first: u64, stored: &mut [u8]) {
        let entries = self.entries()[first as usize * self.format.sector_entries()..].iter();
        let number = self.index * SECTORS_PER_PAGE + first;
        self.format.encode(number, entries.map(|entry| entry.load(Relaxed)), stored);
    }

    fn entries(&self) -> &[AtomicU32] {
        self.entries.get().expect("a page is loaded before it is used")
    }
}

/// Keeps the pages for a range of the data area in the cache.
#[derive(Default)]
pub(crate) struct Pinned(pub(in crate::member) SmallVec<[Arc<Page>; 1]>);

impl Pinned {
    pub(crate) fn is_loaded(&self) -> bool {
        self.0.iter().all(|page| page.is_loaded())
    }

    /// The page with the entry of the block at `offset`, and its place there.
    fn slot(&self, offset: u64) -> (&Page, usize) {
        let page_entries = self.0[0].format.page_entries();
        let entry = offset / BLOCK_BYTES - self.0[0].index * page_entries;
        (&self.0[(entry / page_entries) as usize], (entry % page_entries) as usize)
    }

    /// Returns whether the entry of the block at `offset` has changed.
    pub(super) fn set(&self, offset: u64, entry: u32) -> bool {
        let (page, index) = self.slot(offset);
        let has_changed = page.entries()[index].swap(entry, Relaxed) != entry || entry == HOLLOW;
        if has_changed {
            page.dirty_sectors.fetch_or(1 << (index / page.format.sector_entries()), SeqCst);
        }
        has_changed
    }

    /// Where the first block of `range` starts whose entry is not that of zeros.
    pub(crate) fn blank_end(&self, range: &Range<u64>) -> u64 {
        let mut blocks = range.clone().step_by(BLOCK_BYTES as usize);
        blocks.find(|&offset| self.get(offset) != BLANK).unwrap_or(range.end)
    }

    pub(crate) fn blank_pages(&self) -> impl Iterator<Item = u64> {
        self.0.iter().filter(|page| page.is_blank()).map(|page| page.index)
    }

    /// The entry of the block at `offset`.
    pub(crate) fn get(&self, offset: u64) -> u32 {
        let (page, index) = self.slot(offset);
        page.entry(index)
    }

    /// Whether every block of `bytes`, read at `offset`, matches its entry.
    pub(crate) fn matches(&self, offset: u64, bytes: &[u8]) -> bool {
        let offsets = (offset..).step_by(BLOCK_BYTES as usize);
        is_hollow(bytes)
            || checksums(bytes).zip(offsets).all(|(sum, offset)| sum == self.get(offset))
    }
}

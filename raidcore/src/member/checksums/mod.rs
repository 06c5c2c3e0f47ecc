//! A member's table of one CRC per 4 KiB, behind a bounded cache of its pages.

mod page;
mod shadowing;
mod summaries;
mod warming;

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

pub(crate) use page::{Page, Pinned};
use parking_lot::Mutex;
use summaries::{BYTES_PER_PAGE, Summaries};

use crate::SECTOR_BYTES;
use crate::buffer::Buffer;
use crate::disk::Medium;
use crate::format::BLOCK_BYTES;
use crate::format::checksums::{BLANK, PageFormat, SECTORS_PER_PAGE};
use crate::overlay::Change;

/// Pages loaded together, to spare a seek for every 4 MiB of data.
const READ_AHEAD_PAGES: u64 = 64;

#[derive(Default)]
struct Cache {
    pages: BTreeMap<u64, Arc<Page>>,
    arrivals: VecDeque<u64>,
    /// Changed and not yet written. The reference here keeps them cached.
    dirty: BTreeMap<u64, Arc<Page>>,
    summaries: Option<Summaries>,
    /// The pages whose summaries were used last.
    summarised: VecDeque<u64>,
}

impl Cache {
    fn pin(&mut self, index: u64, table: &ChecksumTable) -> Arc<Page> {
        if let Some(page) = self.pages.get(&index) {
            return page.clone();
        }
        // Two tries per arrival bring an overfull cache back down once its pages are let go.
        for _ in 0..2 {
            if self.pages.len() >= table.most_pages
                && let Some(oldest) = self.arrivals.pop_front()
            {
                if Arc::strong_count(&self.pages[&oldest]) == 1 {
                    self.pages.remove(&oldest);
                } else {
                    self.arrivals.push_back(oldest);
                }
            }
        }
        let page = Arc::new(Page::new(index, table.format));
        if self.summaries.as_ref().is_some_and(|summaries| summaries.is_blank(index)) {
            page.load_as(BLANK);
        }
        self.pages.insert(index, page.clone());
        self.arrivals.push_back(index);
        page
    }
}

pub(crate) struct ChecksumTable {
    /// Where the table lies on the disk.
    place: Range<u64>,
    pub format: PageFormat,
    /// Nothing is read ahead beyond what the array used when it was assembled.
    used_pages: u64,
    most_pages: usize,
    has_summaries: bool,
    cache: Mutex<Cache>,
}

impl ChecksumTable {
    pub(crate) fn new(
        place: Range<u64>,
        format: PageFormat,
        used_bytes: u64,
        cache_bytes: usize,
    ) -> Self {
        let most_pages = (cache_bytes / BLOCK_BYTES as usize).max(1);
        let used_pages = used_bytes.div_ceil(format.covered_bytes());
        Self {
            place,
            format,
            used_pages,
            most_pages,
            has_summaries: false,
            cache: Mutex::default(),
        }
    }

    /// Gives up to three quarters of its memory to summaries, if it has too little for the table.
    pub(crate) fn with_summaries(mut self, cache_bytes: usize) -> Self {
        self.has_summaries = self.used_pages * BLOCK_BYTES > cache_bytes as u64;
        if self.has_summaries {
            let bytes = (self.used_pages * BYTES_PER_PAGE).min(cache_bytes as u64 / 4 * 3);
            self.most_pages = ((cache_bytes as u64 - bytes) / BLOCK_BYTES).max(1) as usize;
            self.cache.get_mut().summaries = Some(Summaries::new(self.used_pages, bytes));
        }
        self
    }

    /// The most data that the table has room for.
    pub(crate) fn covered_bytes(&self) -> u64 {
        ((self.place.end - self.place.start) / BLOCK_BYTES).saturating_mul(self.page_data_bytes())
    }

    pub(super) fn page_data_bytes(&self) -> u64 {
        self.format.covered_bytes()
    }

    /// The pages with an entry for a range of the data area.
    pub(super) fn pages_under(&self, range: &Range<u64>) -> Range<u64> {
        range.start / self.page_data_bytes()..range.end.div_ceil(self.page_data_bytes())
    }

    /// The pages with entries for nothing else.
    pub(super) fn pages_within(&self, range: &Range<u64>) -> Range<u64> {
        range.start.div_ceil(self.page_data_bytes())..range.end / self.page_data_bytes()
    }

    /// The first of `pages` that is not blank in memory, or their end.
    pub(super) fn first_cached_entry(&self, pages: Range<u64>) -> u64 {
        let cache = self.cache.lock();
        let mut cached = cache.pages.range(pages.clone()).map(|(_, page)| page);
        cached
            .find(|page| page.is_loaded() && !page.is_blank())
            .map_or(pages.end, |page| page.index)
    }

    /// Where `pages` lie on the disk.
    pub(super) fn on_disk(&self, pages: Range<u64>) -> Range<u64> {
        self.place.start + pages.start * BLOCK_BYTES..self.place.start + pages.end * BLOCK_BYTES
    }

    /// The pages for a range of the data area. They may have yet to be loaded.
    pub(crate) fn pin(&self, range: &Range<u64>) -> Pinned {
        let mut cache = self.cache.lock();
        Pinned(self.pages_under(range).map(|index| cache.pin(index, self)).collect())
    }

    /// The uncached pages after `page`, if the two before it have been used or the whole table
    /// fits in the cache. Then no page is ever loaded twice, and a cold start is soon over.
    pub(super) fn read_ahead(&self, page: &Page) -> Vec<Arc<Page>> {
        let mut cache = self.cache.lock();
        let pages = self.used_pages;
        let is_sequential = (page.index.saturating_sub(2)..page.index)
            .all(|index| cache.pages.get(&index).is_some_and(|p| p.is_loaded()));
        if !is_sequential && pages > self.most_pages as u64 {
            return Vec::new();
        }
        let end = pages.min(page.index + READ_AHEAD_PAGES.min(self.most_pages as u64 / 4));
        let end = (page.index + 1..end).find(|i| cache.pages.contains_key(i)).unwrap_or(end);
        (page.index + 1..end).map(|index| cache.pin(index, self)).collect()
    }

    /// Changes the entries from `offset` on. [`take_dirty`](Self::take_dirty) will hand them out.
    pub(crate) fn set(&self, pinned: &Pinned, offset: u64, entries: impl IntoIterator<Item = u32>) {
        let mut has_changed = false;
        for (entry, offset) in entries.into_iter().zip((offset..).step_by(BLOCK_BYTES as usize)) {
            has_changed |= pinned.set(offset, entry);
        }
        if has_changed {
            let mut cache = self.cache.lock();
            for page in &pinned.0 {
                cache.dirty.entry(page.index).or_insert_with(|| page.clone());
                cache.summaries.iter_mut().for_each(|all| all.set(page.index, || page.digests()));
            }
        }
    }

    /// Writes for the changed pages. They must stay pinned until those are done.
    pub(super) fn take_dirty(&self, medium: Medium) -> (Vec<Change>, Pinned) {
        let pages: Vec<_> = std::mem::take(&mut self.cache.lock().dirty).into_values().collect();
        // A disk takes a whole page as quickly, and its own sectors may be that large.
        let is_copied = matches!(medium, Medium::Memory | Medium::PageCache);
        let write = |run: &[Arc<Page>]| {
            let dirty = run.iter().map(|page| page.take_dirty_sectors()).reduce(|_, last| last);
            let whole = 0..run.len() as u64 * SECTORS_PER_PAGE;
            let sectors = dirty.filter(|_| is_copied && run.len() == 1).unwrap_or(whole);
            let mut stored =
                Buffer::scratch(((sectors.end - sectors.start) * SECTOR_BYTES) as usize);
            for (page, image) in run.iter().zip(stored.chunks_mut(BLOCK_BYTES as usize)) {
                page.encode(sectors.start, image);
            }
            let offset = self.on_disk(run[0].index..0).start + sectors.start * SECTOR_BYTES;
            Change::data(offset, stored.freeze())
        };
        let writes = pages.chunk_by(|a, b| a.index + 1 == b.index).map(write).collect();
        (writes, Pinned(pages.into()))
    }

    /// Brings the cache into line after `pages` have been zeroed on the disk.
    pub(super) fn forget(&self, pages: Range<u64>) {
        let mut cache = self.cache.lock();
        cache.pages.range(pages.clone()).for_each(|(_, page)| page.clear());
        cache.summaries.iter_mut().for_each(|summaries| summaries.clear(pages.clone()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAGE_DATA_BYTES: u64 = 4 << 20;

    #[test]
    fn a_random_read_loads_ahead_only_in_a_table_that_fits_the_cache() {
        let pages_ahead = |table_pages: u64| {
            let table = ChecksumTable::new(
                0..table_pages * BLOCK_BYTES,
                PageFormat::Plain,
                table_pages * PAGE_DATA_BYTES,
                4 << 20,
            );
            let pinned = table.pin(&(100 * PAGE_DATA_BYTES..101 * PAGE_DATA_BYTES));
            table.read_ahead(&pinned.0[0]).len() as u64
        };
        assert_eq!([110, 1024, 1025].map(pages_ahead), [9, READ_AHEAD_PAGES - 1, 0]);
    }

    #[test]
    fn the_cache_stays_bounded_but_keeps_what_is_dirty() {
        let table =
            ChecksumTable::new(0..1 << 30, PageFormat::Plain, 1 << 40, 4 * BLOCK_BYTES as usize);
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

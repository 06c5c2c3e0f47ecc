//! Letting a simulated table know what a real one does, so that both cause the same commands.
//!
//! A simulated member stores nothing, and its table reads as [`hollow`](crate::buffer::hollow).
//! That stands for old data, which makes more work than the blank stripes of a real one may.

use super::summaries::{GROUP_ENTRIES, SHELF_PAGES};
use super::{ChecksumTable, Page};
use crate::buffer::is_hollow;
use crate::format::checksums::{BLANK, HOLLOW};

impl ChecksumTable {
    /// Copies what `original` has read and this has not. That is locked for a shelf at a time.
    pub(crate) fn take_after(&self, original: &Self) {
        let shelves = 0..self.used_pages.min(original.used_pages).div_ceil(SHELF_PAGES);
        let (own_pages, its_pages) = (self.loaded_pages(), original.loaded_pages());
        // In a cache that overflows, the pages that come and go are work to be simulated.
        let lacks_pages =
            own_pages < its_pages && (own_pages == 0 || self.used_pages <= self.most_pages as u64);
        if !lacks_pages && !self.has_summaries {
            return;
        }
        for shelf in shelves.filter(|&shelf| lacks_pages || !self.knows(shelf)) {
            let (cache, its) = (&mut *self.cache.lock(), original.cache.lock());
            if let (Some(own), Some(its)) = (&mut cache.summaries, &its.summaries) {
                own.take_after(its, shelf);
            }
            let pages = its.pages.range(self.pages_on(shelf)).map(|(_, page)| page.clone());
            let pages: Vec<_> = pages.filter(|page| lacks_pages && page.is_loaded()).collect();
            drop(its);
            for page in pages {
                cache.pin(page.index, self).load_with(|index| page.entry(index));
            }
        }
    }

    fn loaded_pages(&self) -> usize {
        self.cache.lock().pages.values().filter(|page| page.is_loaded()).count()
    }

    /// Whether reading a shelf would tell nothing new.
    pub(super) fn knows(&self, shelf: u64) -> bool {
        let (cache, pages) = (self.cache.lock(), self.pages_on(shelf));
        match &cache.summaries {
            Some(summaries) => summaries.has_read(shelf),
            None => pages.into_iter().all(|at| cache.pages.get(&at).is_some_and(|p| p.is_loaded())),
        }
    }

    /// Loads `page` from its `image`. A hollow one has data, except where summaries know better.
    pub(in crate::member) fn load(&self, page: &Page, image: &[u8]) {
        if !is_hollow(image) {
            return page.load(image);
        }
        let digests =
            self.cache.lock().summaries.as_ref().and_then(|all| all.get(page.index).copied());
        let is_blank = |index| digests.is_some_and(|digests| digests[index / GROUP_ENTRIES] == 0);
        page.load_with(|index: usize| if is_blank(index) { BLANK } else { HOLLOW });
    }
}

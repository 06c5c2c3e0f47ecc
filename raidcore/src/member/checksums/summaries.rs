//! A short form of a checksum table that is too large for memory: a digest for every 32 blocks.
//!
//! Reading those 128 KiB costs a rotating disk far less than a second seek for one checksum.
//! What has never been written takes no memory, and needs no more to be read.

use std::ops::Range;

use crate::format::checksums::BLANK;

pub(super) const GROUP_ENTRIES: usize = 32;
const PAGE_GROUPS: usize = 32;
/// The pages that are read, and given memory, together.
pub(super) const SHELF_PAGES: u64 = 256;
pub(super) const BYTES_PER_PAGE: u64 = (PAGE_GROUPS * size_of::<u32>()) as u64;

pub(super) type Digests = [u32; PAGE_GROUPS];
const BLANK_PAGE: Digests = [0; PAGE_GROUPS];

/// 0 if, and only if, all `entries` are blank.
pub(super) fn digest(entries: impl Iterator<Item = u32>) -> u32 {
    let (all, any) = entries.fold((0_u64, BLANK), |(all, any), entry| {
        let mixed = (all ^ u64::from(entry)).wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (mixed ^ mixed >> 32, any | entry)
    });
    if any == BLANK { 0 } else { (all as u32).max(1) }
}

pub(super) fn digests(entries: &[u32]) -> Digests {
    let mut groups = entries.chunks(GROUP_ENTRIES);
    BLANK_PAGE.map(|blank| groups.next().map_or(blank, |group| digest(group.iter().copied())))
}

#[derive(Clone, Default)]
enum Shelf {
    #[default]
    Unread,
    Blank,
    Kept(Box<[Digests]>),
    /// There was no memory left for it.
    TooMany,
}

pub(super) struct Summaries {
    shelves: Vec<Shelf>,
    pages: u64,
    spare_bytes: u64,
    /// The shelf that is being read, as long as none of its entries has changed.
    reading: Option<u64>,
}

impl Summaries {
    pub(crate) fn new(pages: u64, most_bytes: u64) -> Self {
        let shelves = vec![Shelf::Unread; pages.div_ceil(SHELF_PAGES) as usize];
        Self { shelves, pages, spare_bytes: most_bytes, reading: None }
    }

    pub(crate) fn get(&self, page: u64) -> Option<&Digests> {
        match self.shelves.get((page / SHELF_PAGES) as usize).filter(|_| page < self.pages)? {
            Shelf::Blank => Some(&BLANK_PAGE),
            Shelf::Kept(pages) => pages.get((page % SHELF_PAGES) as usize),
            Shelf::Unread | Shelf::TooMany => None,
        }
    }

    pub(crate) fn is_blank(&self, page: u64) -> bool {
        self.get(page) == Some(&BLANK_PAGE)
    }

    /// Notes that the entries of `page` have changed.
    pub(crate) fn set(&mut self, page: u64, digests: impl FnOnce() -> Digests) {
        let shelf = page / SHELF_PAGES;
        self.reading.take_if(|reading| *reading == shelf);
        let Some(digests) = self.get(page).is_some().then(digests) else { return };
        if matches!(self.shelves[shelf as usize], Shelf::Blank) && digests != BLANK_PAGE {
            let count = SHELF_PAGES.min(self.pages - shelf * SHELF_PAGES);
            self.shelves[shelf as usize] = self.kept(vec![BLANK_PAGE; count as usize]);
        }
        if let Shelf::Kept(pages) = &mut self.shelves[shelf as usize] {
            pages[(page % SHELF_PAGES) as usize] = digests;
        }
    }

    pub(crate) fn clear(&mut self, pages: Range<u64>) {
        (pages.start..pages.end.min(self.pages)).for_each(|page| self.set(page, || BLANK_PAGE));
    }

    pub(crate) fn begin_reading(&mut self, shelf: u64) {
        self.reading = Some(shelf);
    }

    /// Keeps the digests of a shelf's pages. Returns false if they may be out of date already.
    pub(crate) fn end_reading(&mut self, shelf: u64, pages: Vec<Digests>) -> bool {
        let is_current = self.reading.take() == Some(shelf);
        if is_current {
            let is_blank = pages.iter().all(|page| *page == BLANK_PAGE);
            self.shelves[shelf as usize] = if is_blank { Shelf::Blank } else { self.kept(pages) };
        }
        is_current
    }

    pub(super) fn has_read(&self, shelf: u64) -> bool {
        !matches!(self.shelves[shelf as usize], Shelf::Unread)
    }

    /// Copies a shelf that it has not read.
    pub(super) fn take_after(&mut self, original: &Self, shelf: u64) {
        if !self.has_read(shelf) {
            self.shelves[shelf as usize] = match &original.shelves[shelf as usize] {
                Shelf::Kept(pages) => self.kept(pages.to_vec()),
                other => other.clone(),
            };
        }
    }

    fn kept(&mut self, pages: Vec<Digests>) -> Shelf {
        let Some(left) = self.spare_bytes.checked_sub(pages.len() as u64 * BYTES_PER_PAGE) else {
            return Shelf::TooMany;
        };
        self.spare_bytes = left;
        Shelf::Kept(pages.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_digest_tells_order_and_blanks() {
        let of = |entries: [u32; 3]| digest(entries.into_iter());
        assert_eq!(of([0, 0, 0]), 0);
        let others = [of([7, 0, 0]), of([0, 7, 0]), of([0, 0, 7]), of([7, 7, 0]), 0];
        assert_eq!(std::collections::BTreeSet::from(others).len(), others.len());
    }

    #[test]
    fn only_shelves_with_data_take_memory_and_none_is_kept_out_of_date() {
        let mut summaries = Summaries::new(3 * SHELF_PAGES, SHELF_PAGES * BYTES_PER_PAGE);
        let blank = || vec![BLANK_PAGE; SHELF_PAGES as usize];
        summaries.begin_reading(0);
        summaries.set(5, || digests(&[1]));
        assert!(!summaries.end_reading(0, blank()) && summaries.get(5).is_none());
        for shelf in 1..3 {
            summaries.begin_reading(shelf);
            assert!(summaries.end_reading(shelf, blank()));
            summaries.set(shelf * SHELF_PAGES, || digests(&[1]));
        }
        assert_eq!(summaries.get(SHELF_PAGES), Some(&digests(&[1])));
        assert!(summaries.is_blank(SHELF_PAGES + 1) && summaries.get(2 * SHELF_PAGES).is_none());
    }
}

//! Reading the checksums of rotating members ahead of need, and reading data by their summaries.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::summaries::{GROUP_ENTRIES, SHELF_PAGES, digest, digests};
use super::{ChecksumTable, Page};
use crate::buffer::is_hollow;
use crate::format::BLOCK_BYTES;
use crate::format::checksums::checksums;
use crate::member::{Member, Members, Read};
use crate::ranges::{relative, widen};

const GROUP_BYTES: u64 = GROUP_ENTRIES as u64 * BLOCK_BYTES;
/// A page that is wanted again within this many reads is worth its seek.
const REMEMBERED_READS: usize = 16;

/// A member is idle once nobody else has used it for this long.
const IDLE_TIME: Duration = Duration::from_millis(100);
/// One that is never idle reads a shelf after so many tries, which takes a fiftieth of its time.
const BUSY_TRIES: usize = 10;

impl ChecksumTable {
    pub(crate) fn has_summaries(&self) -> bool {
        self.has_summaries
    }

    pub(super) fn pages_on(&self, shelf: u64) -> Range<u64> {
        shelf * SHELF_PAGES..self.used_pages.min((shelf + 1) * SHELF_PAGES)
    }

    /// Pins the pages of a shelf that are to be loaded, or that may be newer than the disk's.
    fn begin_warming(&self, shelf: u64) -> Vec<Arc<Page>> {
        let (cache, pages) = (&mut *self.cache.lock(), self.pages_on(shelf));
        let Some(summaries) = &mut cache.summaries else {
            return pages.map(|index| cache.pin(index, self)).collect();
        };
        summaries.begin_reading(shelf);
        cache.pages.range(pages).map(|(_, page)| page.clone()).collect()
    }

    /// Returns false if the shelf must be read again.
    fn end_warming(&self, shelf: u64, pinned: &[Arc<Page>], stored: &[u8]) -> bool {
        let (pages, images) = (self.pages_on(shelf), stored.chunks(BLOCK_BYTES as usize));
        if is_hollow(stored) {
            return true;
        } else if !self.has_summaries {
            pinned.iter().zip(images).for_each(|(page, image)| page.load(image));
            return true;
        }
        let mut entries = Vec::new();
        let summarise = |(index, image): (u64, &[u8])| {
            entries.clear();
            if !crate::buffer::is_zero(image) {
                self.format.decode(index, image, &mut entries);
            }
            digests(&entries)
        };
        let mut found: Vec<_> = pages.clone().zip(images).map(summarise).collect();
        for page in pinned.iter().filter(|page| page.is_loaded()) {
            found[(page.index - pages.start) as usize] = page.digests();
        }
        self.cache.lock().summaries.as_mut().is_some_and(|all| all.end_reading(shelf, found))
    }

    /// The whole groups around `range` and their digests, if its page is neither at hand nor in demand.
    fn summary_of(&self, range: &Range<u64>) -> Option<(Range<u64>, Vec<u32>)> {
        let (cache, pages) = (&mut *self.cache.lock(), self.pages_under(range));
        let summaries = cache.summaries.as_ref()?;
        let digests = summaries.get(pages.start).filter(|_| pages.end - pages.start == 1)?;
        if summaries.is_blank(pages.start)
            || cache.pages.contains_key(&pages.start)
            || cache.summarised.iter().any(|page| page.abs_diff(pages.start) <= 1)
        {
            return None;
        }
        cache.summarised.truncate(REMEMBERED_READS - 1);
        cache.summarised.push_front(pages.start);
        let start = pages.start * self.page_data_bytes();
        let groups = widen(&(range.start - start..range.end - start), GROUP_BYTES);
        let expected =
            &digests[(groups.start / GROUP_BYTES) as usize..(groups.end / GROUP_BYTES) as usize];
        Some((
            start + groups.start..start + groups.end.min(self.page_data_bytes()),
            expected.to_vec(),
        ))
    }
}

impl Members {
    /// Reads all the checksums of `member`, giving way to other work, until `is_stopping`.
    pub(crate) async fn warm(&self, member: &Arc<Member>, is_stopping: impl Fn() -> bool) {
        let Some(table) = &member.checksums else { return };
        let mut due: VecDeque<_> = (0..table.used_pages.div_ceil(SHELF_PAGES)).collect();
        let mut quiet_commands = None;
        while let Some(shelf) = due.pop_front() {
            if table.knows(shelf) {
                continue;
            }
            for _ in 0..BUSY_TRIES {
                let commands = Some(member.meter.commands());
                if quiet_commands == commands && member.meter.depth() == 0 || is_stopping() {
                    break;
                }
                quiet_commands = commands;
                self.runtime.timeout(IDLE_TIME, self.changed.listen()).await;
            }
            if is_stopping() || !member.is_working() {
                return;
            }
            quiet_commands = Some(member.meter.commands() + 1);
            let pinned = table.begin_warming(shelf);
            let stored =
                self.read_raw([(member, table.on_disk(table.pages_on(shelf)))]).await.remove(0);
            // One that cannot be read is left to those who need its pages.
            if stored.is_ok_and(|stored| !table.end_warming(shelf, &pinned, &stored)) {
                due.push_back(shelf);
            }
            self.runtime.yield_now().await;
        }
    }

    /// The checked bytes of `read`, if summaries can spare it a seek for its checksums. They are
    /// of whole groups of blocks, so a fault in a neighbour gives `None` too.
    pub(crate) async fn read_by_summary(&self, read: &Read<'_>) -> Option<Bytes> {
        let Read { member, range, .. } = read;
        let (wider, expected) = member.checksums.as_ref()?.summary_of(range)?;
        (wider.end <= self.roster().layout.member_bytes()).then_some(())?;
        let stored = self.read_raw([(*member, member.on_disk(&wider))]).await.remove(0).ok()?;
        let groups = stored.chunks(GROUP_BYTES as usize);
        let is_good =
            is_hollow(&stored) || groups.map(|group| digest(checksums(group))).eq(expected);
        is_good.then(|| stored.slice(relative(range, wider.start)))
    }
}

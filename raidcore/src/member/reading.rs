//! Reading from members: merging neighbours and checking checksums.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use smallvec::SmallVec;

use super::checksums::{Page, Pinned};
use super::commands::{Commands, Effect, Results};
use super::{Member, Members, Unread};
use crate::disk::DiskError;
use crate::error::IoError;
use crate::format::BLOCK_BYTES;
use crate::format::checksums::UNKNOWN;
use crate::ranges::relative;

/// Neighbours are merged into commands up to this size, the largest that the buffer pool keeps.
pub(super) const MERGED_BYTES: u64 = 4 << 20;

/// A range of a member's data area to read.
pub(crate) struct Read<'m> {
    pub member: &'m Arc<Member>,
    pub range: Range<u64>,
    /// Whether its checksums are known, and must match.
    pub is_checked: bool,
}

impl Members {
    /// Reads ranges of the disks themselves, unchecked.
    pub(crate) async fn read_raw<'m>(
        &self,
        reads: impl IntoIterator<Item = (&'m Arc<Member>, Range<u64>)>,
    ) -> Results<Bytes> {
        let mut commands = Commands::new(self, Effect::Reads);
        let mut read = SmallVec::<[_; 4]>::new();
        for (member, range) in reads {
            commands.push(member, member.read(&range));
            read.push(member);
        }
        let mut results = commands.finish().await;
        for (member, result) in read.iter().zip(&mut results) {
            // A member that has failed meanwhile may have answered without its unflushed writes.
            if let Some(failure) = member.failure() {
                *result = Err(DiskError::Gone(Arc::new(std::io::Error::other(failure.clone()))));
            }
        }
        results
    }

    /// The bytes of each read, or `None` where it failed or a checksum did not match.
    #[inline]
    pub(crate) async fn read(&self, reads: &[Read<'_>]) -> SmallVec<[Option<Bytes>; 2]> {
        let mut order: SmallVec<[usize; 16]> = (0..reads.len()).collect();
        order.sort_unstable_by_key(|&i| (reads[i].range.start, i));
        // Grouped by member, in an order that does not depend on addresses in memory.
        let mut runs: SmallVec<[(&Arc<Member>, Range<u64>); 2]> = SmallVec::new();
        let mut last_runs: SmallVec<[usize; 8]> = SmallVec::new();
        let mut run_of: SmallVec<[usize; 16]> = smallvec::smallvec![0; reads.len()];
        for index in order {
            let Read { member, range, .. } = &reads[index];
            let last = last_runs.iter().position(|&run| Arc::ptr_eq(runs[run].0, member));
            match last.map(|last| last_runs[last]) {
                Some(run)
                    if runs[run].1.end == range.start
                        && range.end - runs[run].1.start <= MERGED_BYTES =>
                {
                    runs[run].1.end = range.end;
                    run_of[index] = run;
                }
                _ => {
                    run_of[index] = runs.len();
                    match last {
                        Some(last) => last_runs[last] = runs.len(),
                        None => last_runs.push(runs.len()),
                    }
                    runs.push((member, range.clone()));
                }
            }
        }

        let mut pins: SmallVec<[Pinned; 2]> = SmallVec::new();
        if reads.iter().any(|read| read.is_checked) {
            pins.extend(runs.iter().map(|(member, range)| member.pin(range)));
        }
        let data =
            self.read_raw(runs.iter().map(|(member, range)| (*member, member.on_disk(range))));
        let results = if pins.iter().all(Pinned::is_loaded) {
            data.await
        } else {
            let pages =
                self.load_checksums(runs.iter().map(|(member, _)| *member).zip(&pins).collect());
            Box::pin(futures_util::future::join(pages, data)).await.1
        };

        let outcome = |(read, &run): (&Read<'_>, &usize)| {
            let bytes = results[run].as_ref().ok()?.slice(relative(&read.range, runs[run].1.start));
            let is_good = !read.is_checked
                || pins[run].is_loaded() && pins[run].matches(read.range.start, &bytes);
            is_good.then_some(bytes)
        };
        reads.iter().zip(&run_of).map(outcome).collect()
    }

    /// The loaded pages for a range of a member's data area, unless the member has been dropped.
    pub(crate) async fn pin_surely(
        &self,
        member: &Arc<Member>,
        range: &Range<u64>,
    ) -> Result<Option<Pinned>, IoError> {
        let (pinned, mut patience) = (member.pin(range), self.patience());
        loop {
            self.load_checksums(vec![(member, &pinned)]).await;
            match pinned.is_loaded() {
                true => return Ok(Some(pinned)),
                false if member.is_working() => patience.pause().await?,
                false => return Ok(None),
            }
        }
    }

    /// Loads pinned pages. Lost ones hold [`UNKNOWN`]; those of a silent or deaf member stay unloaded.
    pub(crate) async fn load_checksums(&self, pins: Vec<(&Arc<Member>, &Pinned)>) {
        let mut wanted = Vec::new();
        let mut seen = std::collections::HashSet::new();
        for (member, pinned) in pins {
            let Some(table) = &member.checksums else { continue };
            for page in pinned.0.iter().filter(|page| !page.is_loaded()) {
                if !seen.insert(Arc::as_ptr(page).addr()) {
                    continue;
                }
                let pages = [vec![page.clone()], table.read_ahead(page)].concat();
                let place = table.on_disk(page.index..page.index + pages.len() as u64);
                wanted.push((member, place, pages));
            }
        }
        let reads: Vec<_> =
            wanted.iter().map(|(member, place, _)| (*member, place.clone())).collect();
        let results = self.read_raw(reads).await;
        let mut loads = Vec::new();
        for ((member, place, pages), result) in wanted.iter().zip(results) {
            loads.push(self.load_pages(member, place.start, pages, result));
        }
        futures_util::future::join_all(loads).await;
    }

    async fn load_pages(
        &self,
        member: &Arc<Member>,
        offset: u64,
        pages: &[Arc<Page>],
        read: Result<Bytes, DiskError>,
    ) {
        match read {
            Ok(stored) => {
                let Some(table) = &member.checksums else { return };
                let images = stored.chunks(BLOCK_BYTES as usize);
                pages.iter().zip(images).for_each(|(page, image)| table.load(page, image));
            }
            // Without the read-ahead, in case the bad sector lies there.
            Err(DiskError::Io(_)) => {
                let first = offset..offset + BLOCK_BYTES;
                match Box::pin(self.read_surely(member, first)).await {
                    Ok(image) => pages[0].load(&image),
                    Err(Unread::Proven) => pages[0].load_as(UNKNOWN),
                    Err(Unread::Unknown) => {}
                }
            }
            Err(_) => {}
        }
    }
}

impl Member {
    /// Whether its checksums for a range of the data area are at hand, and all those of zeros.
    pub(crate) fn is_blank(&self, range: &Range<u64>) -> bool {
        range.is_empty() || {
            let pinned = self.pin(range);
            pinned.is_loaded() && !self.lists_as_bad(range) && pinned.blank_end(range) == range.end
        }
    }

    /// The checksum pages for a range of the data area; none if it keeps no checksums.
    pub(crate) fn pin(&self, range: &Range<u64>) -> Pinned {
        self.checksums.as_ref().map(|table| table.pin(range)).unwrap_or_default()
    }
}

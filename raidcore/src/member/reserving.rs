//! Making sure of room under sparse members before a stripe is changed, so that a write that does
//! not fit can be refused whole.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::commands::{Commands, Effect};
use super::{Member, Members, RawWrites, Write, Writes};
use crate::buffer::is_zero;
use crate::disk::{DiskError, Durability, Provision, Room};
use crate::error::IoError;
use crate::format::BLOCK_BYTES;
use crate::format::checksums::BLANK;
use crate::options::Access;
use crate::options::safeguard::Rule;
use crate::overlay::{Change, Fill};
use crate::ranges::{cut, joined};

/// For how long a refusal makes the array count as out of space.
const REFUSAL_MEMORY: Duration = Duration::from_secs(10);

/// What to do about members that cannot reserve.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effort {
    /// Nothing. What does not fit is held in memory.
    Ask,
    /// Allocate the blocks that read as zeros, since any of them may be a hole.
    Allocate,
}

impl Members {
    /// Whether writes wait for room, or have just been refused for want of it.
    pub(crate) fn is_out_of_space(&self) -> bool {
        let refused_at = *self.refused_at.lock();
        self.has_held_writes()
            || refused_at.is_some_and(|at| self.runtime.now() < at + REFUSAL_MEMORY)
                && self.roster().working().any(|member| member.raw_disk.room() != Room::Ample)
    }

    /// Whether a write that is accepted now may well not fit.
    pub(crate) fn is_short_of_room(&self) -> bool {
        Rule::Reserve.is_kept(&self.options)
            && (self.is_out_of_space()
                || self.roster().working().any(|member| member.raw_disk.room() == Room::Scarce))
    }

    pub(crate) fn note_refusal(&self) {
        *self.refused_at.lock() = Some(self.runtime.now());
    }

    /// Reserves room for prepared `writes` and their checksums. The caller has locked their rows.
    #[inline]
    pub(crate) async fn reserve(
        &self,
        writes: &Writes<'_>,
        effort: impl Fn() -> Effort,
    ) -> Result<(), IoError> {
        let is_in_doubt = |writes: &&[Write<'_>]| match writes[0].member.raw_disk.room() {
            Room::Ample => false,
            Room::Scarce => true,
            Room::Unknown => effort() == Effort::Allocate,
        };
        let in_doubt: Vec<_> = writes.by_member().filter(is_in_doubt).collect();
        if in_doubt.is_empty()
            || self.options.access == Access::ReadOnly
            || !Rule::Reserve.is_kept(&self.options)
        {
            return Ok(());
        }
        let each = in_doubt.into_iter().map(|writes| self.reserve_on(writes[0].member, writes));
        if futures_util::future::join_all(each.map(Box::pin)).await.contains(&false) {
            self.note_refusal();
            return Err(IoError::NoSpace);
        }
        *self.refused_at.lock() = None;
        Ok(())
    }

    /// Returns false for want of room. Any other error drops the member.
    async fn reserve_on(&self, member: &Arc<Member>, writes: &[Write<'_>]) -> bool {
        // Zeros need no room, and change only checksums that have some already.
        let data: Vec<_> =
            writes.iter().filter(|w| matches!(w.change.fill, Fill::Data(_))).collect();
        if member.raw_disk.room() == Room::Unknown {
            return self.allocate_blank_data(member, &data).await
                && self.allocate_blank_pages(member, &data).await;
        }
        let ranges = data.iter().map(|write| write.change.range());
        let pages = member.checksums.iter().flat_map(|table| {
            joined(ranges.clone().map(|range| table.on_disk(table.pages_under(&range))))
        });
        let mut commands = Commands::new(self, Effect::Writes);
        for range in pages.chain(ranges.clone().map(|range| member.on_disk(&range))) {
            let reserving = member.raw_disk.reserve(range.start, range.end - range.start);
            commands.push(member, member.meter.time(reserving));
        }
        fits(&commands.finish().await)
    }

    /// Checksums narrow the search, but only what has been read as zeros is zeroed.
    async fn allocate_blank_data(&self, member: &Arc<Member>, writes: &[&Write<'_>]) -> bool {
        let candidates = writes.iter().flat_map(|write| {
            let may_be_blank = |block: &Range<u64>| {
                write.pins.first().is_none_or(|(_, pinned)| pinned.get(block.start) == BLANK)
            };
            joined(cut(write.change.range(), BLOCK_BYTES).filter(may_be_blank))
        });
        let candidates: Vec<_> = candidates.map(|range| (member, member.on_disk(&range))).collect();
        let stored = self.read_raw(candidates.clone()).await;
        let mut blank = Vec::new();
        for ((_, range), stored) in candidates.iter().zip(stored) {
            let Ok(stored) = stored else { continue };
            let is_blank =
                |block: &Range<u64>| is_zero(&stored[crate::ranges::relative(block, range.start)]);
            blank.extend(joined(cut(range.clone(), BLOCK_BYTES).filter(is_blank)));
        }
        self.allocate(member, blank).await
    }

    async fn allocate_blank_pages(&self, member: &Arc<Member>, writes: &[&Write<'_>]) -> bool {
        let Some(table) = &member.checksums else { return true };
        let _turn = self.table_turn.lock().await;
        let pins = writes.iter().flat_map(|write| &write.pins);
        let blank = pins.flat_map(|(_, pinned)| pinned.blank_pages());
        self.allocate(member, joined(blank.map(|page| table.on_disk(page..page + 1)))).await
    }

    async fn allocate(&self, member: &Arc<Member>, blank: Vec<Range<u64>>) -> bool {
        let zeros = blank.into_iter().map(|range| (member, Change::zeros(range, Provision::Keep)));
        let zeros: RawWrites<'_> = zeros.collect();
        self.try_write(&zeros, Durability::Cached).await.is_ok_and(|results| fits(&results))
            || self.is_suspended()
    }
}

fn fits(results: &[Result<(), DiskError>]) -> bool {
    !results.iter().any(|result| matches!(result, Err(DiskError::NoSpace)))
}

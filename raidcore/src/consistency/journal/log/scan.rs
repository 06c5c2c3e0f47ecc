//! Reading the commit log after a crash. Nothing here writes.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::{Space, Volume, holders};
use crate::error::IoError;
use crate::format::BLOCK_BYTES;
use crate::format::log::{Entry, MOST_ENTRY_BYTES, Place};
use crate::member::Member;
use crate::ranges::relative;

const READ_AHEAD_BYTES: u64 = 1 << 20;

/// One member's copy of the log, and the part of it that was read last.
struct Copy<'r> {
    member: &'r Arc<Member>,
    window: (u64, Bytes),
}

enum Lookup {
    Found(Entry, u64),
    /// Nothing was written here, or the write was torn.
    End,
    Unreadable,
}

impl Volume {
    /// The entries in the log, oldest first, and whether those are all that it had.
    pub(crate) async fn scan_log(
        &self,
        space: &Space,
        first_lap: u64,
    ) -> Result<(Vec<Entry>, bool), IoError> {
        let roster = self.members().roster();
        let copy = |member| Copy { member, window: Default::default() };
        let mut copies: Vec<_> = holders(&roster).map(copy).collect();
        let (mut entries, mut is_whole, mut first_lap_bytes) = (Vec::new(), true, None);
        for lap in [first_lap, first_lap.wrapping_add(1)] {
            let mut place = Place { lap, position: 0 };
            while place.position < space.lap_bytes() {
                match self.look_up(space, &mut copies, place).await? {
                    Lookup::Found(entry, len) => {
                        is_whole &=
                            first_lap_bytes.is_none_or(|found| found >= entry.previous_lap_bytes);
                        entries.push(entry);
                        place.position += len;
                        continue;
                    }
                    Lookup::End => is_whole &= !self.has_later_entry(space, &copies, place).await,
                    Lookup::Unreadable => is_whole = false,
                }
                break;
            }
            first_lap_bytes = Some(place.position);
        }
        Ok((entries, is_whole))
    }

    async fn look_up(
        &self,
        space: &Space,
        copies: &mut [Copy<'_>],
        place: Place,
    ) -> Result<Lookup, IoError> {
        let (start, array_bytes) =
            (space.offset_of(place), self.members().roster().layout.size_bytes());
        let end = start - place.position + space.lap_bytes();
        let mut lookup = Lookup::Unreadable;
        for copy in copies {
            let Some(block) = self.read_copy(copy, start..start + BLOCK_BYTES, end).await? else {
                continue;
            };
            if let Some(len) = Entry::stored_bytes(&block, place).filter(|len| start + len <= end) {
                let Some(stored) = self.read_copy(copy, start..start + len, end).await? else {
                    continue;
                };
                if let Some(entry) = Entry::decode(&stored, place, array_bytes) {
                    return Ok(Lookup::Found(entry, len));
                }
            }
            // A member that is still being filled may have come after the entry.
            if copy.member.is_complete() {
                lookup = Lookup::End;
            }
        }
        Ok(lookup)
    }

    /// An entry is added only once the one before is durable, so a later one shows that one is lost.
    async fn has_later_entry(&self, space: &Space, copies: &[Copy<'_>], end: Place) -> bool {
        let positions = end.position + BLOCK_BYTES
            ..space.lap_bytes().min(end.position + MOST_ENTRY_BYTES + BLOCK_BYTES);
        if positions.is_empty() {
            return false;
        }
        let at = |position| Place { position, ..end };
        let range = space.offset_of(at(positions.start))..space.offset_of(at(positions.end));
        let reads = copies.iter().map(|copy| (copy.member, range.clone()));
        let results = self.members().read_raw(reads.collect::<Vec<_>>()).await;
        results.iter().flatten().any(|stored| {
            let mut blocks = stored
                .chunks(BLOCK_BYTES as usize)
                .zip(positions.clone().step_by(BLOCK_BYTES as usize));
            blocks.any(|(block, position)| Entry::stored_bytes(block, at(position)).is_some())
        })
    }

    /// Reads `range`, and ahead of it as far as `end` at the most.
    async fn read_copy(
        &self,
        copy: &mut Copy<'_>,
        range: Range<u64>,
        end: u64,
    ) -> Result<Option<Bytes>, IoError> {
        let (start, held) = &copy.window;
        if range.start < *start || range.end > start + held.len() as u64 {
            let ahead = range.start..end.min(range.end + READ_AHEAD_BYTES);
            match self.members().read_raw([(copy.member, ahead)]).await.remove(0) {
                Ok(stored) => copy.window = (range.start, stored),
                Err(_) => return self.read_evidence(copy.member, range).await,
            }
        }
        Ok(Some(copy.window.1.slice(relative(&range, copy.window.0))))
    }
}

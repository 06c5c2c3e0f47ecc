//! Writing to the members' data areas, and keeping their checksums in step.

use std::ops::Range;
use std::sync::Arc;

use smallvec::SmallVec;

use super::{Fit, Member, Members, RawWrites, Write, Writes};
use crate::disk::{Durability, Provision};
use crate::error::IoError;
use crate::format::BLOCK_BYTES;
use crate::format::checksums::{BLANK, DISPUTED};
use crate::overlay::Change;

/// When changed checksums go to the disk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum TableUpdate {
    /// With the data.
    Now,
    /// With a later write, or [`Members::write_checksums`]. Spares a sweep its seeks.
    Later,
    /// The same, and the data is not written at all: it is there already.
    Alone,
    /// The same, but the entries keep the data in doubt.
    Disputed,
}

impl TableUpdate {
    pub(crate) fn writes_data(self) -> bool {
        matches!(self, Self::Now | Self::Later)
    }
}

impl Members {
    /// Sorts and merges `writes` and, where members keep checksums, works those out.
    #[inline]
    pub(crate) async fn prepare(&self, writes: &mut Writes<'_>) -> Result<(), IoError> {
        writes.sort_and_merge();
        if writes.0.first().is_none_or(|write| write.member.checksums.is_none()) {
            return Ok(());
        }
        writes.0.iter_mut().for_each(Write::prepare_checksums);
        let is_loaded = |write: &Write<'_>| write.pins.iter().all(|(_, pinned)| pinned.is_loaded());
        let mut patience = None;
        loop {
            writes.0.retain(|write| write.member.is_working());
            let missing = writes.0.iter().filter(|write| !is_loaded(write));
            let pins: Vec<_> =
                missing.flat_map(|w| w.pins.iter().map(|(_, pinned)| (w.member, pinned))).collect();
            if pins.is_empty() {
                return Ok(());
            }
            match &mut patience {
                None => patience = Some(self.patience()),
                Some(patience) => Box::pin(patience.pause()).await?,
            }
            Box::pin(self.load_checksums(pins)).await;
        }
    }

    /// Carries out prepared `writes`.
    #[inline]
    pub(crate) async fn write(
        &self,
        writes: &Writes<'_>,
        durability: Durability,
        table_update: TableUpdate,
    ) -> Result<Fit, IoError> {
        let data = writes.0.iter().filter(|_| table_update.writes_data()).map(
            |Write { member, change, .. }| {
                (
                    *member,
                    Change {
                        offset: member.data_offset + change.offset,
                        fill: change.fill.clone(),
                    },
                )
            },
        );
        if writes.0.first().is_none_or(|write| write.member.checksums.is_none()) {
            return self.write_raw(data.collect(), durability).await;
        }
        Box::pin(self.write_checked(writes, data.collect(), table_update)).await
    }

    async fn write_checked<'m>(
        &self,
        writes: &Writes<'m>,
        mut changes: RawWrites<'m>,
        table_update: TableUpdate,
    ) -> Result<Fit, IoError> {
        let mut zeroed = Vec::new();
        for write in &writes.0 {
            let Some(table) = &write.member.checksums else { continue };
            for (range, pinned) in &write.pins {
                let blocks = ((range.end - range.start) / BLOCK_BYTES) as usize;
                let entry =
                    |&sum| if table_update == TableUpdate::Disputed { DISPUTED } else { sum };
                let sums = write.sums.iter().map(entry).chain(std::iter::repeat(BLANK));
                table.set(pinned, range.start, sums.take(blocks));
            }
            if let Some(pages) = write.zeroed_pages() {
                changes.push((
                    write.member,
                    Change::zeros(table.on_disk(pages.clone()), Provision::Release),
                ));
                zeroed.push((table, pages));
            }
        }
        if table_update != TableUpdate::Now && zeroed.is_empty() {
            return self.write_raw(changes, Durability::Cached).await;
        }
        let _turn = self.table_turn.lock().await;
        // Before, so that no old entry is written beside the zeros; after, for pages loaded since.
        zeroed.iter().for_each(|(table, pages)| table.forget(pages.clone()));
        let result = self.write_with_tables(changes, &writes.members()).await;
        zeroed.into_iter().for_each(|(table, pages)| table.forget(pages));
        result
    }

    /// Changes the entries for a range of a member's data area, as [`TableUpdate::Alone`] does.
    pub(crate) async fn set_checksums(
        &self,
        member: &Arc<Member>,
        range: &Range<u64>,
        entries: impl Iterator<Item = u32>,
    ) -> Result<(), IoError> {
        if let (Some(pinned), Some(table)) =
            (self.pin_surely(member, range).await?, &member.checksums)
        {
            table.set(&pinned, range.start, entries);
        }
        Ok(())
    }

    /// Writes the checksums that [`TableUpdate::Later`] has left in memory.
    pub(crate) async fn write_checksums(&self, members: &[&Arc<Member>]) -> Result<(), IoError> {
        let _turn = self.table_turn.lock().await;
        self.write_with_tables(SmallVec::new(), members).await.map(drop)
    }

    async fn write_with_tables<'m>(
        &self,
        mut changes: RawWrites<'m>,
        members: &[&'m Arc<Member>],
    ) -> Result<Fit, IoError> {
        let mut pins = Vec::new();
        for &member in members {
            let Some(table) = &member.checksums else { continue };
            let (pages, pinned) = table.take_dirty(member.disk().info().medium);
            changes.extend(pages.into_iter().map(|change| (member, change)));
            pins.push(pinned);
        }
        self.write_raw(changes, Durability::Cached).await
    }
}

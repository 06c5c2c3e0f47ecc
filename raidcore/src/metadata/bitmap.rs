//! Setting and clearing the bits of the write-intent bitmap.

use std::ops::Range;

use super::Editor;
use crate::SECTOR_BYTES;
use crate::error::IoError;
use crate::format::bitmap::sector_of;
use crate::options::safeguard::Barrier;

impl Editor<'_> {
    /// Returns once the bits of `regions` are durably set.
    pub(crate) async fn set_regions(&mut self, regions: &[usize]) -> Result<(), IoError> {
        self.write_bits(regions, true).await
    }

    pub(crate) async fn clear_regions(&mut self, regions: &[usize]) -> Result<(), IoError> {
        let stored = &mut self.state.stored;
        let Some(bitmap) = &mut stored.bitmap else { return Ok(()) };
        // First tell members that left earlier that the bitmap no longer covers their absence.
        let events = stored.superblock.events;
        if std::mem::replace(&mut bitmap.header.events_cleared, events) != events {
            self.write_bitmap(Some(0..SECTOR_BYTES)).await?;
        }
        self.write_bits(regions, false).await
    }

    async fn write_bits(&mut self, regions: &[usize], is_set: bool) -> Result<(), IoError> {
        let Some(bitmap) = &mut self.state.stored.bitmap else { return Ok(()) };
        let mut changed: Option<Range<u64>> = None;
        for &region in regions {
            if bitmap.bits.get(region) != is_set {
                bitmap.bits.set(region, is_set);
                let sector = sector_of(region);
                let sectors = changed.get_or_insert(sector.clone());
                *sectors = sectors.start.min(sector.start)..sectors.end.max(sector.end);
            }
        }
        self.write_bitmap(changed).await
    }

    /// Makes `changed` sectors durable on every seated member. After an error, the next call
    /// writes them all.
    async fn write_bitmap(&mut self, changed: Option<Range<u64>>) -> Result<(), IoError> {
        let (members, stored) = (self.members, &mut self.state.stored);
        let (roster, Some(bitmap)) = (members.roster(), &stored.bitmap) else { return Ok(()) };
        let mut writes = crate::member::RawWrites::new();
        for member in roster.working() {
            let label = stored.labels.get_mut(&member.number);
            let write = label.and_then(|label| label.bitmap_write(bitmap, changed.clone()));
            writes.extend(write.map(|write| (member, write)));
        }
        let result = members.write_raw(writes, Barrier::Intent.durability(&members.options)).await;
        if result.is_err() {
            stored.labels.values_mut().for_each(|label| label.has_current_bitmap = false);
        }
        result.map(drop)
    }
}

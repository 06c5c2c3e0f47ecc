//! One member's own metadata, and the writes that bring it up to date.

use std::ops::Range;

use bytes::Bytes;

use super::Stored;
use crate::format::area;
use crate::format::bad_blocks::BadBlocks;
use crate::format::bitmap::Bitmap;
use crate::format::superblock::{RESHAPE_EPOCH, Superblock, feature};
use crate::layout::Layout;
use crate::member::ALL_STRIPES;
use crate::overlay::Change;
use crate::{Role, SECTOR_BYTES};

#[derive(Clone, Debug, Default)]
pub(crate) struct Label {
    pub superblock: Superblock,
    /// Whether there is room for our area.
    pub has_area: bool,
    /// The generation of its newest area header, or `None` if both have yet to be written.
    pub header_generation: Option<u64>,
    /// Whether nothing of ours has been written to it yet.
    pub is_blank: bool,
    /// Whether its superblock must be written before the others name it.
    pub is_newcomer: bool,
    /// Whether a reshape is filling it, so that it has all of the new layout and none of the old.
    pub is_following: bool,
    /// Whether its copy of the bitmap is known to equal ours.
    pub has_current_bitmap: bool,
    pub unwritten_bad_blocks: Option<BadBlocks>,
}

/// The writes of one update on one member.
pub(super) struct LabelWrites {
    /// What the superblock refers to, which must be durable first.
    pub supports: Vec<Change>,
    pub superblock: Change,
}

pub(super) fn at(offset: u64, bytes: Vec<u8>) -> Change {
    Change::data(offset, Bytes::from(bytes))
}

impl Label {
    /// Notes that the member durably holds the stripes below `stripes`.
    pub(crate) fn set_filled(&mut self, layout: &Layout, role: Role, stripes: u64) {
        let is_partial = stripes != ALL_STRIPES;
        let bytes = if is_partial { layout.bytes_below(role, stripes) } else { 0 };
        self.superblock.rebuilt_sectors = bytes / SECTOR_BYTES;
        self.superblock.set(feature::PARTLY_REBUILT, is_partial);
        if !is_partial {
            self.superblock.set(feature::REBUILD_FROM_BITMAP, false);
        }
    }

    pub(super) fn is_complete(&self) -> bool {
        !self.superblock.has(feature::PARTLY_REBUILT)
    }

    pub(super) fn can_store_bad_blocks(&self) -> bool {
        let Superblock { bad_log_offset, bad_log_sectors, bad_log_shift, .. } = self.superblock;
        let log_sectors = if bad_log_offset == 0 { 0 } else { bad_log_sectors };
        self.unwritten_bad_blocks.iter().all(|l| l.encode(log_sectors, bad_log_shift).is_some())
    }

    /// Brings it into line with what `stored` says of the array.
    pub(super) fn update(&mut self, stored: &Stored, is_stamped: bool) -> LabelWrites {
        self.superblock = self.superblock.updated_from(&stored.superblock);
        let mut supports = Vec::new();
        if let Some(bitmap) = &stored.bitmap {
            supports.extend(self.bitmap_write(bitmap, Some(0..SECTOR_BYTES)));
        }
        supports.extend(self.bad_log_write());
        if let Some(area) = stored.area.filter(|_| std::mem::take(&mut self.is_blank)) {
            // So that a full file system stops neither a change of its list nor an overwrite.
            supports.extend(self.bad_log_write());
            let zeros = vec![0; area::LEAST_JOURNAL_BYTES as usize];
            supports.extend((area.plan.journal_bytes > 0).then(|| at(area::JOURNAL_OFFSET, zeros)));
        }
        match stored.area.filter(|_| self.has_area && stored.is_sealed) {
            Some(area) => self.superblock.seal(area.epoch),
            None if self.superblock.reshape.is_some() => self.superblock.seal(RESHAPE_EPOCH),
            None => {}
        }
        if let Some(area) = stored.area.filter(|_| self.has_area) {
            let first = self.header_generation.map_or(0, |generation| generation + 1);
            for generation in first..=first.max(1) {
                let (notes, superblock) = (stored.notes.clone(), self.superblock.clone());
                let header = area::Header { generation, area, is_stamped, notes, superblock };
                supports.push(at(area::HEADER_OFFSETS[generation as usize % 2], header.encode()));
                self.header_generation = Some(generation);
            }
        }
        self.is_newcomer = false;
        LabelWrites { supports, superblock: self.superblock_write() }
    }

    pub(super) fn superblock_write(&self) -> Change {
        at(self.superblock.own_sector * SECTOR_BYTES, self.superblock.encode())
    }

    /// The write that brings its bitmap up to date, given that `changed` sectors have.
    pub(super) fn bitmap_write(
        &mut self,
        bitmap: &Bitmap,
        changed: Option<Range<u64>>,
    ) -> Option<Change> {
        let was_current = std::mem::replace(&mut self.has_current_bitmap, true);
        let sectors = if was_current { changed? } else { bitmap.whole() };
        let start = self.superblock.offset_of(self.superblock.bitmap_offset)?;
        Some(at(start + sectors.start, bitmap.encode(&sectors)))
    }

    /// Writes a new bad block list, and makes the superblock refer to it.
    fn bad_log_write(&mut self) -> Option<Change> {
        let (list, superblock) = (self.unwritten_bad_blocks.as_ref()?, &mut self.superblock);
        let mut offset = superblock
            .offset_of(superblock.bad_log_offset)
            .filter(|_| superblock.bad_log_offset != 0)?;
        if let Some(ours) = area::BAD_LOG_OFFSETS.iter().position(|&ours| ours == offset) {
            offset = area::BAD_LOG_OFFSETS[1 - ours];
            superblock.bad_log_offset = (offset / SECTOR_BYTES - superblock.own_sector) as i32;
        }
        superblock.set(feature::BAD_BLOCKS, !list.is_empty());
        Some(at(offset, list.encode(superblock.bad_log_sectors, superblock.bad_log_shift)?))
    }
}

//! A reshape under way: two layouts on the same members, and the place where they meet.

use std::ops::Range;

use bytes::Buf;

use super::{CLEAN, Superblock, feature};
use crate::SECTOR_BYTES;

/// The superblock's other fields describe the old layout, except that `raid_disks` is the new number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Reshape {
    pub new_level: i32,
    /// In the array. Data has been moved from the start up to here, or from the end down to here.
    pub position_sector: u64,
    pub added_disks: i32,
    pub new_layout: u32,
    pub new_chunk_sectors: u32,
    /// How far this member's data area moves.
    pub shift_sectors: i32,
    pub is_flagged_backwards: bool,
}

/// One of a reshape's two layouts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Side {
    /// The one that uses every member: the new layout, unless the array is losing members.
    Wide,
    Narrow,
}

impl Reshape {
    /// Decodes the fields of a version 1 superblock, which count only if `features` says so.
    pub(super) fn decode(mut fields: &[u8], features: u32) -> Option<Self> {
        (features & feature::RESHAPE != 0).then(|| Self {
            new_level: fields.get_i32_le(),
            position_sector: fields.get_u64_le(),
            added_disks: fields.get_i32_le(),
            new_layout: fields.get_u32_le(),
            new_chunk_sectors: fields.get_u32_le(),
            shift_sectors: if features & feature::NEW_OFFSET == 0 {
                0
            } else {
                fields.get_i32_le()
            },
            is_flagged_backwards: features & feature::RESHAPE_BACKWARDS != 0,
        })
    }

    pub(crate) fn is_backwards(&self) -> bool {
        self.added_disks < 0 || self.added_disks == 0 && self.is_flagged_backwards
    }

    pub(crate) fn is_new(&self, side: Side) -> bool {
        (side == Side::Wide) == (self.added_disks >= 0)
    }

    /// The bytes of an array of `size_bytes` that lie in the layout of `side`.
    pub(crate) fn bytes_on(&self, side: Side, size_bytes: u64) -> Range<u64> {
        let position = self.position_sector.saturating_mul(SECTOR_BYTES).min(size_bytes);
        if self.is_new(side) == self.is_backwards() { position..size_bytes } else { 0..position }
    }
}

impl Superblock {
    /// Makes the fields describe one layout of a reshape. It does nothing if there is none.
    pub(crate) fn turn_to(&mut self, side: Side) {
        let Some(reshape) = self.reshape else { return };
        if reshape.is_new(side) {
            (self.layout, self.chunk_sectors) = (reshape.new_layout, reshape.new_chunk_sectors);
            let shift = i64::from(reshape.shift_sectors);
            // An impossible place leaves the member unfit.
            self.data_sector = self.data_sector.checked_add_signed(shift).unwrap_or(u64::MAX);
            self.data_sectors = self.data_sectors.saturating_add_signed(-shift);
        } else {
            let old_disks = i64::from(self.raid_disks) - i64::from(reshape.added_disks);
            self.raid_disks = old_disks.try_into().unwrap_or(0);
            // A member that the reshape is filling has nothing in the old layout.
            self.rebuilt_sectors = 0;
        }
        // Neither the bitmap nor the resync's place says which layout its addresses are in.
        self.set(feature::BITMAP, false);
        self.resync_sector = if self.resync_sector == CLEAN { CLEAN } else { 0 };
    }
}

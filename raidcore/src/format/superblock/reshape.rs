//! A reshape under way: two layouts on the same members, and the place where they meet.
//!
//! md stores the old layout with the new number of roles. In memory a [`Superblock`] describes the
//! wide layout whole, and its [`Reshape`] has what differs in the narrow one.

use std::mem::swap;

use bytes::{Buf, BufMut};

use super::{Superblock, feature};
use crate::SECTOR_BYTES;
use crate::layout::Layout;

/// The layout number that md gives to a RAID 0 while it runs it as a RAID 4 with no parity member.
pub(crate) const PARITY_LAST: u32 = 5;
/// What a superblock is sealed with in mid-reshape, where no journal runs.
pub(crate) const RESHAPE_EPOCH: u64 = u64::from_be_bytes(*b"reshape\0");

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Reshape {
    pub new_level: i32,
    /// In the array. Data has been moved from the start up to here, or from the end down to here.
    pub position_sector: u64,
    pub added_disks: i32,
    pub narrow_layout: u32,
    pub narrow_chunk_sectors: u32,
    /// How far this member's data area moves.
    pub shift_sectors: i32,
    pub is_flagged_backwards: bool,
    /// Whether the window that ends at the position is whole only in the members' slots.
    pub is_in_slots: bool,
}

/// One of a reshape's two layouts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Side {
    /// The one that uses every member: the new layout, unless the array is losing members. Outside
    /// a reshape it is the only one.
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
            narrow_layout: fields.get_u32_le(),
            narrow_chunk_sectors: fields.get_u32_le(),
            shift_sectors: if features & feature::NEW_OFFSET == 0 {
                0
            } else {
                fields.get_i32_le()
            },
            is_flagged_backwards: features & feature::RESHAPE_BACKWARDS != 0,
            is_in_slots: features & feature::IN_SLOTS != 0,
        })
    }

    pub(super) fn encode(&self, fields: &mut Vec<u8>) {
        fields.put_i32_le(self.new_level);
        fields.put_u64_le(self.position_sector);
        fields.put_i32_le(self.added_disks);
        fields.put_u32_le(self.narrow_layout);
        fields.put_u32_le(self.narrow_chunk_sectors);
        fields.put_i32_le(self.shift_sectors);
    }

    pub(super) fn features(&self) -> u32 {
        let flags = [
            (feature::NEW_OFFSET, self.shift_sectors != 0),
            (feature::RESHAPE_BACKWARDS, self.is_flagged_backwards),
            (feature::IN_SLOTS, self.is_in_slots),
        ];
        flags.iter().filter(|(_, is_set)| *is_set).fold(feature::RESHAPE, |all, (bit, _)| all | bit)
    }

    pub(crate) fn is_backwards(&self) -> bool {
        self.added_disks < 0 || self.added_disks == 0 && self.is_flagged_backwards
    }

    pub(crate) fn new_side(&self) -> Side {
        if self.added_disks >= 0 { Side::Wide } else { Side::Narrow }
    }

    /// How far the narrow layout's data area lies beyond the wide one's.
    fn narrow_shift_sectors(&self) -> i64 {
        i64::from(self.shift_sectors) * if self.new_side() == Side::Wide { -1 } else { 1 }
    }
}

impl Superblock {
    /// Turns md's form into ours, or with a `sign` of -1, ours into md's.
    pub(super) fn convert_reshape(&mut self, sign: i32) {
        let Some(reshape) = &mut self.reshape else { return };
        if reshape.new_side() == Side::Wide {
            swap(&mut self.layout, &mut reshape.narrow_layout);
            swap(&mut self.chunk_sectors, &mut reshape.narrow_chunk_sectors);
            let sectors = i64::from(reshape.shift_sectors) * i64::from(sign);
            self.shift_data(sectors);
        } else {
            self.raid_disks =
                self.raid_disks.wrapping_add_signed(reshape.added_disks.wrapping_mul(-sign));
        }
    }

    /// An impossible place leaves the member unfit.
    fn shift_data(&mut self, sectors: i64) {
        self.data_sector = self.data_sector.wrapping_add_signed(sectors);
        self.data_sectors = self.data_sectors.wrapping_add_signed(-sectors);
    }

    /// The superblock that this member would have if the array had only the layout of `side`.
    pub(crate) fn on(&self, side: Side) -> Self {
        let mut only = Self { reshape: None, ..self.clone() };
        if let Some(reshape) = self.reshape.filter(|_| side == Side::Narrow) {
            (only.layout, only.chunk_sectors) =
                (reshape.narrow_layout, reshape.narrow_chunk_sectors);
            only.raid_disks = self.raid_disks.saturating_sub(reshape.added_disks.unsigned_abs());
            only.shift_data(reshape.narrow_shift_sectors());
        }
        only
    }

    /// The same for the side whose data starts first.
    pub(crate) fn on_lower_side(&self) -> Self {
        let is_narrow = self.reshape.is_some_and(|reshape| reshape.narrow_shift_sectors() < 0);
        self.on(if is_narrow { Side::Narrow } else { Side::Wide })
    }

    /// How far any reshape has come.
    pub(crate) fn place_in_reshape(&self) -> Option<(u64, bool)> {
        self.reshape.map(|reshape| (reshape.position_sector, reshape.is_in_slots))
    }

    /// Whether a reshape has been filling this partly filled member with all that it has moved.
    /// `layout` is the new one.
    pub(crate) fn is_following(&self, layout: &Layout) -> bool {
        let (Some(reshape), Some(role)) = (self.reshape, self.own_role()) else { return false };
        let moved_stripes =
            reshape.position_sector.saturating_mul(SECTOR_BYTES).div_ceil(layout.stripe_bytes());
        self.has(feature::PARTLY_REBUILT)
            && !reshape.is_backwards()
            && self.rebuilt_sectors >= layout.bytes_below(role, moved_stripes) / SECTOR_BYTES
    }

    /// Whether this is a RAID 0 in the only form in which md reshapes one.
    pub(crate) fn is_raid0_in_reshape(&self) -> bool {
        let has_parity_member =
            self.roles.iter().any(|&role| u32::from(role) + 1 == self.raid_disks);
        self.reshape.is_some()
            && !self.has(feature::BITMAP)
            && (self.level, self.layout) == (4, PARITY_LAST)
            && !has_parity_member
    }

    /// Takes on the shape of `array`, and moves its own data area as the start or the end of a
    /// reshape does.
    pub(crate) fn take_shape_of(&mut self, array: &Self) {
        match (self.reshape, array.reshape) {
            (None, Some(begun)) if begun.new_side() == Side::Wide => {
                self.shift_data(begun.shift_sectors.into());
            }
            (Some(ended), None) if ended.new_side() == Side::Narrow => {
                self.shift_data(ended.shift_sectors.into());
            }
            _ => {}
        }
        if array.level == 0 && self.level != 0 {
            // md stripes over all of this, and unequal amounts would make zones.
            self.data_sectors = array.used_sectors;
        }
        let own = self.reshape;
        self.reshape = array
            .reshape
            .map(|it| Reshape { shift_sectors: own.unwrap_or(it).shift_sectors, ..it });
        (self.level, self.layout, self.chunk_sectors) =
            (array.level, array.layout, array.chunk_sectors);
        (self.raid_disks, self.used_sectors) = (array.raid_disks, array.used_sectors);
    }

    /// Whether no reshape has begun or ended between this superblock and `other`.
    pub(crate) fn has_shape_of(&self, other: &Self) -> bool {
        let shape = |it: &Self| {
            (it.level, it.layout, it.chunk_sectors, it.raid_disks, it.reshape.is_some())
        };
        shape(self) == shape(other)
    }
}

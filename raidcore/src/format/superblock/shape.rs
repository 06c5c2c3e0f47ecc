//! What kind of array a superblock describes, and how far we can serve it.

use super::{Side, Superblock, Version, feature};
use crate::SECTOR_BYTES;
use crate::format::BLOCK_BYTES;
use crate::layout::{Geometry, Level, MAX_MEMBERS, NEAR_2, Shape, Variant};

const LINEAR: i32 = -1;
const MULTIPATH: i32 = -4;
/// md stores no chunk for RAID 1. This one only sets the size of our locks and journal entries.
const MIRROR_CHUNK_BYTES: u64 = 64 << 10;

pub(crate) fn is_storable_chunk(chunk_bytes: u64) -> bool {
    chunk_bytes.is_power_of_two() && chunk_bytes >= BLOCK_BYTES
}

impl Superblock {
    pub(crate) fn set_geometry(&mut self, geometry: &Geometry) {
        self.level = u8::from(geometry.level).into();
        self.raid_disks = geometry.members as u32;
        self.layout = match geometry.level {
            Level::Raid5 | Level::Raid6 => geometry.placement as u32,
            Level::Raid10 => NEAR_2,
            _ => 0,
        };
        let chunk_bytes = if geometry.level == Level::Raid1 { 0 } else { geometry.chunk_bytes };
        self.chunk_sectors = (chunk_bytes / SECTOR_BYTES) as u32;
    }

    /// The array's shape, or why we cannot serve it. A linear array's chunk is its rounding.
    pub(crate) fn shape(&self) -> Result<Shape, String> {
        self.check_features()?;
        let use_linux = |what: String| format!("{what} is not supported; use Linux md for it");
        let (members, chunk_bytes) =
            (self.raid_disks as usize, u64::from(self.chunk_sectors) * SECTOR_BYTES);
        let level = u8::try_from(self.level).ok().and_then(|number| Level::try_from(number).ok());
        let shape = match level {
            None if self.level == LINEAR => Shape {
                geometry: Geometry::new(Level::Raid0, members, chunk_bytes.max(SECTOR_BYTES)),
                variant: Some(Variant::LINEAR),
            },
            None if self.level == MULTIPATH => return Err(use_linux("multipath".to_owned())),
            None => return Err(use_linux(format!("RAID level {}", self.level))),
            // NAS makers give a mirror far more roles than it will ever have members.
            Some(Level::Raid1) => {
                Geometry::new(Level::Raid1, members.min(MAX_MEMBERS), MIRROR_CHUNK_BYTES).into()
            }
            Some(level) if level != Level::Raid0 && !is_storable_chunk(chunk_bytes) => {
                return Err(use_linux(format!("a chunk of {chunk_bytes} bytes")));
            }
            Some(level) => Shape::numbered(Geometry::new(level, members, chunk_bytes), self.layout)
                .ok_or_else(|| use_linux(format!("{level} layout {:#x}", self.layout)))?,
        };
        shape.validate().map_err(|error| error.to_string())?;
        Ok(shape)
    }

    fn check_features(&self) -> Result<(), String> {
        let reason = if self.has(!feature::KNOWN) || self.has_unknown_fields {
            "its superblock uses an unknown md feature; use the Linux that wrote it"
        } else if self.events > i64::MAX as u64 {
            "its event count is impossible; restore the member from a backup"
        } else if self.reshape.is_some_and(|reshape| {
            reshape.new_level != self.level
                || !matches!(self.level, 4 | 5 | 6 | 10)
                || self.on(Side::Narrow).shape().is_err()
        }) {
            "it records a reshape that md cannot carry out; restore the member from a backup"
        } else {
            return Ok(());
        };
        Err(reason.to_owned())
    }

    /// Why we can only read the array, which has `shape`, and what else can be done.
    pub(crate) fn read_only_reason(&self, shape: &Shape) -> Option<&'static str> {
        let has_far_role = |&entry: &u16| {
            (shape.geometry.members..self.raid_disks as usize).contains(&entry.into())
        };
        let is_narrow_side_scattered =
            self.on(Side::Narrow).shape().is_ok_and(|it| it.is_scattered());
        Some(if self.has(feature::JOURNAL_DEVICE) {
            "it has an md journal device, which only Linux md can replay and keep"
        } else if self.has(feature::CLUSTERED) {
            "it is a clustered array, which only Linux md can write to"
        } else if self.version != Version::V1 && shape.geometry.level != Level::Raid0 {
            "it has 0.90 metadata, which only Linux md can update"
        } else if shape.is_scattered() || is_narrow_side_scattered {
            "it has far or offset copies, which only Linux md can write"
        } else if self.roles.iter().any(has_far_role) {
            "it has a member beyond role 63, which only Linux md can write to"
        } else {
            return None;
        })
    }
}

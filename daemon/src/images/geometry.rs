//! An array's shape as a person states it, for members whose superblocks are gone.

use std::fmt;
use std::str::FromStr;

use anyhow::{Context, ensure};
use raidcore::array::{Access, OpenOptions};
use raidcore::layout::{Geometry, Level, Placement};
use raidcore::{Array, Runtime, SECTOR_BYTES};

use super::{SharedDisk, Window};
use crate::text::{self, parse, size_argument};

const EXAMPLE: &str = "level=5,chunk=512K,layout=left-symmetric,offset=2M";
/// mdadm's. A mirror needs none, and is the only level that may leave it out.
const MIRROR_CHUNK_BYTES: u64 = 512 << 10;
const NEAR_2: &str = "n2";

/// Such as `level=5,chunk=512K,layout=left-symmetric,offset=2M`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StatedGeometry {
    pub(crate) level: Level,
    pub(crate) chunk_bytes: u64,
    pub(crate) placement: Placement,
    /// Where the data starts on each member.
    pub(crate) offset_bytes: u64,
    /// How much data each member has, if not all that follows the offset.
    pub(crate) member_bytes: Option<u64>,
}

impl StatedGeometry {
    pub(crate) fn new(geometry: &Geometry, offset_bytes: u64) -> Self {
        let &Geometry { level, chunk_bytes, placement, .. } = geometry;
        Self { level, chunk_bytes, placement, offset_bytes, member_bytes: None }
    }

    pub(crate) fn layout_name(&self) -> Option<&'static str> {
        match self.level {
            Level::Raid5 | Level::Raid6 => Some(self.placement.name()),
            Level::Raid10 => Some(NEAR_2),
            _ => None,
        }
    }

    /// Opens `disks`, which are in role order. It is read-only, since the geometry may be wrong.
    pub(crate) fn open(
        &self,
        disks: &[Option<SharedDisk>],
        mut options: OpenOptions,
        runtime: Runtime,
    ) -> anyhow::Result<Array> {
        let Self { level, chunk_bytes, placement, .. } = *self;
        let geometry = Geometry { level, members: disks.len(), chunk_bytes, placement };
        ensure!(
            disks.len() < self.level.min_members()
                || geometry.survives(|role| disks[role.0].is_some()),
            "too many members are missing for {}",
            self.level
        );
        let data_bytes = |disk: &Option<SharedDisk>| {
            disk.as_ref().map_or(0, |disk| disk.info().size_bytes.saturating_sub(self.offset_bytes))
        };
        let sizes: Vec<_> = disks.iter().map(data_bytes).collect();
        // An image that ends early shortens the volume only if the others cannot make up for it.
        let is_covered = |&size: &u64| {
            disks.len() < self.level.min_members() || geometry.survives(|it| sizes[it.0] >= size)
        };
        let largest = sizes.iter().copied().filter(is_covered).max().filter(|&size| size > 0);
        let largest = largest.with_context(|| {
            format!("the members end before the offset of {}", text::bytes(self.offset_bytes))
        })?;
        let data = self.offset_bytes..self.offset_bytes + self.member_bytes.unwrap_or(largest);
        let window = |disk: &SharedDisk| Window::new(disk, data.clone()).shared();
        let disks = disks.iter().map(|disk| disk.as_ref().map(window)).collect();
        options.access = Access::ReadOnly;
        Ok(Array::bare(geometry, disks, options, runtime)?)
    }
}

impl FromStr for StatedGeometry {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut values = [None; 5];
        for item in text.split(',').map(str::trim).filter(|item| !item.is_empty()) {
            let (key, value) = item.split_once('=').unwrap_or_default();
            let is_key = |known: &&str| key.trim().eq_ignore_ascii_case(known);
            let index = ["level", "chunk", "layout", "offset", "size"].iter().position(is_key);
            let index =
                index.ok_or_else(|| format!("{item:?} has no place here; write {EXAMPLE}"))?;
            if values[index].replace(value.trim()).is_some() {
                return Err(format!("`{key}` is given twice"));
            }
        }
        let [level, chunk, layout, offset, size] = values;
        let lacks = |key| format!("the {key} is missing; write it as in {EXAMPLE}");
        let level = level.ok_or_else(|| lacks("level"))?.parse().map_err(|it| format!("{it}"))?;
        let sectors = |key: &str, text: &str| match parse::size_or_zero(text) {
            Ok(bytes) if bytes.is_multiple_of(SECTOR_BYTES) => Ok(bytes),
            Ok(bytes) => Err(format!("{key}: {bytes} bytes are not whole sectors; add K or M")),
            Err(error) => Err(format!("{key}: {error}")),
        };
        let chunk_bytes = match chunk {
            None if level == Level::Raid1 => MIRROR_CHUNK_BYTES,
            _ => sectors("chunk", chunk.ok_or_else(|| lacks("chunk"))?)?,
        };
        if level != Level::Raid1 && chunk_bytes < 4096 {
            return Err("a chunk has at least 4K; a number with no unit counts bytes".to_owned());
        }
        let placement = match (level, layout) {
            (_, None) | (Level::Raid10, Some(NEAR_2)) => Placement::default(),
            (Level::Raid5 | Level::Raid6, Some(name)) => {
                name.parse().map_err(|error| format!("{error}"))?
            }
            (Level::Raid10, _) => return Err(format!("RAID 10 can be stated only as {NEAR_2}")),
            _ => return Err(format!("{level} has no layout; leave it out")),
        };
        let offset_bytes = sectors("offset", offset.unwrap_or("0"))?;
        let member_bytes = size.map(|size| sectors("size", size)).transpose()?;
        Ok(Self { level, chunk_bytes, placement, offset_bytes, member_bytes })
    }
}

impl fmt::Display for StatedGeometry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "level={}", u8::from(self.level))?;
        if self.level != Level::Raid1 {
            write!(f, ",chunk={}", size_argument(self.chunk_bytes))?;
        }
        if let Some(layout) = self.layout_name() {
            write!(f, ",layout={layout}")?;
        }
        write!(f, ",offset={}", size_argument(self.offset_bytes))?;
        self.member_bytes.map_or(Ok(()), |bytes| write!(f, ",size={}", size_argument(bytes)))
    }
}

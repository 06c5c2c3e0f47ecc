//! An array's shape as a person states it, for members whose superblocks are gone.

use std::fmt;
use std::str::FromStr;

use anyhow::{Context, ensure};
use raidcore::array::{Access, OpenOptions};
use raidcore::layout::{Geometry, Layout, Level, Placement, Variant};
use raidcore::{Array, Runtime, SECTOR_BYTES};

use super::{SharedDisk, Window};
use crate::text::{self, parse, size_argument};

const EXAMPLE: &str = "level=5,chunk=512K,layout=left-symmetric,offset=2M";
/// In a mirror, it only sets how reads are shared out.
const MIRROR_CHUNK_BYTES: u64 = 512 << 10;
const NEAR_2: &str = "n2";

/// Such as `level=5,chunk=512K,layout=left-symmetric,offset=2M`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StatedGeometry {
    pub(crate) level: Level,
    pub(crate) chunk_bytes: u64,
    placement: Placement,
    variant: Option<Variant>,
    /// Where the data starts on each member.
    pub(crate) offset_bytes: u64,
    /// How much data each member has, if not all that follows the offset.
    member_bytes: Option<u64>,
}

impl StatedGeometry {
    pub(crate) fn new(geometry: &Geometry, offset_bytes: u64) -> Self {
        let &Geometry { level, chunk_bytes, placement, .. } = geometry;
        Self { level, chunk_bytes, placement, variant: None, offset_bytes, member_bytes: None }
    }

    pub(crate) fn layout_name(&self) -> Option<String> {
        match (self.level, self.variant) {
            (_, Some(Variant::LINEAR)) => None,
            (_, Some(variant)) => Some(variant.to_string()),
            (Level::Raid5 | Level::Raid6, _) => Some(self.placement.to_string()),
            (Level::Raid10, _) => Some(NEAR_2.to_owned()),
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
        let Self { level, chunk_bytes, placement, offset_bytes, .. } = *self;
        let geometry = Geometry { level, members: disks.len(), chunk_bytes, placement };
        // This says what is wrong with the number of members, or with the chunk.
        Layout::new(geometry, chunk_bytes)?;
        let data_bytes = |disk: &SharedDisk| disk.info().size_bytes.saturating_sub(offset_bytes);
        let sizes: Vec<_> = disks.iter().map(|disk| disk.as_ref().map(data_bytes)).collect();
        let common_bytes = self.common_bytes(&geometry, &sizes)?;
        let window = |disk: &SharedDisk| {
            let own =
                if self.variant == Some(Variant::LINEAR) { data_bytes(disk) } else { common_bytes };
            Window::new(disk, offset_bytes..offset_bytes + self.member_bytes.unwrap_or(own))
                .shared()
        };
        let disks = disks.iter().map(|disk| disk.as_ref().map(window)).collect();
        options.access = Access::ReadOnly;
        Ok(match self.variant {
            Some(variant) => Array::bare_variant(geometry, variant, disks, options, runtime)?,
            None => Array::bare(geometry, disks, options, runtime)?,
        })
    }

    /// An image that ends early shortens the volume only if the others cannot make up for it.
    fn common_bytes(&self, geometry: &Geometry, sizes: &[Option<u64>]) -> anyhow::Result<u64> {
        let is_covered = |&size: &u64| match (self.level, self.variant) {
            // `geometry` knows only of near copies.
            (Level::Raid10, Some(_)) => sizes.iter().flatten().all(|&other| other >= size),
            _ => geometry.survives(|role| sizes[role.0] >= Some(size)),
        };
        let largest = sizes.iter().flatten().copied().filter(is_covered).max();
        let largest = largest.with_context(|| format!("{} lacks too many members", self.level))?;
        ensure!(largest > 0, "the members end before {}", text::bytes(self.offset_bytes));
        Ok(largest)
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
        let (level, variant) = match level.ok_or_else(|| lacks("level"))? {
            "linear" => (Level::Raid0, Some(Variant::LINEAR)),
            level => (level.parse().map_err(|error| format!("{error}"))?, None),
        };
        let sectors = |key: &str, text: &str| match parse::size_or_zero(text) {
            Ok(bytes) if bytes.is_multiple_of(SECTOR_BYTES) => Ok(bytes),
            Ok(bytes) => Err(format!("{key}: {bytes} bytes are not whole sectors; add K or M")),
            Err(error) => Err(format!("{key}: {error}")),
        };
        let chunk_bytes = match chunk.map(|chunk| sectors("chunk", chunk)).transpose()? {
            None if level == Level::Raid1 => MIRROR_CHUNK_BYTES,
            None | Some(SECTOR_BYTES) if variant.is_some() => SECTOR_BYTES,
            None => return Err(lacks("chunk")),
            Some(..4096) => return Err("a chunk has at least 4K; add K or M to it".to_owned()),
            Some(bytes) => bytes,
        };
        let (placement, variant) = match (level, layout.map(|name| (name, name.parse()))) {
            (_, None) | (Level::Raid10, Some((NEAR_2, _))) => (Placement::default(), variant),
            (Level::Raid5 | Level::Raid6, Some((_, Ok(placement)))) => (placement, None),
            (Level::Raid5 | Level::Raid6 | Level::Raid10, Some((name, _))) => {
                let variant = name.parse().ok().filter(|&variant| variant != Variant::LINEAR);
                let unknown = || format!("{level} has no layout {name:?}; use mdadm's name for it");
                (Placement::default(), Some(variant.ok_or_else(unknown)?))
            }
            _ => return Err("this level has no layout; leave it out".to_owned()),
        };
        let offset_bytes = sectors("offset", offset.unwrap_or("0"))?;
        let member_bytes = size.map(|size| sectors("size", size)).transpose()?;
        Ok(Self { level, chunk_bytes, placement, variant, offset_bytes, member_bytes })
    }
}

impl fmt::Display for StatedGeometry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.variant {
            Some(Variant::LINEAR) => write!(f, "level=linear")?,
            _ => write!(f, "level={}", u8::from(self.level))?,
        }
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

//! Putting a destroyed superblock back from the copy in our area.

use super::label::at;
use crate::SECTOR_BYTES;
use crate::format::area::{self, Header};
use crate::format::bitmap::{self, Bitmap};
use crate::format::superblock::{V1_2_SECTOR, feature};
use crate::layout::Layout;
use crate::overlay::Change;
use crate::stripe::bitmap_covered_bytes;

/// The writes that do it, each to be durable before the next, or why there are none.
///
/// Nothing on this disk tells whether Linux has run the array since the copy was made, nor what
/// else was destroyed. So the superblock goes back with a seal that says so, and a stale bitmap.
pub(crate) fn restoration(header: Header) -> Result<Vec<Change>, String> {
    let mut superblock = header.superblock;
    let mut writes = Vec::new();
    if superblock.has(feature::BITMAP) && superblock.bitmap_offset == bitmap::OFFSET_SECTORS {
        let member_bytes = superblock.used_sectors.saturating_mul(SECTOR_BYTES);
        let layout = Layout::of(superblock.shape()?, member_bytes);
        let covered_bytes = bitmap_covered_bytes(&layout.map_err(|error| error.to_string())?);
        let region_bytes = bitmap::our_region_bytes(covered_bytes).min(1 << 31);
        let mut bitmap =
            Bitmap::new(superblock.array_uuid, superblock.events, covered_bytes, region_bytes);
        bitmap.header.is_stale = true;
        let offset = (V1_2_SECTOR + bitmap::OFFSET_SECTORS as u64) * SECTOR_BYTES;
        writes.push(at(offset, bitmap.encode(&(0..SECTOR_BYTES))));
    }
    superblock.seal(area::restored_epoch(header.area.epoch));
    writes.push(at(V1_2_SECTOR * SECTOR_BYTES, superblock.encode()));
    Ok(writes)
}

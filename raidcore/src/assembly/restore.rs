//! Putting a destroyed superblock back from the copy in our area.

use bytes::Bytes;

use super::enrol::region_bytes;
use super::probe::Candidate;
use crate::SECTOR_BYTES;
use crate::array::{IoError, OpenError};
use crate::disk::Durability;
use crate::format::area;
use crate::format::bitmap::{self, Bitmap};
use crate::format::superblock::{V1_2_SECTOR, feature};
use crate::layout::Layout;
use crate::stripe::bitmap_covered_bytes;

/// Returns whether the disk needed it.
///
/// Nothing tells whether Linux has written to the array since the copy was made. So the superblock
/// goes back unsealed, which voids the journal and the checksums, and with a stale bitmap.
pub(crate) async fn restore_superblock(disk: &Candidate) -> Result<bool, OpenError> {
    if disk.probe().await.is_ok() {
        return Ok(false);
    }
    let refuse = |reason: String| OpenError::Unsupported { path: disk.name().to_owned(), reason };
    let headers = disk.headers().await;
    for header in &headers {
        if let Err(area::DecodeError::Newer { version, is_intact: true, .. }) = header {
            return Err(refuse(super::open::newer_area(*version)));
        }
    }
    if let Ok(Some(found)) = disk.contents().await
        && !found.contains("damaged superblock")
    {
        return Err(refuse(format!("it now holds {found}, which a superblock would damage")));
    }
    let newest = headers.into_iter().flatten().max_by_key(|header| header.generation);
    let copy = newest.map(|header| header.superblock).filter(|copy| copy.own_sector == V1_2_SECTOR);
    let mut superblock =
        copy.ok_or_else(|| refuse("it has no copy of a superblock to restore".to_owned()))?;
    superblock.unseal();

    let mut writes = Vec::new();
    if superblock.has(feature::BITMAP) && superblock.bitmap_offset == bitmap::OFFSET_SECTORS {
        let member_bytes = superblock.used_sectors.saturating_mul(SECTOR_BYTES);
        let layout = Layout::new(superblock.geometry().map_err(refuse)?, member_bytes);
        let covered_bytes =
            bitmap_covered_bytes(&layout.map_err(|error| refuse(error.to_string()))?);
        let region_bytes = region_bytes(covered_bytes).min(1 << 31);
        let mut bitmap =
            Bitmap::new(superblock.array_uuid, superblock.events, covered_bytes, region_bytes);
        bitmap.header.is_stale = true;
        writes
            .push((V1_2_SECTOR + bitmap::OFFSET_SECTORS as u64, bitmap.encode(&(0..SECTOR_BYTES))));
    }
    writes.push((V1_2_SECTOR, superblock.encode()));
    for (sector, bytes) in writes {
        let write =
            disk.disk.write(sector * SECTOR_BYTES, Bytes::from(bytes).into(), Durability::Stable);
        disk.wait(write).await.map_err(|_| IoError::Failed)?;
    }
    Ok(true)
}

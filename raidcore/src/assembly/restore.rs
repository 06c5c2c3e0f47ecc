//! Putting a destroyed superblock back from the copy in our area.

use super::probe::Candidate;
use crate::disk::Durability;
use crate::error::{IoError, OpenError};
use crate::format::area;
use crate::format::superblock::V1_2_SECTOR;
use crate::metadata::restoration;

/// Returns whether the disk needed it.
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
    let header = newest.filter(|header| header.superblock.own_sector == V1_2_SECTOR);
    let header =
        header.ok_or_else(|| refuse("it has no copy of a superblock to restore".to_owned()))?;
    for change in restoration(header).map_err(refuse)? {
        let write = disk.disk.write(change.offset, change.into_payload(), Durability::Stable);
        disk.wait(write).await.map_err(|_| IoError::Failed)?;
    }
    Ok(true)
}

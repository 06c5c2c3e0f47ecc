//! Reading the write-intent bitmap from the members that have one.

use super::probe::Candidate;
use crate::SECTOR_BYTES;
use crate::error::OpenError;
use crate::format::bitmap::{Bitmap, Header, stored_bytes};
use crate::format::space::bitmap_room_bytes;
use crate::format::superblock::{Superblock, feature};

const LOCKLESS_VERSION: u32 = 6;

/// The union of the members' bitmaps, with every bit set if none is up to date. `None` if the
/// array has no usable bitmap. The freshest member comes first.
pub(super) async fn load_bitmap(
    members: &[(&Candidate, &Superblock)],
    covered_bytes: u64,
) -> Result<Option<Bitmap>, OpenError> {
    let Some((_, array)) = members.first().filter(|(_, array)| array.has(feature::BITMAP)) else {
        return Ok(None);
    };
    let room = |(disk, superblock): &(&Candidate, &Superblock)| {
        bitmap_room_bytes(superblock, disk.size_bytes())
    };
    let room_bytes = members.iter().map(room).min().unwrap_or(0);
    let (mut fresh, mut stale): (Option<Bitmap>, _) = (None, None);
    let mut refusal = None;
    for (disk, superblock) in members.iter().filter(|_| room_bytes >= SECTOR_BYTES) {
        let mut bitmap = match read_one(disk, superblock, covered_bytes, room_bytes).await {
            Ok(Some(bitmap)) => bitmap,
            outcome => {
                refusal = refusal.or(outcome.err());
                continue;
            }
        };
        if bitmap.header.is_stale || bitmap.header.events < superblock.events {
            (bitmap.header.is_stale, bitmap.header.events_cleared) = (false, array.events);
            stale = Some(Bitmap { bits: bitmap.bits.filled(), ..bitmap });
        } else if let Some(all) = &mut fresh {
            all.header.events_cleared = all.header.events_cleared.max(bitmap.header.events_cleared);
            // Region sizes differ only after an interrupted grow, which clears every bit first.
            if all.bits.region_bytes == bitmap.bits.region_bytes {
                all.bits.merge(&bitmap.bits);
            }
        } else {
            fresh = Some(bitmap);
        }
    }
    // The header has no checksum, so an odd version on some members only is rot.
    fresh.or(stale).map(Ok).or(refusal.map(Err)).transpose()
}

async fn read_one(
    disk: &Candidate,
    superblock: &Superblock,
    covered_bytes: u64,
    room_bytes: u64,
) -> Result<Option<Bitmap>, OpenError> {
    let start = superblock.offset_of(superblock.bitmap_offset).unwrap_or(0);
    let sector = disk.read(start..start + SECTOR_BYTES).await.unwrap_or_default();
    let Some(header) = Header::decode(&sector).filter(|h| h.array_uuid == superblock.array_uuid)
    else {
        return Ok(None);
    };
    if !header.is_supported() {
        let advice = match header.version {
            LOCKLESS_VERSION => {
                "it is lockless, and the redundancy of regions that were never written means \
                 nothing. In Linux, remove it with `mdadm --grow --bitmap=none`, and then let \
                 `mdadm --action=repair` run to its end"
            }
            _ => "remove it with `mdadm --grow --bitmap=none` first",
        };
        let reason = format!("its bitmap has version {}; {advice}", header.version);
        return Err(OpenError::Unsupported { path: disk.name().to_owned(), reason });
    }
    let len = stored_bytes(covered_bytes.div_ceil(header.region_bytes.into()));
    if len > room_bytes {
        return Ok(None);
    }
    let stored = disk.read(start..start + len).await;
    Ok(stored.ok().map(|stored| Bitmap::decode(header, &stored, covered_bytes)))
}

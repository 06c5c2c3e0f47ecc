//! Reading the write-intent bitmap from the members that have one.

use super::probe::Candidate;
use crate::SECTOR_BYTES;
use crate::format::bitmap::{Bitmap, Bits, Header, stored_bytes};
use crate::format::lockless_bitmap;
use crate::format::space::bitmap_room_bytes;
use crate::format::superblock::{Superblock, Version, feature};
use crate::ranges::relative;

/// The union of the members' bitmaps, with every bit set if none is up to date. `None` if the
/// array has no usable bitmap. The freshest member comes first.
///
/// Of a kind that we cannot keep, the bits mark wherever redundancy may be wrong even after a clean
/// stop.
pub(super) async fn load_bitmap(
    members: &[(&Candidate, &Superblock)],
    covered_bytes: u64,
) -> Option<Bitmap> {
    let (_, array) = members.first().filter(|(_, array)| array.has(feature::BITMAP))?;
    let room = |(disk, superblock): &(&Candidate, &Superblock)| {
        bitmap_room_bytes(superblock, disk.size_bytes())
    };
    let room_bytes = members.iter().map(room).min().unwrap_or(0);
    let (mut fresh, mut stale, mut foreign): (Option<Bitmap>, _, Option<Bitmap>) =
        Default::default();
    for (disk, superblock) in members.iter().filter(|_| room_bytes >= SECTOR_BYTES) {
        let Some(mut bitmap) = read_one(disk, superblock, covered_bytes, room_bytes).await else {
            continue;
        };
        let is_stale = bitmap.header.is_stale || bitmap.header.events < superblock.events;
        if is_stale {
            (bitmap.header.is_stale, bitmap.header.events_cleared) = (false, array.events);
            bitmap.bits = bitmap.bits.filled();
        }
        let kind = match () {
            () if !bitmap.header.is_supported() => &mut foreign,
            () if is_stale => &mut stale,
            () => &mut fresh,
        };
        if let Some(all) = kind {
            all.header.events_cleared = all.header.events_cleared.max(bitmap.header.events_cleared);
            // Region sizes differ only after an interrupted grow, which clears every bit first.
            if all.bits.region_bytes == bitmap.bits.region_bytes {
                all.bits.merge(&bitmap.bits);
            }
        } else {
            *kind = Some(bitmap);
        }
    }
    // The header has no checksum, so an odd version on some members only is rot.
    fresh.or(stale).or(foreign)
}

/// Why an array with this bitmap can only be read.
pub(super) fn read_only_reason(bitmap: &Bitmap) -> Option<&'static str> {
    (!bitmap.header.is_supported()).then_some(
        "it has a lockless bitmap or a later kind, which only Linux md can keep (if you remove that, \
         let `mdadm --action=repair` run to its end, since unwritten regions have no valid parity)",
    )
}

async fn read_one(
    disk: &Candidate,
    superblock: &Superblock,
    covered_bytes: u64,
    room_bytes: u64,
) -> Option<Bitmap> {
    let start = superblock.offset_of(superblock.bitmap_offset).unwrap_or(0);
    let read = async |len: u64| {
        let len = Some(len.next_multiple_of(SECTOR_BYTES)).filter(|&len| len <= room_bytes)?;
        disk.read(start..start + len).await.ok()
    };
    let header = Header::decode(&read(SECTOR_BYTES).await?)?;
    if !belongs_to(&header, superblock) {
        return None;
    } else if header.is_supported() {
        let len = stored_bytes(covered_bytes.div_ceil(header.region_bytes.into()));
        return Some(Bitmap::decode(header, &read(len).await?, covered_bytes));
    }
    let mut bits = Bits::everything();
    if let Some((region_bytes, place)) = lockless_bitmap::plan(&header, covered_bytes)
        && let Some(stored) = read(place.end).await
    {
        bits = lockless_bitmap::decode(&stored[relative(&place, 0)], region_bytes, covered_bytes);
    }
    Some(Bitmap { header, bits })
}

fn belongs_to(header: &Header, superblock: &Superblock) -> bool {
    let mut uuid = superblock.array_uuid.into_bytes();
    match superblock.version {
        Version::V1 => {}
        // The bits may be in that machine's order too.
        Version::V0_90 { is_big_endian: true } => return false,
        Version::V0_90 { .. } => uuid.chunks_mut(4).for_each(<[u8]>::reverse),
    }
    header.array_uuid.into_bytes() == uuid
}

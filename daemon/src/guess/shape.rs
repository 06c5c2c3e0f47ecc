//! The shapes that are tried.

use raidcore::ArrayOffset;
use raidcore::layout::{Geometry, Layout, Level, Location, Placement};

const CHUNK_POWERS: std::ops::RangeInclusive<u32> = 12..=22;
const MIRROR_CHUNK_BYTES: u64 = 512 << 10;

/// Every layout that `disks` members of `member_bytes` may be all or enough of.
pub(crate) fn all(disks: usize, member_bytes: u64) -> Vec<Layout> {
    let mut shapes = vec![Geometry::new(Level::Raid1, disks, MIRROR_CHUNK_BYTES)];
    // With fewer roles than these, a level is a mirror.
    for (level, fewest_roles, most_missing, placements) in [
        (Level::Raid0, 2, 0, &[Placement::default()][..]),
        (Level::Raid4, 3, 1, &[Placement::default()]),
        (Level::Raid5, 3, 1, &Placement::ALL),
        (Level::Raid6, 4, 2, &Placement::ALL),
        (Level::Raid10, 3, 1, &[Placement::default()]),
    ] {
        for members in disks.max(fewest_roles)..=disks + most_missing {
            for chunk_bytes in CHUNK_POWERS.map(|power| 1 << power) {
                let shape = |&placement| Geometry { level, members, chunk_bytes, placement };
                shapes.extend(placements.iter().map(shape));
            }
        }
    }
    shapes.into_iter().filter_map(|shape| Layout::new(shape, member_bytes).ok()).collect()
}

/// The places of a byte of the volume: one, or one for each copy.
pub(crate) fn copies(layout: &Layout, address: u64) -> impl Iterator<Item = Location> {
    let piece = layout.pieces(ArrayOffset(address), 1).next().expect("a byte is in a chunk");
    let count = if layout.geometry().level.has_parity() { 1 } else { layout.units() };
    (piece.unit..piece.unit + count).map(move |unit| {
        let mut place = layout.locate(piece.stripe, unit);
        place.offset.0 += piece.rows.start;
        place
    })
}

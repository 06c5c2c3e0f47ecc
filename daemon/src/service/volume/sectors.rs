//! Whether an array's partition table was written for another size of sector than it is served with.
//!
//! The members are read as they lie. A read through the array would heal and count what it meets.

use std::sync::Arc;

use bytes::Bytes;
use raidcore::array::MemberState;
use raidcore::{Array, ArrayOffset, Disk};

use crate::health::{Kind, Notice};

const SECTOR_BYTES: u64 = 512;
const CANDIDATES: [u64; 2] = [512, 4096];
const MBR_ENTRIES_AT: usize = 446;
/// What partitions start with: ext, XFS, LUKS, LVM, NTFS, Btrfs.
const SIGNATURES: [(u64, &[u8]); 6] = [
    (1080, b"\x53\xef"),
    (0, b"XFSB"),
    (0, b"LUKS\xba\xbe"),
    (512, b"LABELONE"),
    (3, b"NTFS    "),
    (65_600, b"_BHRfS_M"),
];

pub(crate) async fn check(
    array: &Array,
    disks: &[Arc<dyn Disk>],
    served: Option<u64>,
) -> Option<Notice> {
    let sector = async |offset| read_sector(array, disks, offset).await;
    let served = served.unwrap_or(SECTOR_BYTES);
    let mbr = sector(0).await.filter(|mbr| mbr.ends_with(b"\x55\xaa"))?;
    let entries = mbr[MBR_ENTRIES_AT..].chunks_exact(16).filter(|entry| entry[4] != 0);
    let starts = entries.map(|entry| u32::from_le_bytes([8, 9, 10, 11].map(|at| entry[at])));
    let starts: Vec<u64> = starts.map(u64::from).collect();

    let fits = async |sector_bytes: u64| {
        let in_partitions = starts.iter().flat_map(|start| {
            SIGNATURES.map(|(at, signature)| (start * sector_bytes + at, signature))
        });
        let marks: Vec<_> =
            [(sector_bytes, &b"EFI PART"[..])].into_iter().chain(in_partitions).collect();
        for (at, mark) in marks {
            let within = (at % SECTOR_BYTES) as usize;
            if sector(at - within as u64).await.is_some_and(|it| it[within..].starts_with(mark)) {
                return true;
            }
        }
        false
    };
    for needed in CANDIDATES.into_iter().filter(|&needed| needed != served) {
        if fits(needed).await && !fits(served).await {
            let text = format!(
                "the partition table was written for sectors of {needed} bytes; to see the \
                 partitions, serve the array with --sector-size {needed}"
            );
            return Some(Notice::new(Kind::SectorSize, text));
        }
    }
    None
}

/// `None` also if only redundancy could tell.
async fn read_sector(array: &Array, disks: &[Arc<dyn Disk>], offset: u64) -> Option<Bytes> {
    let (layout, status) = (array.layout(), array.status());
    let mut pieces = layout.pieces(ArrayOffset(offset), SECTOR_BYTES);
    let piece =
        pieces.next().filter(|_| offset < layout.size_bytes() && status.reshape.is_none())?;
    let copies =
        if status.level.has_parity() { piece.unit..piece.unit + 1 } else { 0..layout.units() };
    let (disk, at) = copies.map(|unit| layout.locate(piece.stripe, unit)).find_map(|place| {
        let mut active = status.members.iter().filter(|it| it.state == MemberState::Active);
        let member = active.find(|member| member.role == Some(place.role))?;
        let disk = disks.iter().find(|disk| Some(&disk.info().name) == member.path.as_ref())?;
        Some((disk, member.data_offset_bytes? + place.offset.0 + piece.rows.start))
    })?;
    disk.read(at, SECTOR_BYTES as usize).await.ok()
}

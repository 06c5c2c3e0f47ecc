//! What the fuzz targets and the property tests run on arbitrary bytes. Each panics on a fault.

use std::sync::Arc;

use bytes::Bytes;
use emudisk::store::MemoryDisk;
use futures_util::FutureExt;
use raidcore::SECTOR_BYTES;
use raidcore::array::Access;
use raidcore::disk::Durability;

use super::overlay::{Log, Subject};
use super::{RescueMap, SharedDisk, ShortImages, StatedGeometry, members_in, partitions, peek};

const DISK_BYTES: u64 = 1 << 20;

/// Takes `input` for the partition entries of an MBR and the sectors that follow it.
pub fn partition_table(input: &[u8]) {
    let mut image = [&[0; 446], input].concat();
    image.resize(DISK_BYTES as usize, 0);
    image[510..512].copy_from_slice(&[0x55, 0xaa]);
    // With the right signature and sum, a GPT header's fields are believed.
    image[512..520].copy_from_slice(b"EFI PART");
    image[524..532].copy_from_slice(&92u64.to_le_bytes());
    let sum = crc32fast::hash(&image[512..604]);
    image[528..532].copy_from_slice(&sum.to_le_bytes());
    let disk: SharedDisk = Arc::new(MemoryDisk::new("disk", DISK_BYTES));
    let check = async {
        disk.write(0, Bytes::from(image).into(), Durability::Cached).await.unwrap();
        let found = partitions(&disk).await;
        assert!(found.len() <= 256 && found.is_sorted_by(|a, b| a.number < b.number));
        for partition in found.iter().map(|partition| partition.open(&disk)) {
            let last = partition.info().size_bytes.checked_sub(SECTOR_BYTES);
            assert_eq!(peek(&partition, last.unwrap_or(0), 512).await.is_some(), last.is_some());
        }
        drop(members_in(&disk, ShortImages::Extend).await);
    };
    check.now_or_never().expect("memory never waits");
}

/// Takes `input` for a map file, and for a geometry.
pub fn map_and_geometry(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    if let Ok(map) = RescueMap::parse(&text) {
        let gaps = map.gaps(DISK_BYTES);
        assert!(gaps.is_sorted_by(|a, b| a.end < b.start));
        assert!(gaps.iter().all(|gap| (gap.start | gap.end).is_multiple_of(SECTOR_BYTES)));
    }
    if let Ok(geometry) = text.parse::<StatedGeometry>() {
        let again: StatedGeometry = geometry.to_string().parse().unwrap();
        assert_eq!(again.to_string(), geometry.to_string());
    }
}

/// Takes `input` for damage to an overlay: where it begins, in two bytes, and what lies there.
pub fn overlay(input: &[u8]) {
    let Some((place, damage)) = input.split_first_chunk() else { return };
    let file = tempfile::NamedTempFile::new().unwrap();
    let subject = Subject { size_bytes: DISK_BYTES, identity: 1, head: Some(2) };
    let open = || Log::open(file.path(), subject, Access::ReadWrite);
    let log = open().unwrap();
    log.write(4096, &[7; 1024]).and(log.zero(0..4608)).and(log.flush()).unwrap();
    let expected = log.pieces(0..DISK_BYTES);
    drop(log);
    let place = u64::from(u16::from_le_bytes(*place)) % 2048;
    std::os::unix::fs::FileExt::write_all_at(file.as_file(), damage, place).unwrap();
    // It is refused, or it holds what was written.
    if let Ok(log) = open() {
        assert_eq!(log.pieces(0..DISK_BYTES), expected);
        let mut data = [0; 1024];
        log.read(536, &mut data).unwrap();
        assert_eq!(data, [7; 1024]);
    }
}

use super::*;
use crate::layout::{Geometry, Level};

/// A superblock whose checksums mdadm has confirmed.
fn vector(entries: usize) -> Superblock {
    let mut superblock = Superblock {
        array_uuid: Uuid::from_bytes(std::array::from_fn(|i| i as u8)),
        created: 1_700_000_000,
        updated: 1_700_000_000,
        used_sectors: 110_592,
        data_sectors: 110_592,
        data_sector: 16_384,
        own_sector: V1_2_SECTOR,
        number: 1,
        device_uuid: Uuid::from_bytes(std::array::from_fn(|i| 16 + i as u8)),
        events: 7,
        resync_sector: CLEAN,
        roles: (0..3).chain(std::iter::repeat(SPARE)).take(entries).collect(),
        ..Superblock::default()
    };
    superblock.name[..9].copy_from_slice(b"host:test");
    superblock.set_geometry(&Geometry::new(Level::Raid5, 3, 64 << 10));
    superblock
}

#[test]
fn encodes_with_mdadms_checksum_and_decodes_again() {
    for (entries, checksum) in [(128, 0xe430_2ea2_u32), (3, 0xe431_2e24)] {
        let bytes = vector(entries).encode();
        assert_eq!(bytes[CHECKSUM_AT], checksum.to_le_bytes());
        assert_eq!(Superblock::decode(&bytes), Ok(vector(entries)));
    }
}

#[test]
fn a_tombstone_is_faulty_to_md_and_keeps_its_role_and_seal_for_us() {
    let mut superblock = vector(TABLE_ENTRIES);
    superblock.seal(1);
    superblock.is_retired = true;
    let bytes = superblock.encode();
    assert_eq!(bytes[FIXED_BYTES + 2..][..2], FAULTY.to_le_bytes());
    assert_eq!(Superblock::decode(&bytes).as_ref(), Ok(&superblock));
    assert!(superblock.is_sealed(1));
}

#[test]
fn an_update_by_linux_or_another_epoch_breaks_the_seal() {
    let mut superblock = vector(TABLE_ENTRIES);
    superblock.seal(1);
    assert!(superblock.is_sealed(1) && !superblock.is_sealed(2));
    superblock.updated = 1_700_000_000;
    assert!(!superblock.is_sealed(1));
}

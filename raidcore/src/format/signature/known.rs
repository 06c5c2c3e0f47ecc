//! The signatures. They cover every type that util-linux 2.38's `blkid` knows.

use super::{Mark, Signature};

const SECTOR: i64 = 512;
const KIB: i64 = 1 << 10;
const MIB: i64 = 1 << 20;

const MD_MAGIC: &[&[u8]] = &[b"\xfc\x4e\x2b\xa9", b"\xa9\x2b\x4e\xfc"];

/// The last ten bytes of the first page, for each size of page.
const SWAP_OFFSETS: &[i64] = &[0xff6, 0x1ff6, 0x3ff6, 0x7ff6, 0xfff6];

/// Containers come before what they may contain, and long marks before short ones.
#[rustfmt::skip]
pub(super) const KNOWN: &[Signature] = &[
    // RAID
    magic("a member of an md array with 0.90 metadata", &[-64 * KIB], MD_MAGIC).with_end_rounded_to(64 << 10),
    magic("a member of an md array", &[0, 4 * KIB, -8 * KIB], MD_MAGIC).with_end_rounded_to(4 << 10),
    magic("a member of an Intel firmware RAID", &[-2 * SECTOR, -8 * KIB], &[b"Intel Raid ISM Cfg Sig. "]),
    magic("a member of a DDF firmware RAID", &[-SECTOR, -4 * KIB, -257 * SECTOR], &[b"\xde\x11\xde\x11", b"\x11\xde\x11\xde"]),
    magic("a member of an LSI firmware RAID", &[-SECTOR], &[b"$XIDE$"]),
    magic("a member of an NVIDIA firmware RAID", &[-2 * SECTOR], &[b"NVIDIA"]),
    magic("a member of an Adaptec firmware RAID", &[-SECTOR], &[b"\x37\xfc\x4d\x1e"]),
    magic("a member of a HighPoint firmware RAID", &[9 * SECTOR + 32, -11 * SECTOR], &[b"\xf0\x16\x78\x5a", b"\xf3\x16\x78\x5a", b"\xfd\x16\x78\x5a"]),
    magic("a member of a Silicon Image firmware RAID", &[-SECTOR + 0x60], &[b"\0\0\0\x2f"]),
    magic("a member of a VIA firmware RAID", &[-SECTOR], &[b"\x55\xaa\0", b"\x55\xaa\x01", b"\x55\xaa\x02"]),
    magic("a member of a Promise firmware RAID", &[
        -16 * SECTOR, -63 * SECTOR, -255 * SECTOR, -256 * SECTOR, -399 * SECTOR, -591 * SECTOR, -675 * SECTOR,
        -735 * SECTOR, -911 * SECTOR, -951 * SECTOR, -974 * SECTOR, -991 * SECTOR, -3087 * SECTOR,
    ], &[b"Promise Technology, Inc."]),

    // Encryption, volumes and caches
    magic("a LUKS encrypted volume", &[0], &[b"LUKS\xba\xbe"]),
    magic("a LUKS encrypted volume", &[16 * KIB, 32 * KIB, 64 * KIB, 128 * KIB, 256 * KIB, 512 * KIB, MIB, 2 * MIB, 4 * MIB], &[b"SKUL\xba\xbe"]),
    magic("a BitLocker encrypted volume", &[3], &[b"-FVE-FS-"]),
    magic("an LVM physical volume", &[0, SECTOR, 2 * SECTOR, 3 * SECTOR], &[b"LABELONE"]),
    magic("an LVM1 physical volume", &[0], &[b"HM\x01\0", b"HM\x02\0"]),
    magic("a device-mapper snapshot", &[0], &[b"SnAp"]),
    magic("a dm-verity hash device", &[0], &[b"verity\0\0"]),
    magic("a dm-integrity device", &[0], &[b"integrt\0"]),
    magic("a VDO volume", &[0], &[b"dmvdo001"]),
    magic("a Stratis pool member", &[SECTOR + 4, 9 * SECTOR + 4], &[b"!Stra0tis"]),
    magic("a bcache or bcachefs device", &[0x1018], &[b"\xc6\x85\x73\xf6"]),
    magic("a Ceph BlueStore device", &[0], &[b"bluestore block"]),
    magic("a DRBD device", &[-4 * KIB + 60], &[b"\x83\x74\x02\x6b", b"\x83\x74\x02\x6c", b"\x83\x74\x02\x6d"]),
    magic("DRBD's control volume or log", &[0], &[b"$DRBDmgr=q", b"DRBDdlh*"]),
    magic("an Oracle ASM disk", &[32], &[b"ORCLDISK"]),
    magic("an mpool device", &[0], &[b"mpoolDev"]),
    magic("a UBI volume", &[0], &[b"UBI#"]),
    magic("a VMFS volume", &[MIB], &[b"\x0d\xd0\x01\xc0"]),
    magic("a qcow2 image", &[0], &[b"QFI\xfb"]),
    magic("a VHDX or VMDK image", &[0], &[b"vhdxfile", b"KDMV"]),
    magic("a ZFS pool member", &[0x3fd8], &[b"\x11\x7a\x0c\xb1\x7a\xda\x10\x02"]),
    structure("a ZFS pool member", &[128 * KIB], 128 << 10, has_zfs_uberblock),
    structure("a ZFS pool member", &[384 * KIB, -384 * KIB, -128 * KIB], 128 << 10, has_zfs_uberblock)
        .with_end_rounded_to(256 << 10).on_disks_from(64 << 20),

    // File systems
    magic("swap space", SWAP_OFFSETS, &[b"SWAPSPACE2", b"SWAP-SPACE"]),
    magic("a hibernated system", SWAP_OFFSETS, &[b"S1SUSPEND", b"S2SUSPEND", b"ULSUSPEND", b"LINHIB0001"]),
    magic("a hibernated system", &[0], &[b"\xed\xc3\x02\xe9\x98\x56\xe5\x0c"]),
    magic("an XFS file system", &[0], &[b"XFSB", b"EXFS"]),
    magic("a Btrfs file system", &[64 * KIB + 0x40, 0x40], &[b"_BHRfS_M"]),
    magic("an F2FS file system", &[KIB], &[b"\x10\x20\xf5\xf2"]),
    magic("an EROFS file system", &[KIB], &[b"\xe2\xe1\xf5\xe0"]),
    magic("an APFS container", &[32], &[b"NXSB"]),
    magic("a SquashFS file system", &[0], &[b"hsqs", b"sqsh"]),
    magic("an ISO 9660 file system", &[32 * KIB + 1], &[b"CD001"]),
    magic("a High Sierra file system", &[32 * KIB + 9], &[b"CDROM"]),
    magic("a UDF file system", &[32 * KIB + 1], &[b"BEA01", b"BOOT2", b"CDW02", b"NSR02", b"NSR03", b"TEA01"]),
    magic("an NTFS file system", &[3], &[b"NTFS    "]),
    magic("a ReFS file system", &[0], &[b"\0\0\0ReFS\0"]),
    magic("an exFAT file system", &[3], &[b"EXFAT   "]),
    magic("a JFS file system", &[32 * KIB], &[b"JFS1"]),
    magic("an HPFS file system", &[8 * KIB], &[b"\x49\xe8\x95\xf9"]),
    magic("a FAT file system", &[0x36, 0x52], &[b"FAT1", b"FAT32", b"FAT     ", b"MSDOS", b"MSWIN"]),
    magic("a ReiserFS file system", &[8 * KIB + 20, 8 * KIB + 0x34, 64 * KIB, 64 * KIB + 0x34], &[b"ReIsEr"]),
    magic("a GFS or GFS2 file system", &[64 * KIB], &[b"\x01\x16\x19\x70"]),
    magic("an OCFS or OCFS2 file system", &[KIB, 2 * KIB, 4 * KIB, 8 * KIB], &[b"OCFSV2", b"OracleCFS"]),
    magic("a VMFS file system", &[2 * MIB], &[b"\x5e\xf1\xab\x2f"]),
    magic("a VxFS file system", &[KIB, 8 * KIB], &[b"\xf5\xfc\x01\xa5", b"\xa5\x01\xfc\xf5"]),
    magic("a NetWare NSS pool", &[4 * KIB], &[b"SPB5"]),
    magic("a BeFS file system", &[32, SECTOR + 32], &[b"BFS1", b"1SFB"]),
    magic("a UnixWare boot file system", &[0], &[b"\xce\xfa\xad\x1b"]),
    magic("a cramfs file system", &[0, SECTOR], &[b"\x45\x3d\xcd\x28", b"\x28\xcd\x3d\x45"]),
    magic("a romfs file system", &[0], &[b"-rom1fs-"]),
    magic("a UBIFS file system", &[0], &[b"\x31\x18\x10\x06"]),
    magic("a zonefs file system", &[0], &[b"SFOZ"]),
    magic("a System V file system", &[1016, 9 * KIB + 1016, 15 * KIB + 1016, 18 * KIB + 1016], &[b"\x20\x7e\x18\xfd", b"\xfd\x18\x7e\x20"]),
    magic("a Xenix file system", &[2 * KIB - 8, 2 * KIB], &[b"\x2b\x55\x44", b"\x44\x55\x2b"]),
    structure("a UFS file system", &[1372, 8 * KIB + 1372, 64 * KIB + 1372, 256 * KIB + 1372], 4, is_ufs_magic),
    structure("an XFS log", &[0], 256 << 10, has_xfs_log_record),
    magic("an ext2, ext3 or ext4 file system", &[KIB + 0x38], &[b"\x53\xef"]),
    magic("an HFS+ file system", &[KIB], &[b"H+", b"HX"]),
    structure("an HFS file system", &[KIB], 128, is_hfs),
    structure("a NILFS2 file system", &[KIB, -4 * KIB], 10, is_nilfs),
    structure("a Minix file system", &[KIB], 26, is_minix),

    // Partition tables
    magic("a GPT partition table", &[SECTOR, 4 * KIB], &[b"EFI PART"]),
    magic("a backup GPT partition table", &[-SECTOR, -4 * KIB], &[b"EFI PART"]),
    magic("a DOS partition table or boot sector", &[510], &[b"\x55\xaa"]),
    magic("a BSD disk label", &[64, 128, SECTOR], &[b"\x57\x45\x56\x82"]),
    magic("a Solaris disk label", &[SECTOR + 12], &[b"\xee\xde\x0d\x60"]),
    magic("an SGI disk label", &[0], &[b"\x0b\xe5\xa9\x41"]),
    magic("an AIX disk label", &[0], &[b"\xc9\xc2\xd4\xc1"]),
    // The format has the first of these places, and `blkid` looks at the second.
    magic("a UnixWare disk label", &[29 * SECTOR + 4, 29_174], &[b"\x0d\x60\xe5\xca"]),
    magic("an Ultrix disk label", &[16 * KIB - 72], &[b"\x57\x29\x03\0", b"\0\x03\x29\x57"]),
    magic("a Sun disk label", &[508], &[b"\xda\xbe"]),
    magic("an Apple partition map", &[0], &[b"ER"]),
    structure("an Atari partition table", &[0x1c2], 52, is_atari),
    magic("a member of a JMicron firmware RAID", &[-SECTOR], &[b"JM"]),
];

const fn magic(
    name: &'static str,
    offsets: &'static [i64],
    magics: &'static [&'static [u8]],
) -> Signature {
    Signature::new(name, offsets, Mark::Magic(magics))
}

const fn structure(
    name: &'static str,
    offsets: &'static [i64],
    len: usize,
    test: fn(&[u8]) -> bool,
) -> Signature {
    Signature::new(name, offsets, Mark::Structure { len, test })
}

fn big_endian(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}

/// Any slot of a label's ring may be the only one in use.
fn has_zfs_uberblock(ring: &[u8]) -> bool {
    const MAGIC: u64 = 0x00ba_b10c;
    ring.chunks(1024)
        .any(|slot| slot[..8] == MAGIC.to_le_bytes() || slot[..8] == MAGIC.to_be_bytes())
}

/// The log is a ring, so a record can begin in any sector.
fn has_xfs_log_record(log: &[u8]) -> bool {
    log.chunks(512).any(|sector| big_endian(sector, 0) == 0xfeed_babe && big_endian(sector, 8) <= 3)
}

fn is_ufs_magic(bytes: &[u8]) -> bool {
    const MAGICS: [u32; 6] =
        [0x0001_1954, 0x1954_0119, 0x0019_5612, 0x0009_5014, 0x0061_2195, 0x0523_1994];
    let found = big_endian(bytes, 0);
    MAGICS.contains(&found) || MAGICS.contains(&found.swap_bytes())
}

/// It may be only the wrapper around an HFS+ volume.
fn is_hfs(header: &[u8]) -> bool {
    let (block_bytes, embedded) = (big_endian(header, 20), &header[124..126]);
    header.starts_with(b"BD") && (block_bytes.is_multiple_of(512) || embedded[0] == b'H')
}

fn is_nilfs(superblock: &[u8]) -> bool {
    let own_bytes = u16::from_le_bytes([superblock[8], superblock[9]]);
    superblock[6..8] == *b"44" && own_bytes <= 1024
}

/// Versions 1 and 2, then 3, in either byte order. A zone is always one block.
fn is_minix(superblock: &[u8]) -> bool {
    let has = |at: usize, magics: &[u16]| {
        let found = u16::from_le_bytes([superblock[at], superblock[at + 1]]);
        magics.contains(&found) || magics.contains(&found.swap_bytes())
    };
    has(16, &[0x137f, 0x138f, 0x2468, 0x2478]) && has(10, &[0])
        || has(24, &[0x4d5a]) && has(12, &[0])
}

/// It has no magic: only the disk's size, and four entries of which one must make sense.
fn is_atari(table: &[u8]) -> bool {
    let disk_sectors = big_endian(table, 0);
    let is_partition = |entry: &[u8]| {
        let (start, sectors) = (big_endian(entry, 4), big_endian(entry, 8));
        let fits = start.checked_add(sectors).is_some_and(|end| end <= disk_sectors);
        let is_named = entry[1..4].iter().all(u8::is_ascii_alphanumeric);
        // Only "in use" and "bootable" are defined. Noise would otherwise pass far too often.
        entry[0] & 0x7f == 1 && is_named && start > 0 && sectors > 0 && fits
    };
    table[4..].chunks(12).any(is_partition)
}

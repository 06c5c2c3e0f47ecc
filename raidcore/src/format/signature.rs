//! Recognising what else a disk may hold, so that it is not destroyed by mistake.

use super::superblock;

/// How much of each end of a disk can hold a signature.
pub(crate) const END_BYTES: u64 = 256 << 10;

/// The more specific come first: many things end their first sector like a DOS partition table.
const AT_START: &[(usize, &[u8], &str)] = &[
    (0, b"LUKS\xba\xbe", "a LUKS encrypted volume"),
    (0x4000, b"SKUL\xba\xbe", "a LUKS encrypted volume"),
    (0, b"XFSB", "an XFS file system"),
    (0x438, b"\x53\xef\x01\x00", "an ext2, ext3 or ext4 file system"),
    (0x438, b"\x53\xef\x00\x00", "an ext2, ext3 or ext4 file system"),
    (0x438, b"\x53\xef\x02\x00", "an ext2, ext3 or ext4 file system"),
    (0x438, b"\x53\xef\x03\x00", "an ext2, ext3 or ext4 file system"),
    (0x1_0040, b"_BHRfS_M", "a Btrfs file system"),
    (0x400, b"\x10\x20\xf5\xf2", "an F2FS file system"),
    (0x400, b"\xe2\xe1\xf5\xe0", "an EROFS file system"),
    (0x400, b"H+\x00\x04", "an HFS+ file system"),
    (0x20, b"NXSB", "an APFS container"),
    (0, b"hsqs", "a SquashFS file system"),
    (0x2_0000, b"\x0c\xb1\xba\x00\x00\x00\x00\x00", "a ZFS pool member"),
    (0x3fd8, b"\x11\x7a\x0c\xb1\x7a\xda\x10\x02", "a ZFS pool member"),
    (0x1018, b"\xc6\x85\x73\xf6", "a bcache or bcachefs device"),
    (0x8001, b"CD001", "an ISO 9660 file system"),
    (0x8001, b"BEA01", "a UDF file system"),
    (3, b"NTFS    ", "an NTFS file system"),
    (3, b"EXFAT   ", "an exFAT file system"),
    (3, b"-FVE-FS-", "a BitLocker encrypted volume"),
    (0x36, b"FAT1", "a FAT file system"),
    (0x52, b"FAT32", "a FAT file system"),
    (0xff6, b"SWAPSPACE2", "swap space"),
    (0x200, b"LABELONE", "an LVM physical volume"),
    (0, b"bluestore block", "a Ceph BlueStore device"),
    (0, b"QFI\xfb", "a qcow2 image"),
    (0x200, b"EFI PART", "a GPT partition table"),
    (0x1000, b"EFI PART", "a GPT partition table"),
    (0x1fe, b"\x55\xaa", "a DOS partition table or boot sector"),
];

/// Names what a disk of `disk_bytes` holds, from its first and last [`END_BYTES`].
pub(crate) fn recognise(head: &[u8], tail: &[u8], disk_bytes: u64) -> Option<&'static str> {
    let holds =
        |bytes: &[u8], at: usize, magic: &[u8]| bytes.get(at..at + magic.len()) == Some(magic);
    let before_end = |distance: u64, magic: &[u8]| {
        tail.len().checked_sub(distance as usize).is_some_and(|at| holds(tail, at, magic))
    };
    if before_end((64 << 10) + disk_bytes % (64 << 10), &superblock::MAGIC.to_le_bytes()) {
        return Some("a member of an md array with 0.90 metadata");
    }
    let at_start = AT_START.iter().find(|(at, magic, _)| holds(head, *at, magic));
    let has_backup_gpt = before_end(512, b"EFI PART") || before_end(4096, b"EFI PART");
    at_start.map(|(_, _, name)| *name).or(has_backup_gpt.then_some("a backup GPT partition table"))
}

//! Nothing that `blkid` would name is overwritten without `--force`.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::net::UnixStream;

use super::{assert_mentions, beside, overwrite, shell, state};
use crate::harness::*;

const K: i64 = 1 << 10;
const M: i64 = 1 << 20;

/// What `blkid` calls it, the size of the disk in MiB, and a command that puts it on `$disk`.
const MADE_BY_TOOLS: &[(&str, u64, &str)] = &[
    ("ext2", 32, "mkfs.ext2 $disk"),
    ("ext3", 32, "mkfs.ext3 $disk"),
    ("ext4", 32, "mkfs.ext4 $disk"),
    ("ext4dev", 32, "mkfs.ext4 -E test_fs $disk"),
    ("jbd", 32, "mke2fs -O journal_dev -b 4096 $disk"),
    ("xfs", 300, "mkfs.xfs $disk"),
    ("xfs_external_log", 64, "truncate -s 300M fs; mkfs.xfs -l logdev=$disk,size=64m fs; rm fs"),
    ("btrfs", 128, "mkfs.btrfs $disk"),
    ("f2fs", 64, "mkfs.f2fs $disk"),
    ("jfs", 32, "mkfs.jfs -q $disk"),
    ("reiserfs", 40, "mkfs.reiserfs -ffq $disk"),
    ("nilfs2", 144, "mkfs.nilfs2 $disk"),
    ("udf", 32, "mkudffs $disk"),
    ("vfat", 32, "mkfs.fat $disk"),
    ("vfat", 64, "mkfs.fat -F 32 $disk"),
    ("exfat", 32, "mkfs.exfat $disk"),
    ("minix", 32, "mkfs.minix -1 $disk"),
    ("minix", 32, "mkfs.minix -2 $disk"),
    ("minix", 32, "mkfs.minix -3 $disk"),
    ("bfs", 32, "mkfs.bfs $disk"),
    ("cramfs", 32, "mkdir -p tree; mkfs.cramfs -N big tree $disk; truncate -s 32M $disk"),
    ("squashfs", 32, "mkdir -p tree; mksquashfs tree $disk -noappend; truncate -s 32M $disk"),
    ("swap", 32, "mkswap $disk"),
    ("swap", 32, "mkswap --pagesize 65536 $disk"),
    (
        "crypto_LUKS",
        32,
        "echo key | cryptsetup luksFormat --pbkdf pbkdf2 --pbkdf-force-iterations 1000 $disk",
    ),
    ("DM_verity_hash", 32, "truncate -s 1M data; veritysetup format data $disk"),
    ("linux_raid_member", 32, "raidd create --level 1 --member-size 32M $disk other; rm other"),
    ("dos", 32, "printf 'label: dos\\n,\\n' | sfdisk --no-tell-kernel $disk"),
    ("gpt", 32, "printf 'label: gpt\\n,\\n' | sfdisk --no-tell-kernel $disk"),
    ("sun", 32, "echo label: sun | sfdisk --no-tell-kernel $disk"),
    ("sgi", 32, "echo label: sgi | sfdisk --no-tell-kernel $disk"),
];

type Patches = &'static [(i64, &'static [u8])];

const UBERBLOCK: &[u8] = b"\x0c\xb1\xba\0\0\0\0\0";

/// The least that `blkid` accepts, on a disk of 64 MiB. A negative offset counts from the end.
#[rustfmt::skip]
const MADE_BY_HAND: &[(&str, Patches)] = &[
    ("isw_raid_member", &[(-1024, b"Intel Raid ISM Cfg Sig. 1.2.02")]),
    ("ddf_raid_member", &[(-512, b"\xde\x11\xde\x11")]),
    ("ddf_raid_member", &[(-257 * 512, b"\x11\xde\x11\xde")]),
    ("lsi_mega_raid_member", &[(-512, b"$XIDE$")]),
    ("via_raid_member", &[(-512, b"\x55\xaa"), (-512 + 50, b"\xff")]),
    ("silicon_medley_raid_member", &[(-512 + 0x63, b"\x2f"), (-512 + 0x13f, b"\xd1")]),
    ("nvidia_raid_member", &[(-1024, b"NVIDIA  ")]),
    ("promise_fasttrack_raid_member", &[(-63 * 512, b"Promise Technology, Inc.")]),
    ("promise_fasttrack_raid_member", &[(-3087 * 512, b"Promise Technology, Inc.")]),
    ("hpt45x_raid_member", &[(-11 * 512, b"\xf3\x16\x78\x5a")]),
    ("hpt37x_raid_member", &[(4640, b"\xf0\x16\x78\x5a")]),
    ("adaptec_raid_member", &[(-512, b"\x37\xfc\x4d\x1e"), (-256, b"DPTM")]),
    ("jmicron_raid_member", &[(-512, b"JM")]),
    ("linux_raid_member", &[(-64 * K, b"\xa9\x2b\x4e\xfc")]),
    ("drbd", &[(-4 * K + 60, b"\x83\x74\x02\x6d")]),
    ("drbdproxy_datalog", &[(0, b"DRBDdlh*")]),
    ("ceph_bluestore", &[(0, b"bluestore block device")]),
    ("crypto_LUKS", &[(4 * M, b"SKUL\xba\xbe\0\x02")]),
    ("LVM1_member", &[(0, b"HM\x01\0")]),
    ("DM_snapshot_cow", &[(0, b"SnAp")]),
    ("DM_integrity", &[(0, b"integrt\0\x01")]),
    ("VMFS_volume_member", &[(M, b"\x0d\xd0\x01\xc0")]),
    ("VMFS", &[(2 * M, b"\x5e\xf1\xab\x2f")]),
    ("ubi", &[(0, b"UBI#")]),
    ("ubifs", &[(0, b"\x31\x18\x10\x06")]),
    ("vdo", &[(0, b"dmvdo001")]),
    ("swsuspend", &[(0xff6, b"S1SUSPEND")]),
    ("zfs_member", &[(-384 * K, UBERBLOCK), (-383 * K, UBERBLOCK), (-382 * K, UBERBLOCK), (-381 * K, UBERBLOCK)]),
    ("reiser4", &[(64 * K, b"ReIsEr4")]),
    ("hfs", &[(K, b"BD"), (K + 22, b"\x02")]),
    ("ufs", &[(256 * K + 1372, b"\x19\x01\x54\x19")]),
    ("sysv", &[(18 * K + 1016, b"\x20\x7e\x18\xfd")]),
    ("xenix", &[(2 * K, b"\x2b\x55\x44")]),
    ("ReFS", &[(3, b"ReFS")]),
    ("romfs", &[(0, b"-rom1fs-")]),
    ("gfs2", &[(64 * K, b"\x01\x16\x19\x70"), (64 * K + 24, b"\0\0\x07\x09\0\0\x07\x6c")]),
    ("ocfs", &[(8 * K, b"OracleCFS")]),
    ("ocfs2", &[(8 * K, b"OCFSV2")]),
    ("oracleasm", &[(32, b"ORCLDISK")]),
    ("vxfs", &[(K, b"\xf5\xfc\x01\xa5")]),
    ("squashfs3", &[(0, b"sqsh")]),
    ("nss", &[(4 * K, b"SPB5")]),
    ("zonefs", &[(0, b"SFOZ")]),
    ("erofs", &[(K, b"\xe2\xe1\xf5\xe0"), (K + 12, b"\x0c")]),
    ("aix", &[(0, b"\xc9\xc2\xd4\xc1")]),
    ("mac", &[(0, b"ER\x02\0"), (512, b"PM")]),
    ("ultrix", &[(16 * K - 72, b"\x57\x29\x03\0\x01")]),
    ("atari", &[(0x1c2, b"\0\x01\0\0\x01LNX\0\0\0\x02\0\0\x10\0")]),
];

/// Every signature that libblkid finds.
fn kinds_on(disk: &str) -> BTreeSet<String> {
    let listed = tool("wipefs", &["--noheadings", "--output=TYPE", disk]).succeeds();
    listed.split_whitespace().map(str::to_owned).collect()
}

/// `disk` is refused and left alone. With `--force`, no trace of what it held remains.
fn assert_guarded(array: &TempArray, kind: &str) {
    let disk = array.member(0);
    let (kinds, before) = (kinds_on(disk), tool("cksum", &[disk]).succeeds());
    assert!(kinds.contains(kind), "libblkid finds {kinds:?}, not {kind}");
    let create = |options: &[&str]| {
        raidd(&["create", "--level=0", "--no-wait"]).args(options).arg(disk).outcome()
    };
    let refusal = create(&[]);
    assert!(refusal.code == 1 && refusal.stderr.contains("--force"), "{kind}: {refusal}");
    assert_eq!(tool("cksum", &[disk]).succeeds(), before, "{kind}");
    create(&["--force"]).expect_code(0);
    assert_eq!(Vec::from_iter(kinds_on(disk)), ["linux_raid_member"], "{kind}");
}

fn patch(disk: &str, patches: Patches) {
    sparse_file(disk.as_ref(), 64 * MIB);
    for (offset, bytes) in patches {
        overwrite(disk, offset.rem_euclid(64 * M) as u64, bytes);
    }
}

#[test]
fn what_the_real_tools_make_is_refused() {
    let array = TempArray::unborn(1);
    for (kind, size_mib, command) in MADE_BY_TOOLS {
        sparse_file(&array.members[0], size_mib * MIB);
        let mut make = shell(&format!("PATH=$PATH:/usr/sbin:/sbin; {command}"));
        make.env("disk", array.member(0)).current_dir(array.path("")).succeeds();
        assert_guarded(&array, kind);
    }
}

#[test]
fn firmware_raid_and_rarer_kinds_are_refused() {
    let array = TempArray::unborn(1);
    for (kind, patches) in MADE_BY_HAND {
        patch(array.member(0), patches);
        assert_guarded(&array, kind);
    }
}

#[test]
fn remote_disks_spares_and_replacements_are_checked_too() {
    let array = TempArray::create(2, &["--level=1"]);
    let (disk, socket) = (beside(&array, "intel.img"), beside(&array, "intel.sock"));
    patch(&disk, MADE_BY_HAND[0].1);
    let before = fs::read(&disk).unwrap();
    let mut server = Process::spawn(&mut tool("nbdkit", &["-f", "-U", &socket, "file", &disk]));
    server.wait_until("its socket", |_| UnixStream::connect(&socket).is_ok());

    for name in [disk.clone(), format!("nbd+unix:///?socket={socket}")] {
        raidd(&["create", "--level=0", &name]).fails_with("Intel firmware RAID");
        let daemon = array.serve(&["--spare", &name]);
        daemon.command(&["add", &name]).fails_with("Intel firmware RAID");
        daemon.command(&["replace", array.member(0), &name]).fails_with("Intel firmware RAID");
        assert_eq!(state(&daemon.status(), &name), "unlisted");
        assert_mentions(&daemon.stop(), "spare not used");
    }
    assert_same_bytes(&fs::read(&disk).unwrap(), &before, "the refused disk");
}

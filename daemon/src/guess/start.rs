//! Where the data starts. In every layout, the volume's first block lies just there on some member.

use super::rows::{PAGE, PAGE_BYTES, Rows};
use super::{ext, xfs};
use crate::images::{Window, little_endian, partitions};

const MIB: u64 = 1 << 20;
const FURTHEST_BASE: u64 = 1 << 56;

#[derive(Clone, Copy)]
pub(crate) struct Start {
    /// On the members.
    pub offset: u64,
    /// Where in the volume a file system may begin.
    pub base: u64,
}

/// mdadm leaves up to 130 MiB: whole MiB today, a few pages once, and less some chunks after a
/// reshape. raidd's checksums take a thousandth of a member.
pub(crate) fn likely_offsets(disk_bytes: u64) -> impl Iterator<Item = u64> {
    let every = |step: u64, from, to| (from..to).step_by(step as usize);
    let pages = every(PAGE, 0, 2 * MIB).chain(every(16 * PAGE, 2 * MIB, 272 * MIB));
    // So that time does not follow size, only disks that are large enough for it are searched far.
    let far = every(MIB, 272 * MIB, (disk_bytes / 512).min(32 << 30));
    every(MIB, 0, 272 * MIB)
        .chain(pages.filter(|offset| !offset.is_multiple_of(MIB)))
        .chain(far)
        .filter(move |offset| offset + PAGE <= disk_bytes)
}

impl Start {
    pub(crate) async fn at(rows: &Rows<'_>, offset: u64) -> Option<Self> {
        let row = rows.read(offset, PAGE_BYTES).await;
        if let Some(base) = row.versions().iter().find_map(|page| base_after(page)) {
            return Some(Self { offset, base });
        }
        for (disk, page) in rows.disks().iter().zip(&row.disks) {
            if page.as_ref().is_some_and(|page| page[510..512] == [0x55, 0xaa]) {
                let volume = Window::new(disk, offset..disk.info().size_bytes).shared();
                let partitions = partitions(&volume).await.into_iter().map(|it| it.bytes);
                let partitions = partitions.filter(|bytes| bytes.start < FURTHEST_BASE);
                if let Some(largest) = partitions.max_by_key(|bytes| bytes.end - bytes.start) {
                    return Some(Self { offset, base: largest.start });
                }
            }
        }
        None
    }
}

/// Where the file system is, if `page` begins a volume.
fn base_after(page: &[u8]) -> Option<u64> {
    let is_other = page.starts_with(b"LUKS\xba\xbe") || page[3..].starts_with(b"NTFS    ");
    if is_other || ext::Superblock::first(page).is_some() || xfs::Superblock::first(page).is_some()
    {
        return Some(0);
    }
    // LVM's first extent, where its first logical volume usually begins.
    let label = page.chunks(512).take(4).find(|sector| sector.starts_with(b"LABELONE"))?;
    let header = label.get(little_endian(label, 20, 4) as usize..)?.get(..48)?;
    Some(little_endian(header, 40, 8)).filter(|&base| base < FURTHEST_BASE)
}

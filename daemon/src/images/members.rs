//! Finding the md members in a disk that may be one, hold some in partitions, or be no raw image.

use std::ops::Range;
use std::time::Duration;

use anyhow::bail;
use raidcore::{Array, SECTOR_BYTES};
use uuid::Uuid;

use super::containers::Container;
use super::{SharedDisk, Window, little_endian, partitions, peek};
use crate::text::{self, quote_path};

/// A disk that takes longer is left to the array, which knows how to go on without it.
const PATIENCE: Duration = Duration::from_secs(5);
const HEAD_BYTES: u64 = 8192;
const MD_MAGIC: u64 = 0xa92b_4efc;
const LARGEST_MEMBER_BYTES: u64 = 1 << 56;

/// What becomes of a member that ends before its superblock says that it does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ShortImages {
    /// The array finds it too small.
    Leave,
    /// It gets its full size, and what it lacks is unreadable. Only for reading.
    Extend,
}

pub(crate) struct Member {
    pub disk: SharedDisk,
    pub array: Uuid,
    /// How much was added to its end.
    pub lacking_bytes: u64,
}

/// `disk` if it is a member, and otherwise those of its partitions that are.
pub(crate) async fn members_in(
    disk: &SharedDisk,
    short: ShortImages,
) -> Result<Vec<Member>, Container> {
    let whole = member(disk.clone(), short).await;
    if whole.is_some() && stated_bytes(&head(disk).await).is_some() {
        return Ok(whole.into_iter().collect());
    } else if whole.is_none() {
        refuse_container(disk).await?;
    }
    let mut members = Vec::new();
    for partition in partitions(disk).await {
        // If the disk is a member, its table is the volume's, unless the superblock is not its own.
        if whole.is_none() || shares_superblock(&partition.bytes, disk.info().size_bytes) {
            members.extend(member(partition.open(disk), short).await);
        }
    }
    Ok(if members.is_empty() { whole.into_iter().collect() } else { members })
}

pub(crate) async fn refuse_container(disk: &SharedDisk) -> Result<(), Container> {
    Container::recognise(&disk.info().name, &head(disk).await).map_or(Ok(()), Err)
}

/// As [`members_in`], but a disk that does not answer has none.
pub(crate) async fn members_within_patience(
    disk: &SharedDisk,
    short: ShortImages,
) -> Result<Vec<Member>, Container> {
    crate::clock::timeout(PATIENCE, members_in(disk, short)).await.unwrap_or(Ok(Vec::new()))
}

/// The member that someone means who names `disk`. If there is none, that is the disk itself.
pub(crate) async fn sole_member(
    disk: SharedDisk,
    short: ShortImages,
) -> anyhow::Result<SharedDisk> {
    match &members_within_patience(&disk, short).await?[..] {
        [] => Ok(disk),
        [Member { disk, lacking_bytes, .. }] => {
            if *lacking_bytes > 0 {
                let (member, lacking) = (&disk.info().name, text::bytes(*lacking_bytes));
                tracing::warn!(?member, "it ends {lacking} early; that part counts as unreadable");
            }
            Ok(disk.clone())
        }
        several => {
            let names: Vec<_> = several.iter().map(|it| quote_path(&it.disk.info().name)).collect();
            bail!(
                "{} has md members in several partitions; name one of {}, as `raidd scan` does",
                disk.info().name,
                names.join(", ")
            )
        }
    }
}

async fn member(disk: SharedDisk, short: ShortImages) -> Option<Member> {
    let array = Array::identify(&disk).await?;
    let size_bytes = disk.info().size_bytes;
    Some(match stated_bytes(&head(&disk).await) {
        Some(stated) if short == ShortImages::Extend && stated > size_bytes => {
            let disk = Window::new(&disk, 0..stated).shared();
            Member { disk, array, lacking_bytes: stated - size_bytes }
        }
        _ => Member { disk, array, lacking_bytes: 0 },
    })
}

/// The start of the disk, or just the place of a 1.2 superblock if the rest cannot be read.
async fn head(disk: &SharedDisk) -> Vec<u8> {
    match peek(disk, 0, disk.info().size_bytes.min(HEAD_BYTES) as usize).await {
        Some(head) => head.into(),
        None => [&[0; 4096], &peek(disk, 4096, 512).await.unwrap_or_default()[..]].concat(),
    }
}

/// Where the data ends, if a superblock of version 1.1 or 1.2 is there to say. The other versions
/// keep theirs at the end, so a short image has lost it.
fn stated_bytes(head: &[u8]) -> Option<u64> {
    [4096, 0].into_iter().find_map(|start| {
        let superblock = head.get(start..start + 256)?;
        let field = |at, len| little_endian(superblock, at, len);
        let is_own = field(0, 4) == MD_MAGIC && field(144, 8) == start as u64 / SECTOR_BYTES;
        let end = field(128, 8).checked_add(field(136, 8))?.checked_mul(SECTOR_BYTES)?;
        (is_own && end <= LARGEST_MEMBER_BYTES).then_some(end)
    })
}

/// A 0.90 superblock does not record its place, which is the last whole 64 KiB. The disk and its
/// last partition can agree on that.
fn shares_superblock(partition: &Range<u64>, disk_bytes: u64) -> bool {
    const UNIT_BYTES: u64 = 64 << 10;
    partition.start.is_multiple_of(UNIT_BYTES)
        && partition.end <= disk_bytes
        && partition.end / UNIT_BYTES == disk_bytes / UNIT_BYTES
}

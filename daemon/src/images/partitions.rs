//! GPT and MBR partition tables. Partitions have the numbers that Linux gives them.

use std::ops::Range;

use raidcore::SECTOR_BYTES;

use super::{SharedDisk, Window, little_endian, peek};

/// `disk.img#2` is the second partition of `disk.img`.
pub(crate) const PARTITION_MARK: char = '#';

/// Linux makes devices for no more.
const MAX_PARTITIONS: usize = 256;
const MAX_GPT_ENTRY_BYTES: u64 = 1 << 20;
const PROTECTIVE: u8 = 0xee;
const EXTENDED: [u8; 3] = [0x05, 0x0f, 0x85];

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Partition {
    pub number: u32,
    /// As the table has it. An image may end before it does.
    pub bytes: Range<u64>,
}

impl Partition {
    /// As much of it as `disk` has.
    pub(crate) fn open(&self, disk: &SharedDisk) -> SharedDisk {
        let end = self.bytes.end.min(disk.info().size_bytes).max(self.bytes.start);
        let name = format!("{}{PARTITION_MARK}{}", disk.info().name, self.number);
        Window::new(disk, self.bytes.start..end).named(name).shared()
    }
}

/// The partitions of `disk`. With no table that can be read, it has none.
pub(crate) async fn partitions(disk: &SharedDisk) -> Vec<Partition> {
    let entries = mbr_entries(disk, 0).await.unwrap_or_default();
    // A disk that was given an MBR may still end with the backup of an older GPT.
    if !entries.is_empty() && entries.iter().all(|entry| entry.kind != PROTECTIVE) {
        return mbr(disk, &entries).await;
    }
    for sector_bytes in [SECTOR_BYTES, 4096] {
        let last_sector = (disk.info().size_bytes / sector_bytes).saturating_sub(1);
        for header_sector in [1, last_sector] {
            if let Some(partitions) = gpt(disk, sector_bytes, header_sector).await {
                return partitions;
            }
        }
    }
    Vec::new()
}

struct MbrEntry {
    slot: u32,
    kind: u8,
    start: u64,
    len: u64,
}

impl MbrEntry {
    fn is_extended(&self) -> bool {
        EXTENDED.contains(&self.kind)
    }

    fn partition(&self, number: u32, base: u64) -> Partition {
        Partition { number, bytes: base + self.start..base + self.start + self.len }
    }
}

async fn mbr_entries(disk: &SharedDisk, offset: u64) -> Option<Vec<MbrEntry>> {
    let sector = peek(disk, offset, SECTOR_BYTES as usize).await?;
    let slots = sector[446..510].chunks(16);
    // A file system's boot sector ends alike, but has code where the boot flags would be.
    let is_table = sector[510..] == [0x55, 0xaa] && slots.clone().all(|slot| slot[0] & 0x7f == 0);
    let entry = |(slot, bytes): (u32, &[u8])| MbrEntry {
        slot,
        kind: bytes[4],
        start: little_endian(bytes, 8, 4) * SECTOR_BYTES,
        len: little_endian(bytes, 12, 4) * SECTOR_BYTES,
    };
    is_table.then(|| (1..).zip(slots).map(entry).filter(|it| it.start > 0 && it.len > 0).collect())
}

async fn mbr(disk: &SharedDisk, entries: &[MbrEntry]) -> Vec<Partition> {
    let primaries = entries.iter().filter(|entry| !entry.is_extended());
    let mut partitions: Vec<_> = primaries.map(|entry| entry.partition(entry.slot, 0)).collect();
    let Some(extended) = entries.iter().find(|entry| entry.is_extended()) else {
        return partitions;
    };
    // Each link of the chain describes one logical partition, and points to the next link.
    let (mut links, mut number) = (vec![extended.start], 5);
    while links.len() + 4 <= MAX_PARTITIONS {
        let link = links[links.len() - 1];
        let entries = mbr_entries(disk, link).await.unwrap_or_default();
        if let Some(logical) = entries.iter().find(|entry| !entry.is_extended()) {
            partitions.push(logical.partition(number, link));
            number += 1;
        }
        let next = entries.iter().find(|entry| entry.is_extended());
        match next.map(|next| extended.start + next.start) {
            Some(next) if !links.contains(&next) => links.push(next),
            _ => break,
        }
    }
    partitions
}

async fn gpt(disk: &SharedDisk, sector_bytes: u64, header_sector: u64) -> Option<Vec<Partition>> {
    let header = peek(disk, header_sector * sector_bytes, sector_bytes as usize).await?;
    let field = |at, len| little_endian(&header, at, len);
    let is_summed_at = |at, bytes: &[u8]| field(at, 4) == u64::from(crc32fast::hash(bytes));
    let summed = [&header[..16], &[0; 4], header.get(20..field(12, 4) as usize)?].concat();
    let (entry_bytes, table_bytes) = (field(84, 4) as usize, field(80, 4) * field(84, 4));
    let is_sound = header.starts_with(b"EFI PART")
        && is_summed_at(16, &summed)
        && field(24, 8) == header_sector
        && entry_bytes >= 128
        && table_bytes <= MAX_GPT_ENTRY_BYTES;
    let start = field(72, 8).checked_mul(sector_bytes).filter(|_| is_sound)?;
    let table = peek(disk, start, table_bytes.next_multiple_of(sector_bytes) as usize).await?;
    let table = &table[..table_bytes as usize];
    let partition = |(number, entry): (u32, &[u8])| {
        let start = little_endian(entry, 32, 8).checked_mul(sector_bytes)?;
        let end = little_endian(entry, 40, 8).checked_add(1)?.checked_mul(sector_bytes)?;
        (entry[..16] != [0; 16] && start < end).then_some(Partition { number, bytes: start..end })
    };
    let entries = (1..).zip(table.chunks(entry_bytes)).take(MAX_PARTITIONS);
    is_summed_at(88, table).then(|| entries.filter_map(partition).collect())
}

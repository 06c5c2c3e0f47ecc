//! Arrays whose metadata has been edited and given right checksums again, so that the edits get
//! past the first check. Opening one may fail, but must not panic, hang or stray off a disk.
//!
//! The fuzzers in `fuzz/` use this file too. An input is a byte that picks the array, a byte of
//! flags, and edits: a mask of disks, a place, two bytes of offset, a length and the new bytes.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Buf;
use emudisk::store::MemoryDisk;
use emudisk::virtual_time::Simulation;
use raidcore::array::{Access, Assembly, Consistency, CreateOptions, OpenOptions, ScrubMode};
use raidcore::disk::Durability;
use raidcore::layout::{Geometry, Level};
use raidcore::{Array, ArrayOffset, Disk};

const BLOCK: usize = 4096;
const SUPERBLOCK: u64 = 4096;
const BITMAP: u64 = 8192;
const AREA: u64 = 4 << 20;
const BAD_LOGS: [u64; 2] = [AREA, AREA + 4096];
const HEADERS: [u64; 2] = [AREA + 8192, AREA + 12288];
const JOURNAL: u64 = AREA + (64 << 10);
const READ_ONLY: u8 = 2;

/// The places that an edit can hit, with the number of bytes that matter in each.
type Places = [(&'static [u64], usize)];

/// Edits md's superblock, bitmap and bad block log, and our header.
pub(crate) fn open_with_forged_superblocks(input: &[u8]) {
    let places: &Places =
        &[(&[SUPERBLOCK], 272), (&[BITMAP], 264), (&BAD_LOGS, 32), (&HEADERS, 784)];
    open_forged(input, places);
}

/// Edits a journal record and its blocks.
pub(crate) fn open_with_forged_journal(input: &[u8]) {
    open_forged(input, &[(&[JOURNAL], 128), (&[JOURNAL], 4 * BLOCK)]);
}

/// Edits a 0.90 superblock: its fields, the first descriptors, or the member's own number.
pub(crate) fn open_with_forged_0_90(input: &[u8]) {
    const AT: u64 = 128 << 10;
    let Some((&[kind, flags], mut edits)) = input.split_first_chunk() else { return };
    let media = [0, 1, 2].map(|role| {
        let medium = MemoryDisk::new(format!("disk{role}"), 192 << 10);
        medium.poke(AT, &superblock_0_90(role, false));
        medium.poke(AT + 8, &[90 + kind % 2]);
        // What 0.91 adds: the level stays, a member is added, and a stripe has been moved.
        let reshape = [64, 0, 5, 1, 2, 16 << 10];
        medium.poke(AT + 176, &reshape.map(u32::to_le_bytes).concat());
        medium
    });
    let places: &Places = &[(&[AT], 272), (&[AT + 512], 384), (&[AT + 3968], 4)];
    while apply_edit(&mut edits, &media, places).is_some() {}
    for medium in &media {
        let block = medium.peek(AT, BLOCK);
        let words = block.chunks(4).map(|mut word| word.get_u32_le());
        medium.poke(AT + 152, &sum_0_90(words).to_le_bytes());
    }
    open_as_flagged(media.into(), flags | READ_ONLY);
}

/// A clean RAID 5 of three with 64 KiB on each member, in chunks of 16 KiB.
pub(crate) fn superblock_0_90(role: u32, is_big_endian: bool) -> Vec<u8> {
    let mut words = [0_u32; 1024];
    let events_at = if is_big_endian { 160 } else { 156 };
    let fields = [(0, 0xa92b_4efc), (8, 90), (20, 0x0102_0304), (28, 5), (32, 64), (40, 3)];
    let more = [(132, 1), (events_at, 7), (256, 2), (260, 16 << 10), (3968, role)];
    fields.into_iter().chain(more).for_each(|(at, value)| words[at / 4] = value);
    for number in 0..3 {
        words[128 + 32 * number..][..5].copy_from_slice(&[number as u32, 8, 0, number as u32, 6]);
    }
    words[152 / 4] = sum_0_90(words.into_iter());
    words.map(if is_big_endian { u32::to_be_bytes } else { u32::to_le_bytes }).concat()
}

fn sum_0_90(words: impl Iterator<Item = u32>) -> u32 {
    let others = words.enumerate().filter(|&(index, _)| index != 152 / 4);
    let sum: u64 = others.map(|(_, word)| u64::from(word)).sum();
    (sum + (sum >> 32)) as u32
}

/// Edits the superblocks of a RAID 5 with an md journal device, or the record on that.
pub(crate) fn open_with_forged_md_journal(input: &[u8]) {
    const RING: u64 = 5 << 20;
    let Some((&[_, flags], mut edits)) = input.split_first_chunk() else { return };
    let media = [0, 1, 2, 0].map(|role| CRASHED[RAID5_WITH_BITMAP][role].snapshot());
    for medium in &media {
        medium.poke(SUPERBLOCK + 9, &[2]);
        medium.poke(SUPERBLOCK + 256 + 2 * 3, &0xfffd_u16.to_le_bytes());
    }
    media[3].poke(SUPERBLOCK + 160, &[3]);
    let (header, data, parity) =
        ([0x6433_c509, 0, 1, 72, 9, 0, 0, 0], [0, 8, 8, 0, 0], [1, 8, 0, 0, 0]);
    let record = [&header[..], &data, &parity].concat();
    media[3].poke(RING, &record.into_iter().flat_map(u32::to_le_bytes).collect::<Vec<_>>());
    while apply_edit(&mut edits, &media, &[(&[RING], 72), (&[SUPERBLOCK], 272)]).is_some() {}
    media.iter().for_each(|medium| put_checksums_right(medium, false));
    open_as_flagged(media.into(), flags | READ_ONLY);
}

const RAID5_WITH_BITMAP: usize = 5;

/// Tiny arrays of each kind, stopped uncleanly after a write.
static CRASHED: LazyLock<Vec<Vec<MemoryDisk>>> = LazyLock::new(|| {
    let redundant = [(Level::Raid1, 2), (Level::Raid5, 3), (Level::Raid6, 4), (Level::Raid10, 3)];
    let kept = [Consistency::Journal, Consistency::Bitmap]
        .map(|kept| redundant.map(|shape| (shape, kept)));
    kept.into_iter()
        .flatten()
        .chain([((Level::Raid0, 3), Consistency::None)])
        .map(crashed)
        .collect()
});

fn crashed(((level, members), consistency): ((Level, usize), Consistency)) -> Vec<MemoryDisk> {
    let disk = |role| Arc::new(MemoryDisk::new(format!("disk{role}"), (5 << 20) + (64 << 10)));
    let media: Vec<_> = (0..members).map(disk).collect();
    let disks: Vec<_> = media.iter().map(|medium| medium.clone() as Arc<dyn Disk>).collect();
    let mut options =
        CreateOptions::new(Geometry::new(level, members, 4096), uuid::Uuid::from_u128(1));
    options.consistency = consistency;
    options.journal_bytes = (consistency == Consistency::Journal).then_some(64 << 10);
    let simulation = Simulation::new();
    simulation.block_on(async {
        Array::create(&disks, &options, &simulation.runtime()).await.unwrap();
        let array = Array::open(disks, OpenOptions::default(), simulation.runtime()).await.unwrap();
        array.write(ArrayOffset(512), vec![7; 3 * BLOCK].into(), Durability::Stable).await.unwrap();
    });
    media.iter().map(|medium| medium.snapshot()).collect()
}

fn open_forged(input: &[u8], places: &Places) {
    let Some((&[kind, flags], mut edits)) = input.split_first_chunk() else { return };
    let media: Vec<_> =
        CRASHED[usize::from(kind) % CRASHED.len()].iter().map(MemoryDisk::snapshot).collect();
    while apply_edit(&mut edits, &media, places).is_some() {}
    media.iter().for_each(|medium| put_checksums_right(medium, flags & 1 == 0));
    open_as_flagged(media, flags);
}

fn open_as_flagged(media: Vec<MemoryDisk>, flags: u8) {
    let mut options = OpenOptions::default();
    options.access = if flags & READ_ONLY == 0 { Access::ReadWrite } else { Access::ReadOnly };
    options.assembly = if flags & 4 == 0 { Assembly::Forced } else { Assembly::Safe };
    let absent = usize::from(flags >> 5).checked_sub(4);
    let present = media.into_iter().enumerate().filter(|(role, _)| Some(*role) != absent);
    let disks = present.map(|(_, medium)| Arc::new(medium) as Arc<dyn Disk>).collect();
    let simulation = Simulation::new().with_patience(Duration::from_secs(600));
    simulation.block_on(use_array(disks, options, simulation.runtime()));
}

fn apply_edit(input: &mut &[u8], media: &[MemoryDisk], places: &Places) -> Option<()> {
    let &[mask, place, low, high, len] = input.split_off(..5)?.first_chunk()?;
    let bytes = input.split_off(..usize::from(len % 8) + 1)?;
    let (starts, reach) = places[usize::from(place) % places.len()];
    let offset = (usize::from(u16::from_le_bytes([low, high])) % reach) as u64;
    for (_, medium) in media.iter().enumerate().filter(|(role, _)| mask >> role & 1 == 1) {
        starts.iter().for_each(|start| medium.poke(start + offset, bytes));
    }
    Some(())
}

/// Sets the checksum of the md superblock that `block` starts with, and returns the bytes it uses.
pub(crate) fn sum_superblock(block: &mut [u8]) -> usize {
    let used_bytes = block.len().min(256 + 2 * (&block[220..]).get_u32_le() as usize);
    block[216..220].fill(0);
    let sum: u64 = block[..used_bytes].chunks(4).map(|mut word| word.get_uint_le(word.len())).sum();
    block[216..220].copy_from_slice(&((sum + (sum >> 32)) as u32).to_le_bytes());
    used_bytes
}

/// Without its seal, a superblock looks as if Linux had written it.
fn seal(superblock: &mut [u8], epoch: &[u8]) {
    superblock[197..200].fill(0);
    let stored_bytes = sum_superblock(superblock).next_multiple_of(512);
    let tag = 1 + crc32fast::hash(&[epoch, &superblock[..stored_bytes]].concat()) % 999_999;
    superblock[197..200].copy_from_slice(&tag.to_le_bytes()[..3]);
}

fn put_checksums_right(medium: &MemoryDisk, seals: bool) {
    let edit = |offset: u64, change: &dyn Fn(&mut [u8])| {
        let mut block = medium.peek(offset, BLOCK).to_vec();
        change(&mut block);
        medium.poke(offset, &block);
    };
    let set_crc = |block: &mut [u8]| {
        if block.starts_with(b"raidd") {
            let crc = crc32fast::hash(&block[12..]);
            block[8..12].copy_from_slice(&crc.to_le_bytes());
        }
    };
    edit(JOURNAL, &set_crc);
    for header in HEADERS {
        edit(header, &|block| {
            sum_superblock(&mut block[512..]);
            set_crc(block);
        });
    }
    edit(SUPERBLOCK, &|block| {
        if seals {
            seal(block, &medium.peek(HEADERS[0] + 48, 8));
        }
        sum_superblock(block);
    });
}

async fn use_array(disks: Vec<Arc<dyn Disk>>, options: OpenOptions, runtime: raidcore::Runtime) {
    if let Err(error) = Array::examine(&disks, &runtime).await {
        assert!(!error.to_string().is_empty());
    }
    _ = Array::restore_superblock(&disks[0]).await;
    let Ok(array) = Array::open(disks, options, runtime.clone()).await else { return };
    let size = array.size_bytes();
    for offset in [0, size.saturating_sub(5000)].map(ArrayOffset) {
        _ = array.read(offset, 5000).await;
        _ = array.write(offset, vec![9; 5000].into(), Durability::Stable).await;
    }
    _ = array.allocation(ArrayOffset(0), size).await;
    array.settled().await;
    _ = array.scrub(ScrubMode::Repair).await;
    runtime.sleep(Duration::from_secs(12)).await;
    assert!(!array.status().members.is_empty());
    _ = array.close().await;
}

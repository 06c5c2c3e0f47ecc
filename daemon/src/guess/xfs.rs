//! The landmarks of XFS: allocation group headers, inodes and the ends of files.

use super::landmark::{Format, Landmark};
use crate::images::big_endian;

const REGULAR: u8 = 0x8;
const EXTENT_LIST: u8 = 2;
const LARGE_EXTENT_COUNT: u64 = 1 << 4;
const MAX_HEADERS: u64 = 64;

pub(crate) struct Superblock {
    block_bytes: u64,
    blocks: u64,
    group_blocks: u64,
    /// A block's number is its group's, followed by this many bits.
    group_bits: u32,
    sector_bytes: u64,
    inode_bytes: usize,
}

impl Superblock {
    /// The superblock in `page`, unless it is plainly that of a later group.
    pub(crate) fn first(page: &[u8]) -> Option<Self> {
        let field = |at, len| big_endian(page, at, len);
        let is_later = page[512..].starts_with(b"XAGF") && field(520, 4) != 0;
        let superblock = (page.starts_with(b"XFSB") && !is_later).then(|| Self {
            block_bytes: field(4, 4),
            blocks: field(8, 8),
            group_blocks: field(84, 4),
            group_bits: page[124].into(),
            sector_bytes: field(102, 2),
            inode_bytes: field(104, 2) as usize,
        })?;
        let is_sane = [superblock.block_bytes, superblock.inode_bytes as u64]
            .iter()
            .all(|bytes| bytes.is_power_of_two() && (256..=65536).contains(bytes))
            && superblock.inode_bytes as u64 <= superblock.block_bytes.min(2048)
            && superblock.blocks < 1 << 40
            && superblock.group_blocks > 0
            && superblock.group_bits < 32;
        is_sane.then_some(superblock)
    }

    fn address_of(&self, block: u64) -> Option<u64> {
        let (group, within) = (block >> self.group_bits, block % (1 << self.group_bits));
        let block = group.checked_mul(self.group_blocks)?.checked_add(within)?;
        (block < self.blocks).then(|| block * self.block_bytes)
    }

    /// An inode of version 3 holds its own number, which is its place.
    fn own_place(&self, inode: &[u8]) -> Option<Landmark> {
        let (number, inode_bytes) = (big_endian(inode, 152, 8), self.inode_bytes as u64);
        let per_block = self.block_bytes / inode_bytes;
        let is_first = inode[4] == 3 && number.is_multiple_of(per_block);
        let block = self.address_of(number / per_block).filter(|_| is_first)?;
        Some(Landmark::bytes(block + 152, &inode[152..168]))
    }

    fn file_end(&self, inode: &[u8]) -> Option<Landmark> {
        let field = |at, len| big_endian(inode, at, len);
        let size_bytes =
            (inode[2] >> 4 == REGULAR && inode[5] == EXTENT_LIST).then(|| field(56, 8))?;
        let (core_bytes, extents) = match inode[4] {
            3 if field(120, 8) & LARGE_EXTENT_COUNT != 0 => (176, field(24, 8)),
            3 => (176, field(76, 4)),
            _ => (100, field(76, 4)),
        };
        let last =
            inode[core_bytes..].as_chunks().0.iter().take(extents as usize).find_map(|it| {
                // The top bit says "not written", and so puts the extent beyond every file.
                let extent = u128::from_be_bytes(*it);
                let (first, len) = ((extent >> 73) as u64, extent as u64 % (1 << 21));
                let within =
                    (size_bytes / self.block_bytes).checked_sub(first).filter(|&it| it < len)?;
                self.address_of((extent >> 21) as u64 % (1 << 52) + within)
            })?;
        Landmark::file_end(last, size_bytes, self.block_bytes)
    }
}

impl Format for Superblock {
    fn size_bytes(&self) -> u64 {
        self.blocks * self.block_bytes
    }

    fn inode_bytes(&self) -> usize {
        self.inode_bytes
    }

    fn group_bytes(&self) -> u64 {
        self.group_blocks * self.block_bytes
    }

    fn fixed_landmarks(&self) -> Vec<Landmark> {
        let header = |group: u64| {
            let start = [*b"XAGF", 1u32.to_be_bytes(), (group as u32).to_be_bytes()];
            Landmark::bytes(group * self.group_bytes() + self.sector_bytes, start.as_flattened())
        };
        (0..MAX_HEADERS).map(header).collect()
    }

    fn read_inode(&self, inode: &[u8], landmarks: &mut Vec<Landmark>) -> Option<()> {
        let is_inode = inode[0] == b'I' && inode[1] == b'N' && (1..=3).contains(&inode[4]);
        is_inode.then(|| {
            landmarks.extend(self.file_end(inode).into_iter().chain(self.own_place(inode)))
        })
    }
}

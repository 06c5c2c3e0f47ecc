//! The landmarks of ext2, ext3 and ext4: backup superblocks, directories and the ends of files.

use super::landmark::{Format, Landmark};
use crate::images::little_endian;

const SUPERBLOCK_OFFSET: usize = 1024;
const DIRECTORY: u8 = 0x4;
const REGULAR: u8 = 0x8;
const EXTENT_MAGIC: u64 = 0xf30a;
/// A directory's first entry, after its inode number: 12 bytes long, and named ".".
const DOT_ENTRY: &[u8] = b"\x0c\0\x01\x02.\0\0\0";

pub(crate) struct Superblock {
    block_bytes: u64,
    blocks: u64,
    first_block: u64,
    group_blocks: u64,
    inode_bytes: usize,
    /// How many groups keep their inode tables together.
    flex_groups: u64,
    has_usual_backups: bool,
}

impl Superblock {
    /// The superblock in `page`, if that begins a file system.
    pub(crate) fn first(page: &[u8]) -> Option<Self> {
        let field = |at, len| little_endian(page, SUPERBLOCK_OFFSET + at, len);
        let is_first = field(56, 2) == 0xef53 && field(90, 2) == 0 && field(24, 4) <= 6;
        let block_bytes = is_first.then(|| 1024 << field(24, 4))?;
        let high_blocks = if field(96, 4) & 0x80 == 0 { 0 } else { field(336, 1) };
        let superblock = Self {
            block_bytes,
            blocks: high_blocks << 32 | field(4, 4),
            first_block: field(20, 4),
            group_blocks: field(32, 4),
            inode_bytes: field(88, 2).max(128) as usize,
            flex_groups: 1 << field(372, 1).min(16),
            has_usual_backups: field(92, 4) & 0x200 == 0,
        };
        let is_sane = (1..=8 * block_bytes).contains(&superblock.group_blocks)
            && superblock.first_block <= 1
            && superblock.inode_bytes.is_power_of_two()
            && superblock.inode_bytes <= 4096;
        is_sane.then_some(superblock)
    }

    /// The address of a file's block, if the inode itself has it.
    fn address_of(&self, inode: &[u8], block: u64) -> Option<u64> {
        let field = |at, len| little_endian(inode, at, len);
        if field(40, 2) != EXTENT_MAGIC {
            // Twelve direct pointers have no magic, but the count of sectors must suit the size.
            let blocks = field(4, 4).div_ceil(self.block_bytes);
            let is_direct = blocks <= 12 && field(28, 4) == blocks * self.block_bytes / 512;
            return (is_direct && block < blocks)
                .then(|| field(40 + 4 * block as usize, 4) * self.block_bytes);
        }
        let extents = if field(46, 2) == 0 { field(42, 2).min(4) as usize } else { 0 };
        (52..).step_by(12).take(extents).find_map(|at| {
            // A longer one is allocated but not written.
            let len = Some(field(at + 4, 2)).filter(|&len| len <= 1 << 15)?;
            let within = block.checked_sub(field(at, 4)).filter(|&within| within < len)?;
            ((field(at + 6, 2) << 32 | field(at + 8, 4)) + within).checked_mul(self.block_bytes)
        })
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
        self.flex_groups * self.group_blocks * self.block_bytes
    }

    fn fixed_landmarks(&self) -> Vec<Landmark> {
        let powers = |base: u16| std::iter::successors(Some(1u16), move |it| it.checked_mul(base));
        let backups = [3, 5, 7].into_iter().flat_map(powers).filter(|_| self.has_usual_backups);
        let copy = |group: u16| {
            let block = self.first_block + u64::from(group) * self.group_blocks;
            let start = (block * self.block_bytes).max(SUPERBLOCK_OFFSET as u64);
            let fields = [self.inode_bytes as u16, group].map(u16::to_le_bytes);
            Landmark::bytes(start + 88, fields.as_flattened())
        };
        backups.chain([0]).map(copy).collect()
    }

    fn read_inode(&self, inode: &[u8], landmarks: &mut Vec<Landmark>) -> Option<()> {
        let kind = Some(inode[1] >> 4).filter(|&kind| kind == DIRECTORY || kind == REGULAR)?;
        let field = |at, len| little_endian(inode, at, len);
        let is_live = field(20, 4) == 0 && field(26, 2) > 0;
        let size_bytes = is_live.then(|| field(108, 4) << 32 | field(4, 4))?;
        landmarks.push(if kind == DIRECTORY {
            Landmark::bytes(self.address_of(inode, 0)? + 4, DOT_ENTRY)
        } else {
            let last = self.address_of(inode, size_bytes / self.block_bytes)?;
            Landmark::file_end(last, size_bytes, self.block_bytes)?
        });
        Some(())
    }
}

//! A file that is striped over the disks, block by block.

use std::ops::Range;

use raidcore::ArrayOffset;
use rand::Rng;

use super::Placement;

/// The file system's block, and the array's chunk.
pub(super) const BLOCK_BYTES: u64 = 8192;

pub(super) struct File {
    pub disks: usize,
    pub size_bytes: u64,
    /// For each block, its place among the blocks of its disk.
    slots: Vec<u64>,
}

/// Bytes of one block.
#[derive(Clone)]
pub(super) struct Piece {
    pub block: usize,
    pub bytes: Range<usize>,
}

impl File {
    /// Each disk has `disk_blocks` slots, which must be enough.
    pub(crate) fn place(
        size_bytes: u64,
        (disks, disk_blocks): (usize, u64),
        placement: Placement,
        random: &mut impl Rng,
    ) -> Self {
        let blocks = size_bytes.div_ceil(BLOCK_BYTES) as usize;
        let per_disk = blocks.div_ceil(disks);
        let slots_by_disk: Vec<_> = (0..disks)
            .map(|_| match placement {
                Placement::Contiguous => (0..per_disk).collect(),
                Placement::Random => {
                    rand::seq::index::sample(random, disk_blocks as usize, per_disk).into_vec()
                }
            })
            .collect();
        let slots = (0..blocks).map(|block| slots_by_disk[block % disks][block / disks] as u64);
        Self { disks, size_bytes, slots: slots.collect() }
    }

    pub(crate) fn blocks(&self) -> usize {
        self.slots.len()
    }

    pub(crate) fn disk_of(&self, block: usize) -> usize {
        block % self.disks
    }

    /// Where `block` starts on its disk.
    pub(crate) fn disk_offset(&self, block: usize) -> u64 {
        self.slots[block] * BLOCK_BYTES
    }

    /// Where it starts in a RAID 0 of the disks.
    pub(crate) fn array_offset(&self, block: usize) -> ArrayOffset {
        let chunk = self.slots[block] * self.disks as u64 + self.disk_of(block) as u64;
        ArrayOffset(chunk * BLOCK_BYTES)
    }

    /// The bytes of the file in `block`. Only the last can be short.
    pub(crate) fn block_len(&self, block: usize) -> usize {
        BLOCK_BYTES.min(self.size_bytes - block as u64 * BLOCK_BYTES) as usize
    }
}

/// Cuts a run of the file at its blocks.
pub(super) fn pieces(run: Range<u64>) -> impl Iterator<Item = Piece> {
    (run.start / BLOCK_BYTES..run.end.div_ceil(BLOCK_BYTES)).map(move |block| {
        let base = block * BLOCK_BYTES;
        let within = |byte: u64| (byte.clamp(base, base + BLOCK_BYTES) - base) as usize;
        Piece { block: block as usize, bytes: within(run.start)..within(run.end) }
    })
}

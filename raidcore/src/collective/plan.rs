//! Sharing a list of extents out among the disks, block by block.

use std::collections::HashMap;
use std::ops::Range;

use smallvec::SmallVec;

use super::extent::Fragment;
use super::{Extent, Order};
use crate::layout::{Layout, Location};
use crate::{ArrayOffset, SECTOR_BYTES};

/// A larger chunk is moved in parts, which bounds the buffers.
const BLOCK_BYTES_MAX: u64 = 1 << 20;
/// A larger stripe is not gathered for a full-stripe write.
const STRIPE_BYTES_MAX: u64 = 32 << 20;

/// What a block is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Grain {
    Chunk,
    Stripe,
}

impl Grain {
    /// Pieces of a parity stripe are written together, so that a full one needs no read.
    pub(crate) fn for_writing(layout: &Layout) -> Self {
        let has_parity = layout.geometry().level.has_parity();
        if has_parity && layout.stripe_bytes() <= STRIPE_BYTES_MAX {
            Self::Stripe
        } else {
            Self::Chunk
        }
    }

    /// The block around the array's byte `at`.
    fn block_at(self, layout: &Layout, at: u64) -> Range<u64> {
        let (outer_bytes, part_bytes) = match self {
            Self::Chunk => (layout.geometry().chunk_bytes, BLOCK_BYTES_MAX),
            Self::Stripe => (layout.stripe_bytes(), STRIPE_BYTES_MAX),
        };
        let outer_start = at - at % outer_bytes;
        let start = at - (at - outer_start) % part_bytes;
        start..(start + part_bytes).min(outer_start + outer_bytes)
    }
}

/// What one buffer holds, and one access moves.
pub(super) struct Block<'a> {
    /// From its first wanted byte to its last.
    pub span: Range<u64>,
    /// Those that have bytes in it, in the caller's order.
    extents: SmallVec<[&'a Extent; 1]>,
}

impl Block<'_> {
    pub(crate) fn fragments(&self) -> impl Iterator<Item = Fragment> {
        self.extents.iter().flat_map(|extent| extent.fragments(self.span.clone()))
    }

    /// Where the array's `bytes` are in a buffer that holds the span.
    pub(crate) fn within(&self, bytes: &Range<u64>) -> Range<usize> {
        (bytes.start - self.span.start) as usize..(bytes.end - self.span.start) as usize
    }

    /// The disk that it starts on. The blocks of a mirror are dealt out among the copies.
    fn location(&self, layout: &Layout) -> Location {
        let piece = layout.pieces(ArrayOffset(self.span.start), SECTOR_BYTES).next();
        let piece = piece.expect("a range that is not empty has a piece");
        let geometry = layout.geometry();
        let row = layout.locate(piece.stripe, 0).offset.0 / geometry.chunk_bytes;
        let is_mirror = !geometry.level.has_parity();
        let unit = if is_mirror { row as usize % layout.units() } else { piece.unit };
        let chunk = layout.locate(piece.stripe, unit);
        Location { offset: chunk.offset + piece.rows.start, ..chunk }
    }
}

/// Lists of blocks that can be worked through side by side: one for each disk, and one for the
/// stripes that keep all disks busy by themselves. It takes memory by the block, not the record.
pub(super) fn shares<'a>(
    layout: &Layout,
    extents: &'a [Extent],
    grain: Grain,
    order: Order,
) -> Vec<Vec<Block<'a>>> {
    let members = layout.geometry().members;
    let mut shares: Vec<Vec<Block>> = (0..=members).map(|_| Vec::new()).collect();
    for block in blocks(layout, extents, grain) {
        let is_wide = grain == Grain::Stripe
            && 2 * (block.span.end - block.span.start) > layout.stripe_bytes();
        shares[if is_wide { members } else { block.location(layout).role.0 }].push(block);
    }
    if order == Order::Sorted {
        for share in &mut shares {
            share.sort_by_cached_key(|block| block.location(layout).offset);
        }
    }
    shares
}

/// The blocks that the extents touch, in order of first mention.
fn blocks<'a>(layout: &Layout, extents: &'a [Extent], grain: Grain) -> Vec<Block<'a>> {
    let mut blocks = Vec::new();
    let mut index_by_start = HashMap::new();
    for extent in extents {
        let mut from = 0;
        while let Some(Fragment { bytes: first, .. }) = extent.fragments(from..u64::MAX).next() {
            let bounds = grain.block_at(layout, first.start);
            let last = extent.fragments(first.start..bounds.end).last();
            let span = first.start..last.expect("the first lies in the block").bytes.end;
            let index = *index_by_start.entry(bounds.start).or_insert_with(|| {
                blocks.push(Block { span: span.clone(), extents: SmallVec::new() });
                blocks.len() - 1
            });
            let block = &mut blocks[index];
            block.span = block.span.start.min(span.start)..block.span.end.max(span.end);
            block.extents.push(extent);
            from = bounds.end;
        }
    }
    blocks
}

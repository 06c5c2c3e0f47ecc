//! Moving the blocks of a plan between the array and the caller's buffers.

use std::ops::Range;
use std::sync::OnceLock;

use futures_util::future::join_all;
use parking_lot::Mutex;

use super::plan::{Block, Grain, shares};
use super::{CollectiveError, Extent, Order};
use crate::array::IoError;
use crate::buffer::Buffer;
use crate::double_buffer::double_buffered;
use crate::{Array, ArrayOffset};

impl Array {
    /// Reads every extent into its place in `buffers`. All that is wanted of one chunk is one
    /// access to one disk, however many extents and records want it.
    ///
    /// Extents may overlap in the array. Where they overlap in a buffer, any of them may win.
    pub async fn read_collective(
        &self,
        extents: &[Extent],
        buffers: &mut [impl AsMut<[u8]>],
        order: Order,
    ) -> Result<(), CollectiveError> {
        let buffers: Vec<_> = buffers.iter_mut().map(AsMut::as_mut).collect();
        self.check_extents(extents, buffers.iter().map(|buffer| buffer.len()))?;
        let shares = shares(&self.layout(), extents, Grain::Chunk, order);
        let buffers = Mutex::new(buffers);
        Ok(work_through(shares, |block| self.read_block(block, &buffers)).await?)
    }

    /// Writes every extent from its place in `buffers`. All that goes to one chunk is one access
    /// to one disk, and pieces that fill a stripe become a full-stripe write.
    ///
    /// Where extents overlap, the later one wins. The write is not atomic, and is durable after
    /// the next [`flush`](Self::flush).
    pub async fn write_collective(
        &self,
        extents: &[Extent],
        buffers: &[impl AsRef<[u8]>],
        order: Order,
    ) -> Result<(), CollectiveError> {
        let buffers: Vec<_> = buffers.iter().map(AsRef::as_ref).collect();
        self.check_extents(extents, buffers.iter().map(|buffer| buffer.len()))?;
        let layout = self.layout();
        let shares = shares(&layout, extents, Grain::for_writing(&layout), order);
        Ok(work_through(shares, |block| self.write_block(block, &buffers)).await?)
    }

    fn check_extents(
        &self,
        extents: &[Extent],
        buffer_lens: impl Iterator<Item = usize>,
    ) -> Result<(), CollectiveError> {
        let (array_bytes, buffer_lens) = (self.size_bytes(), Vec::from_iter(buffer_lens));
        let mut numbered = extents.iter().enumerate();
        numbered.try_for_each(|(index, extent)| extent.check(index, array_bytes, &buffer_lens))
    }

    async fn read_block(
        &self,
        block: Block<'_>,
        buffers: &Mutex<Vec<&mut [u8]>>,
    ) -> Result<(), IoError> {
        let len = block.within(&block.span).len();
        let data = self.read(ArrayOffset(block.span.start), len).await?.into_bytes();
        let mut buffers = buffers.lock();
        for fragment in block.fragments() {
            let source = &data[block.within(&fragment.bytes)];
            buffers[fragment.buffer][fragment.in_buffer].copy_from_slice(source);
        }
        Ok(())
    }

    async fn write_block(&self, block: Block<'_>, buffers: &[&[u8]]) -> Result<(), IoError> {
        // The gaps keep the buffer's leftovers, but only the runs between them leave here.
        let mut data = Buffer::scratch(block.within(&block.span).len());
        let mut covered = Vec::new();
        for fragment in block.fragments() {
            let source = &buffers[fragment.buffer][fragment.in_buffer];
            data[block.within(&fragment.bytes)].copy_from_slice(source);
            covered.push(fragment.bytes);
        }
        let (data, runs) = (data.freeze(), coalesce(covered));
        // A gap is read and written back, which is not worth it if it can hold a whole chunk.
        let chunk_bytes = self.layout().geometry().chunk_bytes;
        let near: Vec<_> = runs.chunk_by(|run, next| next.start - run.end < chunk_bytes).collect();
        for runs in near {
            let piece = |run: &Range<u64>| (ArrayOffset(run.start), data.slice(block.within(run)));
            let pieces = runs.iter().map(piece).collect();
            self.write_pieces(pieces).await?;
        }
        Ok(())
    }
}

/// Moves all shares at once, each with two buffers. After an error, no further block is started.
async fn work_through<B, F: Future<Output = Result<(), IoError>>>(
    shares: Vec<Vec<B>>,
    transfer: impl Fn(B) -> F,
) -> Result<(), IoError> {
    let failure = OnceLock::new();
    let work = async |share: Vec<B>| {
        let mut blocks = share.into_iter();
        let steps =
            std::iter::from_fn(|| blocks.next().filter(|_| failure.get().is_none()).map(&transfer));
        if let Err(error) = double_buffered(steps, drop).await {
            failure.get_or_init(|| error);
        }
    };
    let mut workers = Vec::new();
    for share in shares {
        workers.push(work(share));
    }
    join_all(workers).await;
    failure.into_inner().map_or(Ok(()), Err)
}

/// Sorts ranges, and joins those that touch or overlap.
fn coalesce(mut ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
    ranges.sort_by_key(|range| range.start);
    ranges.dedup_by(|next, run| {
        let touches = next.start <= run.end;
        if touches {
            run.end = run.end.max(next.end);
        }
        touches
    });
    ranges
}

//! What a collective call moves, and from or to where.

use std::ops::Range;

use super::CollectiveError;
use crate::ArrayOffset;

/// A position in one of the caller's buffers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    buffer: usize,
    offset: usize,
}

impl Place {
    /// `offset` bytes into the buffer with the index `buffer`.
    pub const fn new(buffer: usize, offset: usize) -> Self {
        Self { buffer, offset }
    }
}

/// Records of one length, evenly spaced in the array and back to back in memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    start: u64,
    record_bytes: u64,
    stride_bytes: u64,
    records: u64,
    place: Place,
}

/// The part of one record that lies in one block.
pub(super) struct Fragment {
    pub bytes: Range<u64>,
    pub buffer: usize,
    pub in_buffer: Range<usize>,
}

impl Extent {
    /// `len` consecutive bytes.
    pub fn plain(start: ArrayOffset, len: usize, place: Place) -> Self {
        Self::strided(start, len, len as u64, 1, place)
    }

    /// `records` records, each starting `stride_bytes` after the start of the last.
    pub fn strided(
        start: ArrayOffset,
        record_bytes: usize,
        stride_bytes: u64,
        records: usize,
        place: Place,
    ) -> Self {
        let (record_bytes, records) = (record_bytes as u64, records as u64);
        let stride_bytes = if records > 1 { stride_bytes } else { record_bytes };
        Self { start: start.0, record_bytes, stride_bytes, records, place }
    }

    fn is_empty(&self) -> bool {
        self.records == 0 || self.record_bytes == 0
    }

    /// The other methods may be used only once this has passed. `index` names it in errors.
    pub(super) fn check(
        &self,
        index: usize,
        array_bytes: u64,
        buffer_lens: &[usize],
    ) -> Result<(), CollectiveError> {
        let [start, record_bytes, stride_bytes, records] =
            [self.start, self.record_bytes, self.stride_bytes, self.records].map(u128::from);
        let room =
            buffer_lens.get(self.place.buffer).and_then(|n| n.checked_sub(self.place.offset));
        if self.is_empty() {
            Ok(())
        } else if stride_bytes < record_bytes {
            Err(CollectiveError::ShortStride(index))
        } else if start + (records - 1) * stride_bytes + record_bytes > array_bytes.into() {
            Err(CollectiveError::OutsideArray(index))
        } else if room.is_none_or(|room| records * record_bytes > room as u128) {
            Err(CollectiveError::OutsideBuffer(index))
        } else {
            Ok(())
        }
    }

    /// Its bytes inside `within`, in ascending order.
    pub(super) fn fragments(self, within: Range<u64>) -> impl Iterator<Item = Fragment> {
        let records =
            if self.is_empty() { 0..0 } else { self.ended_by(within.start)..self.records };
        records.map_while(move |record| {
            let start = self.start + record * self.stride_bytes;
            let bytes = start.max(within.start)..within.end.min(start + self.record_bytes);
            let in_buffer = |byte: u64| {
                self.place.offset + (record * self.record_bytes + (byte - start)) as usize
            };
            (start < within.end).then(|| Fragment {
                in_buffer: in_buffer(bytes.start)..in_buffer(bytes.end),
                buffer: self.place.buffer,
                bytes,
            })
        })
    }

    /// How many records end at or before `offset`, if there were no last one.
    fn ended_by(&self, offset: u64) -> u64 {
        let past_first = offset.checked_sub(self.start + self.record_bytes);
        past_first.map_or(0, |bytes| bytes / self.stride_bytes + 1)
    }
}

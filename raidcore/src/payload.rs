//! Data in pieces, passed between layers without copying.

use std::ops::Range;

use bytes::Bytes;
use smallvec::SmallVec;

use crate::buffer::{Buffer, SHARED_ZERO_BYTES, hollow, is_hollow, zeros};

/// A sequence of bytes held as shared segments, none of them empty.
#[derive(Clone, Debug, Default)]
pub struct Payload {
    segments: SmallVec<[Bytes; 1]>,
    len: usize,
}

impl Payload {
    /// `len` zeros, in shared memory.
    pub fn zeros(len: usize) -> Self {
        let starts = (0..len).step_by(SHARED_ZERO_BYTES);
        starts.map(|start| zeros(SHARED_ZERO_BYTES.min(len - start))).collect()
    }

    /// The number of bytes.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no bytes.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Whether any of it is [`hollow`], which makes all of it meaningless.
    pub fn is_hollow(&self) -> bool {
        self.segments.iter().any(|segment| is_hollow(segment))
    }

    /// The pieces, in order.
    pub fn segments(&self) -> &[Bytes] {
        &self.segments
    }

    /// Adds bytes at the end.
    pub fn push(&mut self, segment: Bytes) {
        if !segment.is_empty() {
            self.len += segment.len();
            self.segments.push(segment);
        }
    }

    /// The bytes in `range`, which must lie inside.
    pub fn slice(&self, range: Range<usize>) -> Self {
        assert!(range.end <= self.len, "slice {range:?} of {} bytes", self.len);
        let mut slice = Self::default();
        let mut start = 0;
        for segment in &self.segments {
            let (from, to) = (range.start.max(start), range.end.min(start + segment.len()));
            if from < to {
                slice.push(segment.slice(from - start..to - start));
            }
            start += segment.len();
        }
        slice
    }

    /// Copies everything into `target`, which must be as long.
    pub fn copy_to(&self, target: &mut [u8]) {
        assert_eq!(target.len(), self.len);
        let mut start = 0;
        for segment in &self.segments {
            target[start..start + segment.len()].copy_from_slice(segment);
            start += segment.len();
        }
    }

    /// The bytes in one piece. Copies only if there are several.
    pub fn into_bytes(mut self) -> Bytes {
        if self.segments.len() <= 1 {
            return self.segments.pop().unwrap_or_default();
        } else if self.is_hollow() {
            return hollow(self.len);
        }
        let mut buffer = Buffer::scratch(self.len);
        self.copy_to(&mut buffer);
        buffer.freeze()
    }
}

impl From<Bytes> for Payload {
    fn from(bytes: Bytes) -> Self {
        let mut payload = Self::default();
        payload.push(bytes);
        payload
    }
}

impl Extend<Bytes> for Payload {
    fn extend<I: IntoIterator<Item = Bytes>>(&mut self, segments: I) {
        segments.into_iter().for_each(|segment| self.push(segment));
    }
}

impl FromIterator<Bytes> for Payload {
    fn from_iter<I: IntoIterator<Item = Bytes>>(segments: I) -> Self {
        let mut payload = Self::default();
        payload.extend(segments);
        payload
    }
}

impl IntoIterator for Payload {
    type Item = Bytes;
    type IntoIter = smallvec::IntoIter<[Bytes; 1]>;

    fn into_iter(self) -> Self::IntoIter {
        self.segments.into_iter()
    }
}

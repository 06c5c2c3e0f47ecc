//! Tells sequential requests from random ones.

/// How many interleaved streams one connection can carry and still be seen as sequential.
const STREAMS: usize = 8;

/// Where the most recent streams of a connection ended.
#[derive(Default)]
pub(crate) struct Streams {
    ends: [u64; STREAMS],
    oldest: usize,
}

impl Streams {
    /// Notes a request, and says whether it begins where an earlier one ended.
    #[inline]
    pub(crate) fn continues(&mut self, start: u64, end: u64) -> bool {
        // Unused slots hold 0, and nothing ends there.
        if let Some(stream) = self.ends.iter_mut().find(|last| **last == start && start != 0) {
            *stream = end;
            return true;
        }
        self.ends[self.oldest] = end;
        self.oldest = (self.oldest + 1) % STREAMS;
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sequential(offsets: impl Iterator<Item = u64>) -> usize {
        let mut streams = Streams::default();
        offsets.filter(|&offset| streams.continues(offset, offset + 10)).count()
    }

    #[test]
    fn interleaved_streams_are_sequential() {
        assert_eq!(sequential((0..100).map(|i| i % 4 * 10_000 + i / 4 * 10)), 96);
    }

    #[test]
    fn strides_and_repeats_are_not() {
        assert_eq!(sequential((0..100).map(|i| i * 20)), 0);
        assert_eq!(sequential((0..100).map(|_| 0)), 0);
    }
}

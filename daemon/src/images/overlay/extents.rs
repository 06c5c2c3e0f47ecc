//! Where the newest bytes of each part of a volume are.

use std::collections::BTreeMap;
use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    /// In the volume: nothing has been written there.
    Base,
    /// In the overlay's file, from this byte on.
    Log {
        position: u64,
    },
    Zeros,
}

impl Source {
    fn advanced(self, by_bytes: u64) -> Self {
        match self {
            Self::Log { position } => Self::Log { position: position + by_bytes },
            other => other,
        }
    }
}

/// Each source holds from its offset up to the next one's.
#[derive(Default)]
pub(crate) struct Extents(BTreeMap<u64, Source>);

impl Extents {
    pub(crate) fn boundaries(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn set(&mut self, range: Range<u64>, source: Source) {
        let after = self.source_at(range.end);
        while let Some((&covered, _)) = self.0.range(range.clone()).next() {
            self.0.remove(&covered);
        }
        self.0.extend([(range.start, source), (range.end, after)]);
    }

    /// `range`, cut wherever its source changes.
    pub(crate) fn pieces(&self, range: Range<u64>) -> impl Iterator<Item = (Range<u64>, Source)> {
        let cuts = self.0.range(range.start + 1..range.end).map(|(&offset, _)| offset);
        let starts = [range.start].into_iter().chain(cuts.clone());
        starts.zip(cuts.chain([range.end])).map(|(start, end)| (start..end, self.source_at(start)))
    }

    fn source_at(&self, offset: u64) -> Source {
        let before = self.0.range(..=offset).next_back();
        before.map_or(Source::Base, |(start, source)| source.advanced(offset - start))
    }
}

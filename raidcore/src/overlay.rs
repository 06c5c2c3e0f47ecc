//! Writes that memory holds in front of storage.

use std::ops::Range;

use bytes::Bytes;
use rangemap::RangeMap;

use crate::Payload;
use crate::disk::Provision;
use crate::ranges::{gaps, intersection, relative};

/// What a write puts in its range.
#[derive(Clone, Debug)]
pub(crate) enum Fill {
    Data(Payload),
    Zeros { len: u64, provision: Provision },
}

/// A write to one range of an array, a member or a disk.
#[derive(Clone, Debug)]
pub(crate) struct Change {
    pub offset: u64,
    pub fill: Fill,
}

impl Change {
    pub(crate) fn data(offset: u64, data: impl Into<Payload>) -> Self {
        Self { offset, fill: Fill::Data(data.into()) }
    }

    pub(crate) fn zeros(range: Range<u64>, provision: Provision) -> Self {
        Self { offset: range.start, fill: Fill::Zeros { len: range.end - range.start, provision } }
    }

    pub(crate) fn len(&self) -> u64 {
        match &self.fill {
            Fill::Data(data) => data.len() as u64,
            Fill::Zeros { len, .. } => *len,
        }
    }

    pub(crate) fn range(&self) -> Range<u64> {
        self.offset..self.offset + self.len()
    }

    /// Its data. Zeros have none.
    pub(crate) fn segments(&self) -> &[Bytes] {
        if let Fill::Data(data) = &self.fill { data.segments() } else { &[] }
    }

    /// Whether it is zeros that are to stay allocated.
    pub(crate) fn is_kept_zeros(&self) -> bool {
        matches!(self.fill, Fill::Zeros { provision: Provision::Keep, .. })
    }

    /// The part inside `range`, which must overlap it.
    pub(crate) fn clip(&self, range: &Range<u64>) -> Self {
        let kept = intersection(&self.range(), range);
        match &self.fill {
            Fill::Data(data) => Self::data(kept.start, data.slice(relative(&kept, self.offset))),
            Fill::Zeros { provision, .. } => Self::zeros(kept, *provision),
        }
    }

    pub(crate) fn into_payload(self) -> Payload {
        match self.fill {
            Fill::Data(data) => data,
            Fill::Zeros { len, .. } => Payload::zeros(len as usize),
        }
    }
}

/// `base`, which starts at `offset`, with sorted `changes` from inside it laid on top.
pub(crate) fn patch(base: &Payload, offset: u64, changes: Vec<Change>) -> Payload {
    let mut patched = Payload::default();
    for change in changes {
        patched.extend(base.slice(patched.len()..(change.offset - offset) as usize));
        patched.extend(change.into_payload());
    }
    patched.extend(base.slice(patched.len()..base.len()));
    patched
}

/// Tells the changes that a snapshot saw from those that came later.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Version(u64);

/// A whole change. The map's range says how much of it still counts.
#[derive(Clone)]
struct Entry {
    change: Change,
    version: Version,
}

/// No two changes share a version, so the map never joins them.
impl PartialEq for Entry {
    fn eq(&self, other: &Self) -> bool {
        self.version == other.version
    }
}

/// Disjoint changes by offset, of which the newest wins.
#[derive(Default)]
pub(crate) struct Overlay {
    entries: RangeMap<u64, Entry>,
    version: Version,
}

impl Overlay {
    pub(crate) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub(crate) fn insert(&mut self, change: Change) {
        self.version.0 += 1;
        self.entries.insert(change.range(), Entry { change, version: self.version });
    }

    pub(crate) fn touches(&self, range: &Range<u64>) -> bool {
        self.entries.overlaps(range)
    }

    /// What is held for `range`, in order.
    pub(crate) fn within(&self, range: &Range<u64>) -> Vec<Change> {
        let found = self.entries.overlapping(range);
        found.map(|(held, entry)| entry.change.clip(&intersection(held, range))).collect()
    }

    /// Everything, in order, and the version to [`remove`](Self::remove) it by.
    pub(crate) fn snapshot(&self) -> (Vec<Change>, Version) {
        (self.within(&(0..u64::MAX)), self.version)
    }

    /// Forgets what `range` holds of `newest` and older versions.
    pub(crate) fn remove(&mut self, range: &Range<u64>, newest: Version) {
        let newer = self.entries.overlapping(range).filter(|(_, entry)| entry.version > newest);
        let kept: Vec<_> = newer.map(|(held, _)| held.clone()).collect();
        gaps(range.clone(), &kept).for_each(|gap| self.entries.remove(gap));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn filled(range: Range<u64>, byte: u8) -> Change {
        Change::data(range.start, Bytes::from(vec![byte; (range.end - range.start) as usize]))
    }

    fn view(overlay: &Overlay) -> Bytes {
        patch(&Payload::zeros(8), 0, overlay.within(&(0..8))).into_bytes()
    }

    #[test]
    fn the_newest_change_wins_and_outlives_an_older_snapshot() {
        let mut overlay = Overlay::default();
        overlay.insert(filled(1..7, 1));
        let (_, seen) = overlay.snapshot();
        overlay.insert(filled(3..5, 2));
        assert_eq!(view(&overlay), [0, 1, 1, 2, 2, 1, 1, 0][..]);
        overlay.remove(&(2..8), seen);
        assert_eq!(view(&overlay), [0, 1, 0, 2, 2, 0, 0, 0][..]);
    }
}

//! Writes that memory holds in front of storage.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::Payload;
use crate::buffer::Buffer;
use crate::disk::Provision;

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
    pub fn data(offset: u64, data: impl Into<Payload>) -> Self {
        Self { offset, fill: Fill::Data(data.into()) }
    }

    pub fn zeros(range: Range<u64>, provision: Provision) -> Self {
        Self { offset: range.start, fill: Fill::Zeros { len: range.end - range.start, provision } }
    }

    pub fn len(&self) -> u64 {
        match &self.fill {
            Fill::Data(data) => data.len() as u64,
            Fill::Zeros { len, .. } => *len,
        }
    }

    pub fn range(&self) -> Range<u64> {
        self.offset..self.offset + self.len()
    }

    /// The part inside `range`, which must overlap it.
    pub fn clip(&self, range: &Range<u64>) -> Self {
        let kept = intersection(&self.range(), range);
        match &self.fill {
            Fill::Data(data) => Self::data(kept.start, data.slice(relative(&kept, self.offset))),
            Fill::Zeros { provision, .. } => Self::zeros(kept, *provision),
        }
    }

    pub fn into_payload(self) -> Payload {
        match self.fill {
            Fill::Data(data) => data,
            Fill::Zeros { len, .. } => Payload::zeros(len as usize),
        }
    }
}

pub(crate) fn overlap(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start < b.end && b.start < a.end
}

pub(crate) fn intersection(a: &Range<u64>, b: &Range<u64>) -> Range<u64> {
    a.start.max(b.start)..a.end.min(b.end)
}

/// `range` as indexes into a buffer that starts at `base`.
pub(crate) fn relative(range: &Range<u64>, base: u64) -> Range<usize> {
    (range.start - base) as usize..(range.end - base) as usize
}

/// `range`, widened to multiples of `step`.
pub(crate) fn widen(range: &Range<u64>, step: u64) -> Range<u64> {
    range.start / step * step..range.end.next_multiple_of(step)
}

/// `range`, cut at every multiple of `step`.
pub(crate) fn cut(range: Range<u64>, step: u64) -> impl Iterator<Item = Range<u64>> {
    let next = move |start: u64| {
        (start < range.end).then(|| start..range.end.min((start / step + 1) * step))
    };
    std::iter::successors(next(range.start), move |previous| next(previous.end))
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

/// Disjoint changes by offset, of which the newest wins.
#[derive(Default)]
pub(crate) struct Overlay {
    changes: BTreeMap<u64, (Change, Version)>,
    version: Version,
}

impl Overlay {
    pub fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    pub fn insert(&mut self, change: Change) {
        self.remove(&change.range(), self.version);
        self.changes.insert(change.offset, (change, self.version));
    }

    fn touching(&self, range: &Range<u64>) -> impl Iterator<Item = &(Change, Version)> {
        let start = range.start;
        let below_end = self.changes.range(..range.end).rev().map(|(_, entry)| entry);
        below_end.take_while(move |(change, _)| change.range().end > start)
    }

    pub fn touches(&self, range: &Range<u64>) -> bool {
        self.touching(range).next().is_some()
    }

    /// What is held for `range`, in order.
    pub fn within(&self, range: &Range<u64>) -> Vec<Change> {
        let mut found: Vec<_> =
            self.touching(range).map(|(change, _)| change.clip(range)).collect();
        found.reverse();
        found
    }

    /// Everything, in order, and the version to [`remove`](Self::remove) it by.
    pub fn snapshot(&mut self) -> (Vec<Change>, Version) {
        let version = self.version;
        self.version.0 += 1;
        (self.changes.values().map(|(change, _)| change.clone()).collect(), version)
    }

    /// Forgets what `range` holds of `newest` and older versions.
    pub fn remove(&mut self, range: &Range<u64>, newest: Version) {
        let Some((first, _)) = self.touching(range).last() else { return };
        let removed = self.changes.extract_if(first.offset..range.end, |_, (_, v)| *v <= newest);
        let mut remnants = Vec::new();
        for (_, (change, version)) in removed {
            let outside = [change.offset..range.start, range.end..change.range().end];
            let outside = outside.into_iter().filter(|part| !part.is_empty());
            remnants.extend(outside.map(|part| (part.start, (change.clip(&part), version))));
        }
        self.changes.extend(remnants);
    }

    /// Copies what is left of `newest` and older versions, so that a remnant that is here to stay
    /// does not keep the whole buffer of its request alive.
    pub fn compact(&mut self, newest: Version) {
        for (change, _) in self.changes.values_mut().filter(|(_, version)| *version <= newest) {
            if let Fill::Data(data) = &mut change.fill {
                let mut copy = Buffer::scratch(data.len());
                data.copy_to(&mut copy);
                *data = copy.freeze().into();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;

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

    #[test]
    fn a_compacted_remnant_lets_go_of_its_request() {
        let (mut overlay, request) = (Overlay::default(), Bytes::from(vec![1; 8]));
        overlay.insert(Change::data(0, request.clone()));
        let (_, seen) = overlay.snapshot();
        overlay.remove(&(2..8), seen);
        assert!(!request.is_unique());
        overlay.compact(seen);
        assert!(request.is_unique());
        assert_eq!(view(&overlay), [1, 1, 0, 0, 0, 0, 0, 0][..]);
    }
}

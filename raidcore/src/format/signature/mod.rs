//! Recognising what else a disk may hold, so that it is not destroyed by mistake.
//!
//! Whatever `blkid -p` would name is found. Few checksums are verified: a damaged file system is
//! as much worth a warning as a sound one.

mod known;

use std::ops::Range;

use bytes::Bytes;
use known::KNOWN;

use crate::SECTOR_BYTES;

/// This much of each end is always read, and wiped. Most signatures lie there.
const END_BYTES: u64 = 256 << 10;

/// The mark that one kind of content leaves on a disk.
struct Signature {
    name: &'static str,
    /// Where it may begin. A negative offset counts from the end.
    offsets: &'static [i64],
    mark: Mark,
    /// The end is first rounded down to a multiple of this.
    end_unit_bytes: u64,
    smallest_disk_bytes: u64,
}

enum Mark {
    /// Any one of these.
    Magic(&'static [&'static [u8]]),
    /// Whatever of this length passes the test.
    Structure { len: usize, test: fn(&[u8]) -> bool },
}

impl Signature {
    const fn new(name: &'static str, offsets: &'static [i64], mark: Mark) -> Self {
        Self { name, offsets, mark, end_unit_bytes: SECTOR_BYTES, smallest_disk_bytes: 0 }
    }

    const fn with_end_rounded_to(self, end_unit_bytes: u64) -> Self {
        Self { end_unit_bytes, ..self }
    }

    const fn on_disks_from(self, smallest_disk_bytes: u64) -> Self {
        Self { smallest_disk_bytes, ..self }
    }

    /// Its possible places that lie inside the disk.
    fn places(&self, disk_bytes: u64) -> impl Iterator<Item = Range<u64>> {
        let len = match self.mark {
            Mark::Magic(magics) => magics.iter().map(|magic| magic.len()).max().unwrap_or(0),
            Mark::Structure { len, .. } => len,
        };
        let end = disk_bytes - disk_bytes % self.end_unit_bytes;
        let start =
            move |&offset: &i64| if offset < 0 { end } else { 0 }.checked_add_signed(offset);
        let places = self.offsets.iter().filter_map(start).map(move |at| at..at + len as u64);
        places.filter(move |place| place.end.max(self.smallest_disk_bytes) <= disk_bytes)
    }

    fn matches(&self, bytes: &[u8]) -> bool {
        match self.mark {
            Mark::Magic(magics) => magics.iter().any(|magic| bytes.starts_with(magic)),
            Mark::Structure { test, .. } => test(bytes),
        }
    }
}

/// The sectors that can hold a signature: sorted, disjoint and not empty.
pub(crate) fn ranges(disk_bytes: u64) -> Vec<Range<u64>> {
    let ends = [0..END_BYTES.min(disk_bytes), disk_bytes.saturating_sub(END_BYTES)..disk_bytes];
    let places = KNOWN.iter().flat_map(|signature| signature.places(disk_bytes));
    let beyond_ends = places.filter(|place| place.end > ends[0].end && place.start < ends[1].start);
    let mut wanted: Vec<_> = beyond_ends
        .map(|at| at.start - at.start % SECTOR_BYTES..at.end.next_multiple_of(SECTOR_BYTES))
        .collect();
    wanted.extend(ends.into_iter().filter(|end| !end.is_empty()));
    wanted.sort_by_key(|range| range.start);
    let mut merged: Vec<Range<u64>> = Vec::new();
    for range in wanted {
        match merged.last_mut() {
            Some(last) if range.start <= last.end => last.end = last.end.max(range.end),
            _ => merged.push(range),
        }
    }
    merged
}

/// Names what a disk of `disk_bytes` holds, from the offset and contents of each of its [`ranges`].
pub(crate) fn recognise(samples: &[(u64, Bytes)], disk_bytes: u64) -> Option<&'static str> {
    let bytes_at = |place: Range<u64>| {
        let (start, bytes) = samples.iter().rfind(|(start, _)| *start <= place.start)?;
        bytes.get((place.start - start) as usize..(place.end - start) as usize)
    };
    let is_present = |signature: &&Signature| {
        signature.places(disk_bytes).filter_map(bytes_at).any(|bytes| signature.matches(bytes))
    };
    KNOWN.iter().find(is_present).map(|signature| signature.name)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(64))]

        #[test]
        fn the_ranges_cover_every_place_and_zeros_are_nothing(bits in 0..45u32, noise: u64) {
            let disk_bytes = noise % (1 << bits) * SECTOR_BYTES;
            let ranges = ranges(disk_bytes);
            prop_assert!(ranges.iter().all(|range| !range.is_empty() && range.end <= disk_bytes));
            prop_assert!(ranges.windows(2).all(|pair| pair[0].end < pair[1].start));
            for place in KNOWN.iter().flat_map(|signature| signature.places(disk_bytes)) {
                prop_assert!(ranges.iter().any(|it| it.start <= place.start && place.end <= it.end));
            }
            for fill in [0, 0xff] {
                let filled = |it: &Range<u64>| vec![fill; (it.end - it.start) as usize].into();
                let samples: Vec<_> = ranges.iter().map(|it| (it.start, filled(it))).collect();
                prop_assert_eq!(recognise(&samples, disk_bytes), None);
            }
        }
    }
}

//! An entry of the commit log: clients' changes that are durable, and not yet in place.

use bytes::{Buf, BufMut, Bytes};
use twox_hash::XxHash3_64;

use super::{BLOCK_BYTES, fill, take};
use crate::buffer::Buffer;
use crate::overlay::{Change, Fill};

const MAGIC: [u8; 8] = *b"raiddclg";
const CHECKED_FROM: usize = 16;
pub(crate) const FIXED_BYTES: u64 = 40;
const BYTES_PER_CHANGE: u64 = 20;
pub(crate) const MOST_ENTRY_BYTES: u64 = 4 << 20;

/// Where an entry belongs. The log has two halves, and each *lap* fills one from its start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Place {
    pub lap: u64,
    pub position: u64,
}

#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub place: Place,
    /// How far the lap before was filled, or 0 if that is no longer needed.
    pub previous_lap_bytes: u64,
    /// Oldest first.
    pub changes: Vec<Change>,
}

/// What a change adds to an entry.
pub(crate) fn change_bytes(change: &Change) -> u64 {
    BYTES_PER_CHANGE + if let Fill::Data(_) = change.fill { change.len() } else { 0 }
}

/// The length of an entry whose changes add `change_bytes`. No two entries share a block.
pub(crate) fn entry_bytes(change_bytes: u64) -> u64 {
    (FIXED_BYTES + change_bytes).next_multiple_of(BLOCK_BYTES)
}

impl Entry {
    pub(crate) fn encode(&self) -> Bytes {
        let len = entry_bytes(self.changes.iter().map(change_bytes).sum());
        let mut stored = Buffer::scratch(len as usize);
        let mut rest = &mut stored[CHECKED_FROM..];
        rest.put_u64_le(self.place.lap);
        for word in [self.place.position, len, self.previous_lap_bytes, self.changes.len() as u64] {
            rest.put_u32_le(word as u32);
        }
        for change in &self.changes {
            rest.put_u64_le(change.offset);
            rest.put_u64_le(change.len());
            rest.put_u32_le(fill::code(&change.fill));
            change.segments().iter().for_each(|segment| rest.put_slice(segment));
        }
        rest.fill(0);
        let digest = XxHash3_64::oneshot(&stored[CHECKED_FROM..]);
        stored[..CHECKED_FROM].copy_from_slice([MAGIC, digest.to_le_bytes()].as_flattened());
        stored.freeze()
    }

    /// The length of the entry that `block` starts, if it is that of `place`. Laps are numbered
    /// from a random start, so neither an old entry nor a client's data passes for one.
    pub(crate) fn stored_bytes(mut block: &[u8], place: Place) -> Option<u64> {
        let is_entry = take(&mut block) == MAGIC;
        block.advance(8);
        let found = Place { lap: block.get_u64_le(), position: block.get_u32_le().into() };
        let len = u64::from(block.get_u32_le());
        let is_sane = (1..=MOST_ENTRY_BYTES).contains(&len) && len.is_multiple_of(BLOCK_BYTES);
        (is_entry && found == place && is_sane).then_some(len)
    }

    /// `None` unless `stored`, of [`stored_bytes`](Self::stored_bytes), is intact and changes
    /// nothing beyond `array_bytes`.
    pub(crate) fn decode(stored: &Bytes, place: Place, array_bytes: u64) -> Option<Self> {
        let mut rest = stored.slice(MAGIC.len()..);
        if rest.get_u64_le() != XxHash3_64::oneshot(&rest) {
            return None;
        }
        rest.advance(16);
        let (previous_lap_bytes, count) = (rest.get_u32_le().into(), rest.get_u32_le());
        let mut next_change = || {
            let (offset, len) = (rest.try_get_u64_le().ok()?, rest.try_get_u64_le().ok()?);
            let end = offset.checked_add(len).filter(|&end| len > 0 && end <= array_bytes)?;
            match rest.try_get_u32_le().ok()? {
                fill::DATA if len <= rest.len() as u64 => {
                    let data = rest.split_to(len as usize);
                    Some(Change::data(offset, Buffer::copy_of(&data).freeze()))
                }
                code => Some(Change::zeros(offset..end, fill::provision(code)?)),
            }
        };
        let changes = (0..count).map(|_| next_change()).collect::<Option<_>>()?;
        Some(Self { place, previous_lap_bytes, changes })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::disk::Provision;

    const PLACE: Place = Place { lap: 9, position: 8192 };

    fn entry() -> Entry {
        let changes = vec![
            Change::data(513, Bytes::from(vec![7; 5000])),
            Change::zeros(0..100, Provision::Keep),
        ];
        Entry { place: PLACE, previous_lap_bytes: 4096, changes }
    }

    #[test]
    fn an_entry_counts_only_in_its_place_and_within_its_array() {
        let stored = entry().encode();
        assert_eq!(Entry::stored_bytes(&stored, PLACE), Some(8192));
        assert_eq!(Entry::stored_bytes(&stored, Place { lap: 11, ..PLACE }), None);
        assert_eq!(Entry::stored_bytes(&stored, Place { position: 0, ..PLACE }), None);
        assert_eq!(Entry::decode(&stored, PLACE, 5513).unwrap().encode(), stored);
        assert!(Entry::decode(&stored, PLACE, 5512).is_none());
    }

    proptest! {
        #[test]
        fn a_changed_entry_is_refused_and_a_forged_one_stays_in_bounds(at in 16..64_usize, flip in 1..=255_u8) {
            let mut stored = entry().encode().to_vec();
            stored[at] ^= flip;
            prop_assert!(Entry::decode(&stored.clone().into(), PLACE, 1 << 20).is_none());
            let digest = XxHash3_64::oneshot(&stored[CHECKED_FROM..]);
            stored[8..16].copy_from_slice(&digest.to_le_bytes());
            let changes = Entry::decode(&stored.into(), PLACE, 1 << 20).map(|entry| entry.changes);
            prop_assert!(changes.iter().flatten().all(|change| change.range().end <= 1 << 20));
        }
    }
}

//! A slot: one member's share of a window that a reshape is about to write over its own source.
//!
//! The header is the slot's last block, and the data ends where that begins.

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};
use twox_hash::XxHash3_64;
use uuid::Uuid;

use super::{BLOCK_BYTES, take};
use crate::buffer::Buffer;
use crate::disk::Provision;
use crate::overlay::{Change, Fill};
use crate::{Role, SECTOR_BYTES};

const MAGIC: [u8; 8] = *b"raiddslt";
const CHECKED_FROM: usize = 16;
const FIXED_BYTES: usize = 56;
const BYTES_PER_ENTRY: usize = 17;
const MOST_ENTRIES: usize = (BLOCK_BYTES as usize - FIXED_BYTES) / BYTES_PER_ENTRY;

/// Which window of which member a slot is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Owner {
    pub array_uuid: Uuid,
    pub position: u64,
    pub role: Role,
}

/// What a window does to one member's new data area.
#[derive(Default)]
pub(crate) struct Share {
    pub changes: Vec<Change>,
    /// Places among those that are to be listed as bad.
    pub lost: Vec<Range<u64>>,
}

mod kind {
    pub(super) const DATA: u8 = 0;
    pub(super) const ZEROS: u8 = 1;
    pub(super) const LOST: u8 = 2;
}

fn digest(data: &[u8], header: &[u8]) -> u64 {
    XxHash3_64::oneshot_with_seed(XxHash3_64::oneshot(data), &header[CHECKED_FROM..])
}

/// The data and then the header, unless that has no room for all the entries.
pub(crate) fn encode(owner: Owner, Share { changes, lost }: &Share) -> Option<Bytes> {
    let count = Some(changes.len() + lost.len()).filter(|&count| count <= MOST_ENTRIES)?;
    let is_data = |change: &&Change| matches!(change.fill, Fill::Data(_));
    let data_bytes: u64 = changes.iter().filter(is_data).map(Change::len).sum();
    let mut stored = Buffer::scratch((data_bytes + BLOCK_BYTES) as usize);
    let (data, header) = stored.split_at_mut(data_bytes as usize);
    header.fill(0);
    let (mut blocks, mut fields) = (&mut *data, &mut header[CHECKED_FROM..]);
    fields.put_slice(owner.array_uuid.as_bytes());
    fields.put_u64_le(owner.position);
    fields.put_u64_le(data_bytes);
    fields.put_u32_le(owner.role.0 as u32);
    fields.put_u32_le(count as u32);
    let kinds =
        changes.iter().map(|it| (it.range(), if is_data(&it) { kind::DATA } else { kind::ZEROS }));
    for (range, kind) in kinds.chain(lost.iter().map(|range| (range.clone(), kind::LOST))) {
        fields.put_u64_le(range.start);
        fields.put_u64_le(range.end - range.start);
        fields.put_u8(kind);
    }
    for change in changes {
        if let Fill::Data(payload) = &change.fill {
            payload.segments().iter().for_each(|segment| blocks.put_slice(segment));
        }
    }
    let digest = digest(data, header);
    header[..CHECKED_FROM].copy_from_slice([MAGIC, digest.to_le_bytes()].as_flattened());
    Some(stored.freeze())
}

/// How much data comes before the block `header`, if that is the header of `owner`.
pub(crate) fn data_bytes(mut header: &[u8], owner: Owner) -> Option<u64> {
    let is_slot = take(&mut header) == MAGIC;
    header.advance(8);
    let (array_uuid, position) = (Uuid::from_bytes(take(&mut header)), header.get_u64_le());
    let (data_bytes, role) = (header.get_u64_le(), Role(header.get_u32_le() as usize));
    let is_owners = Owner { array_uuid, position, role } == owner;
    (is_slot && is_owners && data_bytes.is_multiple_of(SECTOR_BYTES)).then_some(data_bytes)
}

/// `None` unless the slot is intact, and changes whole granules below `member_bytes` in order.
pub(crate) fn decode(
    mut data: Bytes,
    header: &[u8],
    granule_bytes: u64,
    member_bytes: u64,
) -> Option<Share> {
    if (&header[MAGIC.len()..]).get_u64_le() != digest(&data, header) {
        return None;
    }
    let (mut fields, mut share) = (&header[FIXED_BYTES - 4..], Share::default());
    for _ in 0..fields.get_u32_le() {
        let (offset, len) = (fields.try_get_u64_le().ok()?, fields.try_get_u64_le().ok()?);
        let is_sane = len > 0 && (offset | len).is_multiple_of(granule_bytes);
        let range =
            offset..offset.checked_add(len).filter(|&end| is_sane && end <= member_bytes)?;
        match fields.try_get_u8().ok()? {
            kind::DATA if len <= data.len() as u64 => {
                share.changes.push(Change::data(offset, data.split_to(len as usize)))
            }
            kind::ZEROS => share.changes.push(Change::zeros(range, Provision::Release)),
            kind::LOST => share.lost.push(range),
            _ => return None,
        }
    }
    share.changes.is_sorted_by(|a, b| a.range().end <= b.offset).then_some(share)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_slot_comes_back_whole_or_not_at_all(flipped_bit in 0..8 * 8192_usize) {
            let owner = Owner { array_uuid: Uuid::from_u128(7), position: 1 << 20, role: Role(2) };
            let changes = vec![Change::zeros(0..8192, Provision::Release), Change::data(8192, Bytes::from(vec![5; 4096]))];
            let share = Share { changes, lost: vec![4096..8192; 1] };
            let read = |stored: &[u8]| {
                let (data, header) = stored.split_at(4096);
                (data_bytes(header, owner)? == 4096).then_some(())?;
                encode(owner, &decode(Bytes::copy_from_slice(data), header, BLOCK_BYTES, 1 << 20)?)
            };
            let mut stored = encode(owner, &share).unwrap().to_vec();
            prop_assert_eq!(read(&stored), Some(stored.clone().into()));
            stored[flipped_bit / 8] ^= 1 << (flipped_bit % 8);
            prop_assert_eq!(read(&stored), None);
        }
    }
}

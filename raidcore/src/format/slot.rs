//! A slot: one member's share of a window that a reshape is about to write over its own source.
//!
//! The header is the slot's last block, and the data ends where that begins.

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
const BYTES_PER_CHANGE: usize = 17;
pub(crate) const MOST_CHANGES: usize = (BLOCK_BYTES as usize - FIXED_BYTES) / BYTES_PER_CHANGE;

/// Which window of which member a slot is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Owner {
    pub array_uuid: Uuid,
    pub position: u64,
    pub role: Role,
}

fn digest(data: &[u8], header: &[u8]) -> u64 {
    XxHash3_64::oneshot_with_seed(XxHash3_64::oneshot(data), &header[CHECKED_FROM..])
}

/// The data of `changes`, which are of the member's new data area, and then the header.
pub(crate) fn encode(owner: Owner, changes: &[Change]) -> Bytes {
    assert!(changes.len() <= MOST_CHANGES);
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
    fields.put_u32_le(changes.len() as u32);
    for change in changes {
        fields.put_u64_le(change.offset);
        fields.put_u64_le(change.len());
        fields.put_u8(u8::from(!is_data(&change)));
        if let Fill::Data(payload) = &change.fill {
            payload.segments().iter().for_each(|segment| blocks.put_slice(segment));
        }
    }
    let digest = digest(data, header);
    header[..CHECKED_FROM].copy_from_slice([MAGIC, digest.to_le_bytes()].as_flattened());
    stored.freeze()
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
) -> Option<Vec<Change>> {
    if (&header[MAGIC.len()..]).get_u64_le() != digest(&data, header) {
        return None;
    }
    let (mut fields, mut reached) = (&header[FIXED_BYTES - 4..], 0);
    let count = fields.get_u32_le();
    let mut next_change = || {
        let (offset, len) = (fields.try_get_u64_le().ok()?, fields.try_get_u64_le().ok()?);
        let is_sane = len > 0 && offset >= reached && (offset | len).is_multiple_of(granule_bytes);
        reached = offset.checked_add(len).filter(|&end| is_sane && end <= member_bytes)?;
        match fields.try_get_u8().ok()? {
            0 if len <= data.len() as u64 => {
                Some(Change::data(offset, data.split_to(len as usize)))
            }
            1 => Some(Change::zeros(offset..reached, Provision::Release)),
            _ => None,
        }
    };
    (0..count).map(|_| next_change()).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_slot_comes_back_whole_or_not_at_all(flipped_bit in 0..8 * 8192_usize) {
            let owner = Owner { array_uuid: Uuid::from_u128(7), position: 1 << 20, role: Role(2) };
            let changes =
                [Change::zeros(0..8192, Provision::Release), Change::data(8192, Bytes::from(vec![5; 4096]))];
            let read = |stored: &[u8]| {
                let (data, header) = stored.split_at(4096);
                (data_bytes(header, owner)? == 4096).then_some(())?;
                let changes = decode(Bytes::copy_from_slice(data), header, BLOCK_BYTES, 1 << 20)?;
                Some(changes.into_iter().map(|it| (it.range(), it.into_payload().into_bytes())).collect::<Vec<_>>())
            };
            let mut stored = encode(owner, &changes).to_vec();
            let expected = changes.map(|it| (it.range(), it.into_payload().into_bytes()));
            prop_assert_eq!(read(&stored), Some(expected.to_vec()));
            stored[flipped_bit / 8] ^= 1 << (flipped_bit % 8);
            prop_assert_eq!(read(&stored), None);
        }
    }
}

//! The 0.90 superblock, decoded into the fields of version 1.

use uuid::Uuid;

use super::{
    CLEAN, DecodeError, FAULTY, MAGIC, Reshape, SPACE_BYTES, SPARE, Superblock, Version,
    WRITE_MOSTLY, feature,
};
use crate::SECTOR_BYTES;

const RESERVED_BYTES: u64 = 64 << 10;
const WORDS: usize = SPACE_BYTES as usize / 4;
const DESCRIPTORS: usize = 27;
const DESCRIPTOR_BYTES: usize = 128;

/// Where the fields lie, in bytes.
mod at {
    pub(crate) const MAJOR_VERSION: usize = 4;
    pub(crate) const MINOR_VERSION: usize = 8;
    pub(crate) const UUID: [usize; 4] = [20, 52, 56, 60];
    pub(crate) const CREATED: usize = 24;
    pub(crate) const LEVEL: usize = 28;
    pub(crate) const USED_KIB: usize = 32;
    pub(crate) const RAID_DISKS: usize = 40;
    pub(crate) const MINOR: usize = 44;
    pub(crate) const UPDATED: usize = 128;
    pub(crate) const STATE: usize = 132;
    pub(crate) const CHECKSUM: usize = 152;
    pub(crate) const EVENTS: usize = 156;
    pub(crate) const CHECKPOINT_EVENTS: usize = 164;
    pub(crate) const CHECKPOINT: usize = 172;
    pub(crate) const RESHAPE_POSITION: usize = 176;
    pub(crate) const NEW_LEVEL: usize = 184;
    pub(crate) const ADDED_DISKS: usize = 188;
    pub(crate) const NEW_LAYOUT: usize = 192;
    pub(crate) const NEW_CHUNK_BYTES: usize = 196;
    pub(crate) const LAYOUT: usize = 256;
    pub(crate) const CHUNK_BYTES: usize = 260;
    pub(crate) const DESCRIPTORS: usize = 512;
    pub(crate) const OWN_NUMBER: usize = 3968;
    /// Within a descriptor.
    pub(crate) const ROLE: usize = 12;
    pub(crate) const MEMBER_STATE: usize = 16;
}

const IS_CLEAN: u32 = 1;
const HAS_BITMAP: u32 = 1 << 8;
const IS_FAULTY: u32 = 1;
const IS_ACTIVE: u32 = 1 << 1;
const IS_IN_SYNC: u32 = 1 << 2;
const IS_WRITE_MOSTLY: u32 = 1 << 9;

pub(crate) fn sector(disk_bytes: u64) -> Option<u64> {
    Some((disk_bytes / RESERVED_BYTES).checked_sub(1)? * RESERVED_BYTES / SECTOR_BYTES)
}

/// A superblock's words, in the byte order of the machine that wrote them.
struct Words<'a> {
    words: &'a [[u8; 4]; WORDS],
    is_big_endian: bool,
}

impl Words<'_> {
    fn get(&self, at: usize) -> u32 {
        let word = self.words[at / 4];
        if self.is_big_endian { u32::from_be_bytes(word) } else { u32::from_le_bytes(word) }
    }

    fn get_u64(&self, at: usize) -> u64 {
        let (high, low) = if self.is_big_endian { (at, at + 4) } else { (at + 4, at) };
        u64::from(self.get(high)) << 32 | u64::from(self.get(low))
    }

    fn get_sectors(&self, at: usize) -> u32 {
        self.get(at) / SECTOR_BYTES as u32
    }

    /// Old kernels summed differently on some machines, but all agree on the sum folded to 16 bits.
    fn is_intact(&self) -> bool {
        let fold = |sum: u32| (sum & 0xffff) + (sum >> 16);
        let others = (0..WORDS * 4).step_by(4).filter(|&at| at != at::CHECKSUM);
        let sum: u64 = others.map(|at| u64::from(self.get(at))).sum();
        fold(fold((sum + (sum >> 32)) as u32)) == fold(fold(self.get(at::CHECKSUM)))
    }

    fn descriptor(&self, number: usize, field: usize) -> u32 {
        self.get(at::DESCRIPTORS + number * DESCRIPTOR_BYTES + field)
    }

    fn reshape(&self) -> Option<Reshape> {
        (self.get(at::MINOR_VERSION) == 91).then(|| Reshape {
            new_level: self.get(at::NEW_LEVEL) as i32,
            position_sector: self.get_u64(at::RESHAPE_POSITION),
            added_disks: self.get(at::ADDED_DISKS) as i32,
            narrow_layout: self.get(at::NEW_LAYOUT),
            narrow_chunk_sectors: self.get_sectors(at::NEW_CHUNK_BYTES),
            ..Reshape::default()
        })
    }
}

/// Decodes what was read at `own_sector`.
pub(crate) fn decode(bytes: &[u8], own_sector: u64) -> Result<Superblock, DecodeError> {
    let words = bytes.as_chunks().0.first_chunk().ok_or(DecodeError::Absent)?;
    let is_big_endian = words[0] == MAGIC.to_be_bytes();
    let words = Words { words, is_big_endian };
    if words.get(0) != MAGIC || words.get(at::MAJOR_VERSION) != 0 {
        return Err(DecodeError::Absent);
    }
    let number = words.get(at::OWN_NUMBER);
    if !words.is_intact()
        || !matches!(words.get(at::MINOR_VERSION), 90 | 91)
        || number as usize >= DESCRIPTORS
    {
        return Err(DecodeError::Damaged);
    }
    let (state, events, reshape) =
        (words.get(at::STATE), words.get_u64(at::EVENTS), words.reshape());
    // Only in a reshape does a member that is still being filled keep its role.
    let has_role = if reshape.is_some() { IS_IN_SYNC | IS_ACTIVE } else { IS_IN_SYNC };
    let entry = |number| match words.descriptor(number, at::MEMBER_STATE) {
        state if state & IS_FAULTY != 0 => FAULTY,
        state if state & has_role == 0 => SPARE,
        _ => words.descriptor(number, at::ROLE).try_into().unwrap_or(FAULTY),
    };
    let own_state = words.descriptor(number as usize, at::MEMBER_STATE);
    let uuid = at::UUID.iter().fold(0, |uuid, &at| uuid << 32 | u128::from(words.get(at)));
    let mut superblock = Superblock {
        version: Version::V0_90 { is_big_endian },
        array_uuid: Uuid::from_u128(uuid),
        created: words.get(at::CREATED).into(),
        level: words.get(at::LEVEL) as i32,
        layout: words.get(at::LAYOUT),
        used_sectors: u64::from(words.get(at::USED_KIB)) * 2,
        chunk_sectors: words.get_sectors(at::CHUNK_BYTES),
        raid_disks: words.get(at::RAID_DISKS),
        bitmap_offset: (SPACE_BYTES / SECTOR_BYTES) as i32,
        reshape,
        data_sectors: own_sector,
        own_sector,
        number,
        // It has none, and a member's number passes to its successor. Only copies share both of these.
        device_uuid: Uuid::from_u64_pair(number.into(), events),
        device_flags: if own_state & IS_WRITE_MOSTLY == 0 { 0 } else { WRITE_MOSTLY },
        updated: words.get(at::UPDATED).into(),
        events,
        resync_sector: match words.get_u64(at::CHECKPOINT_EVENTS) {
            _ if state & IS_CLEAN != 0 => CLEAN,
            checkpoint_events if checkpoint_events == events => words.get(at::CHECKPOINT).into(),
            _ => 0,
        },
        roles: (0..DESCRIPTORS).map(entry).collect(),
        ..Superblock::default()
    };
    let name = format!("md{}", words.get(at::MINOR));
    superblock.name[..name.len()].copy_from_slice(name.as_bytes());
    superblock.set(feature::BITMAP, state & HAS_BITMAP != 0);
    superblock.set(feature::PARTLY_REBUILT, own_state & IS_IN_SYNC == 0);
    superblock.convert_reshape(1);
    Ok(superblock)
}

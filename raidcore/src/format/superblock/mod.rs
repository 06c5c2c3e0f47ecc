//! Linux md's superblock, in the terms of version 1.

mod reshape;
mod shape;
#[cfg(test)]
mod tests;
pub(crate) mod v0_90;

use std::ops::Range;
use std::time::{SystemTime, UNIX_EPOCH};

use bytes::{Buf, BufMut};
pub(crate) use reshape::{PARITY_LAST, RESHAPE_EPOCH, Reshape, Side};
pub(crate) use shape::is_storable_chunk;
use uuid::Uuid;

use super::take;
use crate::{Role, SECTOR_BYTES};

pub(crate) const MAGIC: u32 = 0xa92b_4efc;
/// The room that a superblock may take.
pub(crate) const SPACE_BYTES: u64 = 4096;
/// Where version 1.2 keeps it.
pub(crate) const V1_2_SECTOR: u64 = 8;
/// With this many entries a superblock is one sector, so a power cut cannot tear it.
pub(crate) const TABLE_ENTRIES: usize = 128;
/// The `resync_sector` of an array with no write under way.
pub(crate) const CLEAN: u64 = u64::MAX;
pub(crate) const SPARE: u16 = 0xffff;
pub(crate) const FAULTY: u16 = 0xfffe;
pub(crate) const JOURNAL: u16 = 0xfffd;
/// Synology adds this to the role of a member that had an error but could not be spared.
const VENDOR_FLAG: u16 = 0x8000;

const FIXED_BYTES: usize = 256;
pub(crate) const MAX_TABLE_ENTRIES: usize = 1920;
const CHECKSUM_AT: Range<usize> = 216..220;
pub(crate) const SECONDS_BITS: u32 = 40;
/// A tombstone's mark, above the former role in `rebuilt_sectors`. md reads that field only on a
/// member that is partly rebuilt.
const RETIRED: u64 = u64::from_be_bytes(*b"retire\0\0");
const WRITE_MOSTLY: u8 = 1;

/// Bits of [`Superblock::features`].
pub(crate) mod feature {
    pub(crate) const BITMAP: u32 = 0x1;
    pub(crate) const PARTLY_REBUILT: u32 = 0x2;
    pub(super) const RESHAPE: u32 = 0x4;
    pub(crate) const BAD_BLOCKS: u32 = 0x8;
    pub(crate) const REPLACEMENT: u32 = 0x10;
    pub(super) const RESHAPE_BACKWARDS: u32 = 0x20;
    pub(super) const NEW_OFFSET: u32 = 0x40;
    pub(crate) const REBUILD_FROM_BITMAP: u32 = 0x80;
    pub(crate) const CLUSTERED: u32 = 0x100;
    pub(crate) const JOURNAL_DEVICE: u32 = 0x200;
    pub(crate) const PARTIAL_PARITY_LOG: u32 = 0x400 | 0x800;
    pub(crate) const RAID0_LAYOUT: u32 = 0x1000;
    pub(crate) const KNOWN: u32 = 0x1fff;
    /// Ours. Linux refuses a member with a bit that it does not know.
    pub(super) const COMMIT_LOG: u32 = 1 << 31;
    /// Ours too.
    pub(super) const IN_SLOTS: u32 = 1 << 30;
    /// The bits that other fields stand for in memory.
    pub(super) const IMPLIED: u32 = RESHAPE | RESHAPE_BACKWARDS | NEW_OFFSET | COMMIT_LOG;
    /// The bits that describe one member and not the array.
    pub(crate) const OWN: u32 = PARTLY_REBUILT | BAD_BLOCKS | REPLACEMENT | REBUILD_FROM_BITMAP;
}

/// Why bytes are not a superblock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum DecodeError {
    #[error("it has no md superblock")]
    Absent,
    #[error("its md superblock is damaged")]
    Damaged,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Version {
    #[default]
    V1,
    /// Never written.
    V0_90 { is_big_endian: bool },
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Superblock {
    pub version: Version,
    pub features: u32,
    pub array_uuid: Uuid,
    pub name: [u8; 32],
    pub created: u64,
    pub level: i32,
    pub layout: u32,
    pub used_sectors: u64,
    pub chunk_sectors: u32,
    pub raid_disks: u32,
    /// Sectors from the superblock. With a partial parity log, that log's offset and size.
    pub bitmap_offset: i32,
    pub reshape: Option<Reshape>,
    pub data_sector: u64,
    pub data_sectors: u64,
    pub own_sector: u64,
    pub rebuilt_sectors: u64,
    /// This member's index in `roles`.
    pub number: u32,
    pub corrected_reads: u32,
    pub device_uuid: Uuid,
    pub device_flags: u8,
    pub bad_log_shift: u8,
    pub bad_log_sectors: u16,
    pub bad_log_offset: i32,
    pub updated: u64,
    pub events: u64,
    /// Redundancy is right below this sector.
    pub resync_sector: u64,
    pub logical_block_bytes: u32,
    /// The first lap of the commit log, while that may hold data which is not in place.
    pub log_lap: Option<u64>,
    pub roles: Vec<u16>,
    /// Whether bytes that must be zero are not: a later format.
    pub has_unknown_fields: bool,
    /// The tombstone of a member that was failed or replaced. The other fields are as they were
    /// before; md sees a member that calls itself faulty.
    pub is_retired: bool,
}

/// The sectors at which versions 1.2, 1.1 and 1.0 keep their superblock.
pub(crate) fn candidate_sectors(disk_bytes: u64) -> impl Iterator<Item = u64> {
    let fits = move |sector: &u64| sector * SECTOR_BYTES + SPACE_BYTES <= disk_bytes;
    [V1_2_SECTOR, 0].into_iter().chain(v1_0_sector(disk_bytes)).filter(fits)
}

pub(crate) fn v1_0_sector(disk_bytes: u64) -> Option<u64> {
    (disk_bytes / SECTOR_BYTES).checked_sub(16).map(|sector| sector & !7)
}

pub(crate) fn timestamp(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs() % (1 << SECONDS_BITS))
}

fn checksum(used: &[u8]) -> u32 {
    let (words, mut rest) = used.as_chunks::<4>();
    let all: u64 = words.iter().map(|&word| u64::from(u32::from_le_bytes(word))).sum();
    let own = u32::from_le_bytes(words[CHECKSUM_AT.start / 4]);
    let sum = all - u64::from(own) + rest.get_uint_le(rest.len());
    ((sum & 0xffff_ffff) + (sum >> 32)) as u32
}

impl Superblock {
    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let mut rest = bytes;
        if rest.len() < FIXED_BYTES || rest.get_u32_le() != MAGIC || rest.get_u32_le() != 1 {
            return Err(DecodeError::Absent);
        }
        let (features, padding) = (rest.get_u32_le(), rest.get_u32_le());
        let mut superblock = Self {
            features: features & !feature::IMPLIED,
            array_uuid: Uuid::from_bytes(take(&mut rest)),
            name: take(&mut rest),
            created: rest.get_u64_le(),
            level: rest.get_i32_le(),
            layout: rest.get_u32_le(),
            used_sectors: rest.get_u64_le(),
            chunk_sectors: rest.get_u32_le(),
            raid_disks: rest.get_u32_le(),
            bitmap_offset: rest.get_i32_le(),
            reshape: Reshape::decode(&take::<28>(&mut rest), features),
            data_sector: rest.get_u64_le(),
            data_sectors: rest.get_u64_le(),
            own_sector: rest.get_u64_le(),
            rebuilt_sectors: rest.get_u64_le(),
            number: rest.get_u32_le(),
            corrected_reads: rest.get_u32_le(),
            device_uuid: Uuid::from_bytes(take(&mut rest)),
            device_flags: rest.get_u8(),
            bad_log_shift: rest.get_u8(),
            bad_log_sectors: rest.get_u16_le(),
            bad_log_offset: rest.get_i32_le(),
            updated: rest.get_u64_le(),
            events: rest.get_u64_le(),
            resync_sector: rest.get_u64_le(),
            ..Self::default()
        };
        let (stored_checksum, entries) = (rest.get_u32_le(), rest.get_u32_le() as usize);
        superblock.logical_block_bytes = rest.get_u32_le();
        let (unused, lap) = (take::<20>(&mut rest), rest.get_u64_le());
        superblock.log_lap = (features & feature::COMMIT_LOG != 0).then_some(lap);
        superblock.has_unknown_fields =
            unused != [0; 20] || padding != 0 || superblock.log_lap.unwrap_or(0) != lap;
        if entries > MAX_TABLE_ENTRIES
            || bytes.get(..FIXED_BYTES + 2 * entries).map(checksum) != Some(stored_checksum)
        {
            return Err(DecodeError::Damaged);
        }
        superblock.roles =
            rest.as_chunks().0[..entries].iter().map(|&entry| u16::from_le_bytes(entry)).collect();
        if superblock.rebuilt_sectors >> 16 == RETIRED >> 16
            && let Some(entry @ &mut FAULTY) = superblock.roles.get_mut(superblock.number as usize)
        {
            *entry = std::mem::take(&mut superblock.rebuilt_sectors) as u16;
            superblock.is_retired = true;
        }
        superblock.features &= !superblock.reshape.map_or(0, |reshape| reshape.features());
        superblock.convert_reshape(1);
        Ok(superblock)
    }

    /// Whole sectors.
    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut stored = self.clone();
        if let Some(role) = self.own_role().filter(|_| self.is_retired) {
            stored.rebuilt_sectors = RETIRED | role.0 as u64;
            stored.roles[self.number as usize] = FAULTY;
        }
        stored.features |= self.log_lap.map_or(0, |_| feature::COMMIT_LOG);
        stored.features |= self.reshape.map_or(0, |reshape| reshape.features());
        stored.convert_reshape(-1);
        stored.encode_fields()
    }

    fn encode_fields(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(SECTOR_BYTES as usize);
        for word in [MAGIC, 1, self.features, 0] {
            bytes.put_u32_le(word);
        }
        bytes.put_slice(self.array_uuid.as_bytes());
        bytes.put_slice(&self.name);
        bytes.put_u64_le(self.created);
        bytes.put_i32_le(self.level);
        bytes.put_u32_le(self.layout);
        bytes.put_u64_le(self.used_sectors);
        bytes.put_u32_le(self.chunk_sectors);
        bytes.put_u32_le(self.raid_disks);
        bytes.put_i32_le(self.bitmap_offset);
        self.reshape.unwrap_or_default().encode(&mut bytes);
        for word in [self.data_sector, self.data_sectors, self.own_sector, self.rebuilt_sectors] {
            bytes.put_u64_le(word);
        }
        bytes.put_u32_le(self.number);
        bytes.put_u32_le(self.corrected_reads);
        bytes.put_slice(self.device_uuid.as_bytes());
        bytes.put_slice(&[self.device_flags, self.bad_log_shift]);
        bytes.put_u16_le(self.bad_log_sectors);
        bytes.put_i32_le(self.bad_log_offset);
        for word in [self.updated, self.events, self.resync_sector] {
            bytes.put_u64_le(word);
        }
        for word in [0, self.roles.len() as u32, self.logical_block_bytes] {
            bytes.put_u32_le(word);
        }
        bytes.put_bytes(0, 20);
        bytes.put_u64_le(self.log_lap.unwrap_or(0));
        bytes.resize(FIXED_BYTES + 2 * self.roles.len(), 0);
        for (entry, role) in bytes[FIXED_BYTES..].as_chunks_mut().0.iter_mut().zip(&self.roles) {
            *entry = role.to_le_bytes();
        }
        let checksum = checksum(&bytes);
        bytes[CHECKSUM_AT].copy_from_slice(&checksum.to_le_bytes());
        bytes.resize(bytes.len().next_multiple_of(SECTOR_BYTES as usize), 0);
        bytes
    }

    /// The length of [`encode`](Self::encode).
    pub(crate) fn stored_bytes(&self) -> u64 {
        ((FIXED_BYTES + 2 * self.roles.len()) as u64).next_multiple_of(SECTOR_BYTES)
    }

    pub(crate) fn has(&self, feature: u32) -> bool {
        self.features & feature != 0
    }

    pub(crate) fn set(&mut self, feature: u32, is_on: bool) {
        self.features = if is_on { self.features | feature } else { self.features & !feature };
    }

    pub(crate) fn is_write_mostly(&self) -> bool {
        self.device_flags & WRITE_MOSTLY != 0
    }

    pub(crate) fn name(&self) -> String {
        let name = self.name.split(|&byte| byte == 0).next().unwrap_or_default();
        String::from_utf8_lossy(name).into_owned()
    }

    /// The role that this table gives to the member with `number`.
    pub(crate) fn role_of(&self, number: u32) -> Option<Role> {
        let entry = *self.roles.get(number as usize)?;
        (u32::from(entry) < self.raid_disks).then_some(Role(entry.into()))
    }

    pub(crate) fn own_role(&self) -> Option<Role> {
        self.role_of(self.number)
    }

    /// The same, for a member whose entry a vendor has flagged.
    pub(crate) fn flagged_role_of(&self, number: u32) -> Option<Role> {
        let role = self.roles.get(number as usize)?.checked_sub(VENDOR_FLAG)?;
        (u32::from(role) < self.raid_disks.min(MAX_TABLE_ENTRIES as u32))
            .then_some(Role(role.into()))
    }

    /// Takes a vendor's flags out of the table.
    pub(crate) fn unflag_roles(&mut self) {
        for number in 0..self.roles.len() {
            if let Some(role) = self.flagged_role_of(number as u32) {
                self.roles[number] = role.0 as u16;
            }
        }
    }

    /// The version as mdadm writes it.
    pub(crate) fn version_name(&self) -> &'static str {
        match (self.version, self.own_sector) {
            (Version::V0_90 { .. }, _) => "0.90",
            (Version::V1, 0) => "1.1",
            (Version::V1, V1_2_SECTOR) => "1.2",
            (Version::V1, _) => "1.0",
        }
    }

    /// The disk's byte at `sectors` from the superblock.
    pub(crate) fn offset_of(&self, sectors: i32) -> Option<u64> {
        self.own_sector.checked_add_signed(sectors.into())?.checked_mul(SECTOR_BYTES)
    }

    /// This member's superblock, with what `array` says of the whole array.
    pub(crate) fn updated_from(&self, array: &Self) -> Self {
        let mut own = self.clone();
        own.take_shape_of(array);
        Self {
            features: array.features & !feature::OWN | self.features & feature::OWN,
            name: array.name,
            updated: array.updated,
            events: array.events,
            resync_sector: array.resync_sector,
            log_lap: array.log_lap,
            roles: array.roles.clone(),
            is_retired: false,
            ..own
        }
    }

    /// Linux writes whole seconds at every update, so a tag in the microseconds proves that it
    /// has made none since ours.
    pub(crate) fn seal(&mut self, epoch: u64) {
        self.unseal();
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(&epoch.to_le_bytes());
        hasher.update(&Self { is_retired: false, ..self.clone() }.encode());
        self.updated |= u64::from(1 + hasher.finalize() % 999_999) << SECONDS_BITS;
    }

    pub(crate) fn unseal(&mut self) {
        self.updated %= 1 << SECONDS_BITS;
    }

    /// Whether it is sealed with any epoch.
    pub(crate) fn has_seal(&self) -> bool {
        self.updated >> SECONDS_BITS != 0
    }

    pub(crate) fn is_sealed(&self, epoch: u64) -> bool {
        let mut sealed = self.clone();
        sealed.seal(epoch);
        sealed.updated == self.updated
    }
}

//! What lies on a member besides data, as pure encoders and decoders.
//! `docs/on-disk-format.md` has the byte tables.

pub(crate) mod area;
pub(crate) mod bad_blocks;
pub(crate) mod bitmap;
pub(crate) mod checksums;
pub(crate) mod fill;
pub(crate) mod lockless_bitmap;
pub(crate) mod log;
pub(crate) mod md_journal;
mod newcomers;
pub(crate) mod record;
pub(crate) mod scrub;
pub(crate) mod signature;
pub(crate) mod slot;
pub(crate) mod space;
pub(crate) mod stamp;
pub(crate) mod superblock;

/// The unit of checksums and of the journal.
pub(crate) const BLOCK_BYTES: u64 = 4096;

fn take<const N: usize>(bytes: &mut &[u8]) -> [u8; N] {
    let mut array = [0; N];
    bytes::Buf::copy_to_slice(bytes, &mut array);
    array
}

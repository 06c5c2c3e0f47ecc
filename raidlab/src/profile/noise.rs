//! Data for experiments that need real bytes.

use bytes::Bytes;
use raidcore::buffer::Buffer;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// Bytes to write, which nothing can compress or take for a hole.
pub(super) fn noise(len: u64, seed: u64) -> Bytes {
    const PERIOD_BYTES: usize = 1 << 20;
    let mut period = vec![0; PERIOD_BYTES.min(len as usize)];
    ChaCha8Rng::seed_from_u64(seed).fill(&mut period[..]);
    let mut noise = Buffer::scratch(len as usize);
    noise.chunks_mut(PERIOD_BYTES).for_each(|part| part.copy_from_slice(&period[..part.len()]));
    noise.freeze()
}

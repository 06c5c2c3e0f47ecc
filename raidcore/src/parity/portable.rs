//! Plain byte arrays, which the compiler vectorises where it can.

use super::field::{self, NIBBLE_PRODUCTS};
use super::vector::Vectors;

#[derive(Clone, Copy)]
pub(super) struct Portable<const N: usize>;

impl<const N: usize> Vectors for Portable<N> {
    type Vector = [u8; N];
    type Factor = &'static [[u8; 16]; 2];
    const BYTES: usize = N;

    #[inline(always)]
    fn zero(self) -> [u8; N] {
        [0; N]
    }

    #[inline(always)]
    fn load(self, bytes: &[u8]) -> [u8; N] {
        *bytes.first_chunk().expect("a whole vector")
    }

    #[inline(always)]
    fn store(self, vector: [u8; N], bytes: &mut [u8]) {
        bytes[..N].copy_from_slice(&vector);
    }

    #[inline(always)]
    fn xor(self, a: [u8; N], b: [u8; N]) -> [u8; N] {
        std::array::from_fn(|i| a[i] ^ b[i])
    }

    #[inline(always)]
    fn double(self, vector: [u8; N]) -> [u8; N] {
        vector.map(field::double)
    }

    #[inline(always)]
    fn factor(self, weight: u8) -> Self::Factor {
        &NIBBLE_PRODUCTS[usize::from(weight)]
    }

    #[inline(always)]
    fn mul(self, vector: [u8; N], [low, high]: Self::Factor) -> [u8; N] {
        vector.map(|byte| low[usize::from(byte & 15)] ^ high[usize::from(byte >> 4)])
    }
}

//! AVX2, and AVX-512 with GFNI.
#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::field::{BIT_MATRICES, NIBBLE_PRODUCTS, REDUCTION};
use super::kernels::Kernel;
use super::vector::Vectors;

/// An output this long would only push other data out of the cache, so it is written past it.
const STREAM_BYTES_MIN: usize = 1 << 20;

/// How outputs are written.
#[derive(Clone, Copy, PartialEq)]
enum Stores {
    Cached,
    /// Non-temporal where aligned. Only used inside [`Stores::run`], which fences them.
    Streamed,
}

impl Stores {
    /// Runs `kernel` on the operations that `ops` makes for the kind of store that suits it.
    #[inline(always)]
    fn run<V: Vectors>(kernel: impl Kernel, ops: fn(Self) -> V) {
        if kernel.len() < STREAM_BYTES_MIN {
            return kernel.run(ops(Self::Cached));
        }
        kernel.run(ops(Self::Streamed));
        // SAFETY: every x86-64 has the instruction.
        unsafe { _mm_sfence() }
    }
}

/// Proof that the CPU has AVX2.
#[derive(Clone, Copy)]
pub(super) struct Avx2(Stores);

impl Avx2 {
    pub(super) fn detect() -> Option<Self> {
        is_x86_feature_detected!("avx2").then_some(Self(Stores::Cached))
    }

    pub(super) fn run(self, kernel: impl Kernel) {
        #[target_feature(enable = "avx2")]
        fn compiled_for_it(kernel: impl Kernel) {
            Stores::run(kernel, Avx2);
        }
        // SAFETY: `self` proves the CPU feature.
        unsafe { compiled_for_it(kernel) }
    }
}

impl Vectors for Avx2 {
    type Vector = __m256i;
    type Factor = [__m256i; 2];
    const BYTES: usize = 32;

    #[inline(always)]
    fn zero(self) -> __m256i {
        // SAFETY: `self` proves the CPU feature.
        unsafe { _mm256_setzero_si256() }
    }

    #[inline(always)]
    fn load(self, bytes: &[u8]) -> __m256i {
        // SAFETY: `self` proves the CPU feature, and slicing checks the length.
        unsafe { _mm256_loadu_si256(bytes[..Self::BYTES].as_ptr().cast()) }
    }

    #[inline(always)]
    fn store(self, vector: __m256i, bytes: &mut [u8]) {
        let target = bytes[..Self::BYTES].as_mut_ptr().cast::<__m256i>();
        // SAFETY: `self` proves the CPU feature, slicing checks the length, and a streamed store
        // is aligned and is fenced before the output is used.
        unsafe {
            if self.0 == Stores::Streamed && target.is_aligned() {
                _mm256_stream_si256(target, vector);
            } else {
                _mm256_storeu_si256(target, vector);
            }
        }
    }

    #[inline(always)]
    fn xor(self, a: __m256i, b: __m256i) -> __m256i {
        // SAFETY: `self` proves the CPU feature.
        unsafe { _mm256_xor_si256(a, b) }
    }

    #[inline(always)]
    fn double(self, vector: __m256i) -> __m256i {
        // SAFETY: `self` proves the CPU feature.
        unsafe {
            let overflows = _mm256_cmpgt_epi8(self.zero(), vector);
            let reduction = _mm256_and_si256(overflows, _mm256_set1_epi8(REDUCTION as i8));
            self.xor(_mm256_add_epi8(vector, vector), reduction)
        }
    }

    #[inline(always)]
    fn factor(self, weight: u8) -> [__m256i; 2] {
        let [low, high] = &NIBBLE_PRODUCTS[usize::from(weight)];
        // SAFETY: `self` proves the CPU feature, and each table has the 16 bytes that are loaded.
        unsafe {
            [
                _mm256_broadcastsi128_si256(_mm_loadu_si128(low.as_ptr().cast())),
                _mm256_broadcastsi128_si256(_mm_loadu_si128(high.as_ptr().cast())),
            ]
        }
    }

    #[inline(always)]
    fn mul(self, vector: __m256i, [low, high]: [__m256i; 2]) -> __m256i {
        // SAFETY: `self` proves the CPU feature.
        unsafe {
            let mask = _mm256_set1_epi8(15);
            let low_nibbles = _mm256_and_si256(vector, mask);
            let high_nibbles = _mm256_and_si256(_mm256_srli_epi16::<4>(vector), mask);
            self.xor(_mm256_shuffle_epi8(low, low_nibbles), _mm256_shuffle_epi8(high, high_nibbles))
        }
    }
}

/// Proof that the CPU has AVX-512 and GFNI.
#[derive(Clone, Copy)]
pub(super) struct Gfni(Stores);

impl Gfni {
    pub(super) fn detect() -> Option<Self> {
        let is_present = is_x86_feature_detected!("gfni")
            && is_x86_feature_detected!("avx512f")
            && is_x86_feature_detected!("avx512bw");
        is_present.then_some(Self(Stores::Cached))
    }

    pub(super) fn run(self, kernel: impl Kernel) {
        #[target_feature(enable = "gfni,avx512f,avx512bw")]
        fn compiled_for_it(kernel: impl Kernel) {
            Stores::run(kernel, Gfni);
        }
        // SAFETY: `self` proves the CPU features.
        unsafe { compiled_for_it(kernel) }
    }
}

impl Vectors for Gfni {
    type Vector = __m512i;
    type Factor = __m512i;
    const BYTES: usize = 64;

    #[inline(always)]
    fn zero(self) -> __m512i {
        // SAFETY: `self` proves the CPU features.
        unsafe { _mm512_setzero_si512() }
    }

    #[inline(always)]
    fn load(self, bytes: &[u8]) -> __m512i {
        // SAFETY: `self` proves the CPU features, and slicing checks the length.
        unsafe { _mm512_loadu_si512(bytes[..Self::BYTES].as_ptr().cast()) }
    }

    #[inline(always)]
    fn store(self, vector: __m512i, bytes: &mut [u8]) {
        let target = bytes[..Self::BYTES].as_mut_ptr().cast::<__m512i>();
        // SAFETY: `self` proves the CPU features, slicing checks the length, and a streamed store
        // is aligned and is fenced before the output is used.
        unsafe {
            if self.0 == Stores::Streamed && target.is_aligned() {
                _mm512_stream_si512(target, vector);
            } else {
                _mm512_storeu_si512(target, vector);
            }
        }
    }

    #[inline(always)]
    fn xor(self, a: __m512i, b: __m512i) -> __m512i {
        // SAFETY: `self` proves the CPU features.
        unsafe { _mm512_xor_si512(a, b) }
    }

    #[inline(always)]
    fn double(self, vector: __m512i) -> __m512i {
        self.mul(vector, self.factor(2))
    }

    #[inline(always)]
    fn factor(self, weight: u8) -> __m512i {
        // SAFETY: `self` proves the CPU features.
        unsafe { _mm512_set1_epi64(BIT_MATRICES[usize::from(weight)].cast_signed()) }
    }

    #[inline(always)]
    fn mul(self, vector: __m512i, matrix: __m512i) -> __m512i {
        // SAFETY: `self` proves the CPU features.
        unsafe { _mm512_gf2p8affine_epi64_epi8::<0>(vector, matrix) }
    }
}

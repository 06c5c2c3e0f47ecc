//! XOR, P+Q and recovery kernels over GF(2^8), with md's polynomial 0x11d and generator 2.
//!
//! All slices of one call have the same length, which may be anything. Outputs are overwritten.
//! Each kernel is written once, over a small set of vector operations, and runs on the best
//! instruction set that the CPU has.

pub mod field;
mod kernels;
mod portable;
#[cfg(test)]
mod tests;
mod vector;
#[cfg(target_arch = "x86_64")]
mod x86;

use kernels::{Combine, Kernel, Pq, Xor};

/// Evaluates `$body` with `$sources` as an array, where its length is one of `$counts`. The loop
/// over sources then unrolls, and a load of its own for each lets the CPU prefetch them all.
macro_rules! with_fixed_count {
    ($sources:ident, [$($count:literal),*], $body:expr) => {
        $(if let Ok($sources) = <[&[u8]; $count]>::try_from($sources) { $body } else)* { $body }
    };
}

/// `out` = the XOR of one or more `sources`.
pub fn xor(sources: &[&[u8]], out: &mut [u8]) {
    with_fixed_count!(sources, [2, 3, 4, 5, 6, 7, 8], run(Xor::new(sources, out)));
}

/// `p` = the XOR of `data`, and `q` = the sum of `data[i]` times the generator to the power `i`.
pub fn pq(data: &[&[u8]], p: &mut [u8], q: &mut [u8]) {
    with_fixed_count!(data, [2, 3, 4, 5, 6, 7, 8], run(Pq::new(data, p, q)));
}

/// `out` = the sum of `sources[i]` times `weights[i]`.
pub fn combine(sources: &[&[u8]], weights: &[u8], out: &mut [u8]) {
    if weights.iter().all(|&weight| weight == 1) {
        xor(sources, out);
    } else {
        run(Combine::new(sources, [weights], [out]));
    }
}

/// Two [`combine`]s of the same sources in one pass: the recovery of two members.
pub fn combine_two(sources: &[&[u8]], weights: [&[u8]; 2], out: [&mut [u8]; 2]) {
    run(Combine::new(sources, weights, out));
}

fn run(kernel: impl Kernel) {
    #[cfg(target_arch = "x86_64")]
    if let Some(gfni) = x86::Gfni::detect() {
        return gfni.run(kernel);
    } else if let Some(avx2) = x86::Avx2::detect() {
        return avx2.run(kernel);
    }
    kernel.run(portable::Portable::<16>);
}

//! XOR, P+Q and recovery kernels over GF(2^8), with md's polynomial 0x11d and generator 2.
//!
//! All slices of one call have the same length, which may be anything. Outputs are overwritten.

/// Arithmetic on single bytes, for working out coefficients.
pub mod field {
    /// The product of two elements.
    pub const fn mul(mut a: u8, mut b: u8) -> u8 {
        let mut product = 0;
        while b != 0 {
            product ^= a * (b & 1);
            a = (a << 1) ^ ((a >> 7) * 0x1d);
            b >>= 1;
        }
        product
    }

    /// The generator to the power `exponent`.
    pub fn exp(exponent: usize) -> u8 {
        (0..exponent % 255).fold(1, |power, _| mul(power, 2))
    }

    /// The inverse of an element other than 0.
    pub fn inv(a: u8) -> u8 {
        (1..=255).find(|&b| mul(a, b) == 1).expect("zero has no inverse")
    }
}

/// `out` = the XOR of one or more `sources`.
pub fn xor(sources: &[&[u8]], out: &mut [u8]) {
    out.fill(0);
    sources.iter().for_each(|s| out.iter_mut().zip(*s).for_each(|(o, s)| *o ^= s));
}

/// `p` = the XOR of `data`, and `q` = the sum of `data[i]` times the generator to the power `i`.
pub fn pq(data: &[&[u8]], p: &mut [u8], q: &mut [u8]) {
    xor(data, p);
    combine(data, &(0..data.len()).map(field::exp).collect::<Vec<_>>(), q);
}

/// `out` = the sum of `sources[i]` times `weights[i]`.
pub fn combine(sources: &[&[u8]], weights: &[u8], out: &mut [u8]) {
    out.fill(0);
    for (source, &weight) in sources.iter().zip(weights) {
        out.iter_mut().zip(*source).for_each(|(o, &s)| *o ^= field::mul(s, weight));
    }
}

/// Two [`combine`]s of the same sources in one pass: the recovery of two members.
pub fn combine_two(sources: &[&[u8]], weights: [&[u8]; 2], out: [&mut [u8]; 2]) {
    weights.into_iter().zip(out).for_each(|(weights, out)| combine(sources, weights, out));
}

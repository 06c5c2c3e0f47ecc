//! Arithmetic on single bytes, for working out coefficients.

/// The polynomial 0x11d, without its leading term.
pub(super) const REDUCTION: u8 = 0x1d;

/// Two periods, so that a sum of two logarithms needs no reduction.
static POWERS: [u8; 510] = {
    let (mut powers, mut exponent) = ([1; 510], 1);
    while exponent < powers.len() {
        powers[exponent] = double(powers[exponent - 1]);
        exponent += 1;
    }
    powers
};

static LOGARITHMS: [u8; 256] = {
    let (mut logarithms, mut exponent) = ([0; 256], 0);
    while exponent < 255 {
        logarithms[POWERS[exponent] as usize] = exponent as u8;
        exponent += 1;
    }
    logarithms
};

/// For each weight, its products with the 16 low nibbles and with the 16 high ones.
pub(super) static NIBBLE_PRODUCTS: [[[u8; 16]; 2]; 256] = {
    let (mut tables, mut index) = ([[[0; 16]; 2]; 256], 0);
    while index < 256 * 16 {
        let (weight, nibble) = (index / 16, index % 16);
        tables[weight][0][nibble] = mul(weight as u8, nibble as u8);
        tables[weight][1][nibble] = mul(weight as u8, (nibble as u8) << 4);
        index += 1;
    }
    tables
};

/// For each weight, multiplication by it as the bit matrix that GF2P8AFFINEQB takes: byte `7 - i`
/// selects the input bits that make output bit `i`. GF2P8MULB is no use, as it has AES's polynomial.
#[cfg(any(target_arch = "x86_64", test))]
pub(super) static BIT_MATRICES: [u64; 256] = {
    let (mut matrices, mut index) = ([0; 256], 0);
    while index < 256 * 64 {
        let (weight, output_bit, input_bit) = (index / 64, index / 8 % 8, index % 8);
        let is_set = mul(weight as u8, 1 << input_bit) >> output_bit & 1;
        matrices[weight] |= (is_set as u64) << (8 * (7 - output_bit) + input_bit);
        index += 1;
    }
    matrices
};

/// The product with the generator.
#[inline(always)]
pub(super) const fn double(a: u8) -> u8 {
    (a << 1) ^ ((a.cast_signed() >> 7).cast_unsigned() & REDUCTION)
}

/// The product of two elements.
pub const fn mul(a: u8, b: u8) -> u8 {
    if a == 0 || b == 0 {
        return 0;
    }
    POWERS[LOGARITHMS[a as usize] as usize + LOGARITHMS[b as usize] as usize]
}

/// The generator to the power `exponent`.
pub fn exp(exponent: usize) -> u8 {
    POWERS[exponent % 255]
}

/// The inverse of an element other than 0.
pub fn inv(a: u8) -> u8 {
    assert!(a != 0, "zero has no inverse");
    POWERS[255 - usize::from(LOGARITHMS[usize::from(a)])]
}

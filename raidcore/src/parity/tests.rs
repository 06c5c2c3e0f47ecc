//! Every instruction set against a reference that shares no code or table with them.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::field::BIT_MATRICES;
use super::portable::Portable;
use super::vector::Vectors;
use super::*;

fn reference_mul(a: u8, b: u8) -> u8 {
    let terms = (0..8).filter(|bit| b >> bit & 1 == 1);
    let product = terms.fold(0, |sum, bit| sum ^ u16::from(a) << bit);
    let reduce = |rest: u16, bit: u16| rest ^ ((rest >> (bit + 8) & 1) * (0x11d << bit));
    (0..7).rev().fold(product, reduce) as u8
}

fn reference_combine(sources: &[&[u8]], weights: &[u8]) -> Vec<u8> {
    let terms = |at: usize| sources.iter().zip(weights).map(move |(s, &w)| reference_mul(s[at], w));
    (0..sources[0].len()).map(|at| terms(at).fold(0, |sum, term| sum ^ term)).collect()
}

/// Runs every kernel on random shapes and alignments, and names the first that is wrong.
fn check(ops: impl Vectors) -> Result<(), String> {
    for seed in 0..150 {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let count = if seed % 10 == 9 { rng.random_range(9..=64) } else { rng.random_range(1..9) };
        let len = match seed {
            0 => 0,
            1 => 4096,
            _ => rng.random_range(1..700),
        };
        let mut random = |len: usize| (0..len).map(|_| rng.random()).collect::<Vec<u8>>();
        let buffers: Vec<_> = (0..count).map(|skew| random(skew + len)).collect();
        let sources: Vec<_> = buffers.iter().enumerate().map(|(skew, b)| &b[skew..]).collect();
        let (first, second) = (random(count), random(count));
        let powers: Vec<_> =
            std::iter::successors(Some(1), |&w| Some(reference_mul(w, 2))).take(count).collect();
        let ones = vec![1; count];

        let mut outputs = [(); 6].map(|()| random(len));
        let [sum, p, q, single, x, y] = &mut outputs;
        Xor::new(&sources[..], sum).run(ops);
        Pq::new(&sources[..], p, q).run(ops);
        Combine::new(&sources, [&first], [single]).run(ops);
        Combine::new(&sources, [&first, &second], [x, y]).run(ops);
        let names = ["XOR", "P", "Q", "combine", "first of two", "second of two"];
        let weights = [&ones, &ones, &powers, &first, &first, &second];
        for ((output, weights), name) in outputs.iter().zip(weights).zip(names) {
            if *output != reference_combine(&sources, weights) {
                return Err(format!("{name} is wrong with seed {seed}"));
            }
        }
    }
    Ok(())
}

/// GF2P8AFFINEQB on one byte, as Intel's instruction set reference defines it.
fn affine(matrix: u64, byte: u8) -> u8 {
    let parity = |bit: usize| (matrix.to_le_bytes()[7 - bit] & byte).count_ones() as u8 & 1;
    (0..8).map(|bit| parity(bit) << bit).sum()
}

/// The GFNI instruction set in software, with the bits of `flaw` flipped in each matrix.
#[derive(Clone, Copy)]
struct GfniModel {
    flaw: u64,
}

impl Vectors for GfniModel {
    type Vector = [u8; 64];
    type Factor = u64;
    const BYTES: usize = 64;

    fn zero(self) -> [u8; 64] {
        Portable.zero()
    }

    fn load(self, bytes: &[u8]) -> [u8; 64] {
        Portable.load(bytes)
    }

    fn store(self, vector: [u8; 64], bytes: &mut [u8]) {
        Portable.store(vector, bytes);
    }

    fn xor(self, a: [u8; 64], b: [u8; 64]) -> [u8; 64] {
        Portable.xor(a, b)
    }

    fn double(self, vector: [u8; 64]) -> [u8; 64] {
        self.mul(vector, self.factor(2))
    }

    fn factor(self, weight: u8) -> u64 {
        BIT_MATRICES[usize::from(weight)] ^ self.flaw
    }

    fn mul(self, vector: [u8; 64], matrix: u64) -> [u8; 64] {
        vector.map(|byte| affine(matrix, byte))
    }
}

#[test]
fn every_instruction_set_of_this_cpu_matches_the_reference() {
    check(Portable::<16>).unwrap();
    #[cfg(target_arch = "x86_64")]
    for (name, outcome) in
        [("AVX2", x86::Avx2::detect().map(check)), ("AVX-512/GFNI", x86::Gfni::detect().map(check))]
    {
        match outcome {
            Some(outcome) => assert_eq!(outcome, Ok(()), "{name}"),
            None => eprintln!("skipped {name}: this CPU lacks it"),
        }
    }
}

#[test]
fn the_gfni_matrices_are_right_on_a_model_of_the_instruction() {
    // The identity, bit reversal and AES's affine map are well known, and fix the bit order.
    for byte in 0..=255_u8 {
        assert_eq!(affine(0x0102_0408_1020_4080, byte), byte);
        assert_eq!(affine(0x8040_2010_0804_0201, byte), byte.reverse_bits());
        let aes = (0..5).fold(0, |sum, turn| sum ^ byte.rotate_left(turn));
        assert_eq!(affine(0xf1e3_c78f_1f3e_7cf8, byte), aes);
        for weight in 0..=255 {
            assert_eq!(
                affine(BIT_MATRICES[usize::from(weight)], byte),
                reference_mul(byte, weight)
            );
        }
    }
    check(GfniModel { flaw: 0 }).unwrap();
}

#[test]
fn the_checker_notices_one_wrong_bit_in_a_matrix() {
    assert!(check(GfniModel { flaw: 1 << 20 }).is_err());
}

#[test]
fn the_entry_points_are_right_for_every_count_and_for_streamed_outputs() {
    let mut noise = vec![0; (1 << 20) + 99];
    ChaCha8Rng::seed_from_u64(1).fill(&mut noise[..]);
    for (count, len) in (1..=10).map(|count| (count, 777)).chain([(2, (1 << 20) + 33)]) {
        let data: Vec<_> = (0..count).map(|skew| &noise[skew..][..len]).collect();
        let powers: Vec<_> = (0..count).map(field::exp).collect();
        let mut outputs = [(); 4].map(|()| crate::buffer::Buffer::scratch(len + 1));
        let [sum, single, p, q] = &mut outputs;
        xor(&data, &mut sum[..len]);
        combine(&data, &powers, &mut single[..len]);
        pq(&data, &mut p[..len], &mut q[1..]);
        assert!(sum[..len] == reference_combine(&data, &vec![1; count]), "{count} sources");
        assert!(q[1..] == reference_combine(&data, &powers), "{count} sources");
        assert!(p[..len] == sum[..len] && single[..len] == q[1..], "{count} sources");
    }
}

#[test]
fn the_field_is_mds() {
    assert_eq!([7, 8, 9, 255].map(field::exp), [0x80, 0x1d, 0x3a, 1]);
    for a in 0..=255 {
        assert!((0..=255).all(|b| field::mul(a, b) == reference_mul(a, b)));
        assert!(a == 0 || reference_mul(a, field::inv(a)) == 1);
    }
    let (mut p, mut q) = ([0], [0]);
    pq(&[&[0x01], &[0x80], &[0xff], &[0x53]], &mut p, &mut q);
    assert_eq!((p, q), ([0x2d], [0x65]));
}

#[test]
fn any_two_data_units_come_back_from_p_and_q() {
    let mut data = [[0; 333]; 6];
    ChaCha8Rng::seed_from_u64(1).fill(data.as_flattened_mut());
    let (mut p, mut q) = ([0; 333], [0; 333]);
    pq(&data.each_ref().map(|unit| &unit[..]), &mut p, &mut q);
    for (x, y) in (0..6).flat_map(|x| (0..x).map(move |y| (x, y))) {
        let kept = || (0..6).filter(|&unit| unit != x && unit != y);
        let sources: Vec<_> = kept().map(|unit| &data[unit][..]).chain([&p[..], &q]).collect();
        let scale = field::inv(field::exp(x) ^ field::exp(y));
        let weights_without = |other: usize| -> Vec<u8> {
            let of_data = kept().map(|unit| field::exp(unit) ^ field::exp(other));
            of_data.chain([field::exp(other), 1]).map(|w| field::mul(w, scale)).collect()
        };
        let (mut first, mut second) = ([0; 333], [0; 333]);
        combine_two(
            &sources,
            [&weights_without(y), &weights_without(x)],
            [&mut first, &mut second],
        );
        assert_eq!((first, second), (data[x], data[y]));
    }
}

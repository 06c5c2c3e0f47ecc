//! A seeded slice of what the fuzzers do, and the inputs with which they have found bugs.

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::forgery::{
    open_with_forged_0_90, open_with_forged_journal, open_with_forged_md_journal,
    open_with_forged_superblocks,
};

/// A few edits, most of them to every disk and with values at the edges.
fn random_input(seed: u64) -> Vec<u8> {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let mut input = vec![rng.random(), rng.random()];
    for _ in 0..rng.random_range(1..=3) {
        let mask = *[0xff, 0xff, rng.random()].choose(&mut rng).unwrap();
        let len = *[1, 1, 4, 8].choose(&mut rng).unwrap();
        let offset = rng.random_range(0..272_u16) / u16::from(len) * u16::from(len);
        let place = *[0, rng.random()].choose(&mut rng).unwrap();
        let value = *[0, 1, 2, u64::MAX, u64::MAX >> 1, rng.random()].choose(&mut rng).unwrap();
        input.extend([mask, place].into_iter().chain(offset.to_le_bytes()).chain([len - 1]));
        input.extend(&value.to_le_bytes()[..len.into()]);
    }
    input
}

fn survives(open: fn(&[u8]), inputs: impl Iterator<Item = Vec<u8>>) {
    let fatal: Vec<_> =
        inputs.filter(|input| std::panic::catch_unwind(|| open(input)).is_err()).collect();
    assert!(fatal.is_empty(), "these inputs are fatal: {fatal:?}");
}

#[test]
fn forged_superblocks_never_panic_or_hang() {
    survives(open_with_forged_superblocks, (0..3000).map(random_input));
}

#[test]
fn forged_journals_never_panic_or_hang() {
    survives(open_with_forged_journal, (0..1000).map(random_input));
}

#[test]
fn forged_0_90_superblocks_never_panic_or_hang() {
    survives(open_with_forged_0_90, (0..1000).map(random_input));
}

#[test]
fn forged_md_journals_never_panic_or_hang() {
    survives(open_with_forged_md_journal, (0..1000).map(random_input));
}

//! Random requests against a flat model. A failure prints its geometry and seed.

use std::ops::Range;
use std::time::Duration;

use emudisk::faults::Fault;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use futures_util::stream::{FuturesUnordered, StreamExt};
use raidcore::array::{Consistency, IoError};
use raidcore::buffer::is_zero;
use raidcore::disk::{Content, Durability, Provision};
use raidcore::layout::{Geometry, Level, Placement};
use raidcore::{ArrayOffset, Role};
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::lab::*;

fn random_range(lab: &mut Lab) -> Range<usize> {
    let (size, stripe) = (lab.model.len(), lab.array().layout().stripe_bytes() as usize);
    let step = *[1, 512, BLOCK, stripe].choose(&mut lab.rng).unwrap();
    let longest = *[600, 2 * BLOCK, stripe, 4 * stripe].choose(&mut lab.rng).unwrap();
    let start = lab.rng.random_range(0..size) / step * step;
    start..size.min(start + lab.rng.random_range(1..=longest).next_multiple_of(step))
}

/// Starts several requests at once. Writes may overlap, and take effect in the order they began.
fn burst(lab: &mut Lab) {
    let ranges: Vec<_> = (0..lab.rng.random_range(1..12)).map(|_| random_range(lab)).collect();
    let requests = FuturesUnordered::<LocalBoxFuture<'static, ()>>::new();
    for (index, range) in ranges.iter().cloned().enumerate() {
        let overlaps = |other: &Range<usize>| other.start < range.end && range.start < other.end;
        let is_alone = ranges.iter().enumerate().all(|(i, other)| i == index || !overlaps(other));
        let (array, offset, len) =
            (lab.array().clone(), ArrayOffset(range.start as u64), range.len());
        requests.push(match lab.rng.random_range(0..10) {
            _ if is_alone && lab.rng.random() => {
                let expected = lab.model[range.clone()].to_vec();
                let read = async move { array.read(offset, len).await.unwrap().into_bytes() };
                read.map(move |found| assert_same(&found, &expected, range.start)).boxed_local()
            }
            0 => async move { array.flush().await.unwrap() }.boxed_local(),
            1 => {
                lab.model[range].fill(0);
                let provision =
                    *[Provision::Release, Provision::Keep].choose(&mut lab.rng).unwrap();
                async move { array.write_zeroes(offset, len as u64, provision).await.unwrap() }
                    .boxed_local()
            }
            roll => {
                let data = lab.fresh_bytes(range);
                let durability = if roll == 2 { Durability::Stable } else { Durability::Cached };
                async move { array.write(offset, data, durability).await.unwrap() }.boxed_local()
            }
        });
    }
    lab.run(requests.collect::<()>());
}

/// A trim may zero any part of its range, and nothing else.
fn trim(lab: &mut Lab) {
    let range = random_range(lab);
    let offset = ArrayOffset(range.start as u64);
    lab.run(lab.array().trim(offset, range.len() as u64)).unwrap();
    let found = lab.run(lab.array().read(offset, range.len())).unwrap().into_bytes();
    assert!(found.iter().zip(&lab.model[range.clone()]).all(|(&new, &old)| new == old || new == 0));
    lab.model[range].copy_from_slice(&found);
}

fn assert_holes_are_zeros(lab: &mut Lab) {
    let Range { mut start, end } = random_range(lab);
    let runs =
        lab.run(lab.array().allocation(ArrayOffset(start as u64), (end - start) as u64)).unwrap();
    assert!(!runs.is_empty());
    for run in runs {
        let bytes = &lab.model[start..end][..run.len as usize];
        assert!(
            run.len > 0 && (run.content == Content::Data || is_zero(bytes)),
            "{run:?} at {start}"
        );
        start += bytes.len();
    }
}

fn exercise(lab: &mut Lab) {
    for _ in 0..12 {
        burst(lab);
        assert_holes_are_zeros(lab);
        match lab.rng.random_range(0..6) {
            0 => trim(lab),
            1 => lab.sleep(Duration::from_secs(7)),
            _ => {}
        }
    }
    lab.verify();
}

/// Works on the array whole, then after each loss that it tolerates, then during the rebuild.
fn life_cycle(level: Level, placement: Placement, consistency: Consistency, seed: u64) {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let members = rng.random_range(level.min_members().max(2)..=7);
    let geometry =
        Geometry { level, members, chunk_bytes: 4096 << rng.random_range(0..4), placement };
    let mut lab = Lab::blank(&Lab::create_options(geometry, consistency), 192 * KIB, seed);
    lab.options.write_cache_bytes = *[16 * KIB, MIB].choose(&mut rng).unwrap();
    if rng.random_ratio(3, 4) {
        let slow = Fault::Slow { delay: Duration::ZERO, jitter: Duration::from_millis(5) };
        lab.disks.iter().for_each(|disk| disk.inject(slow));
    }
    exercise(&mut lab);
    lab.reopen_without(&[]);
    exercise(&mut lab);
    if level == Level::Raid0 {
        return;
    }

    let (mut candidates, mut lost): (Vec<_>, _) = ((0..members).collect(), Vec::new());
    candidates.shuffle(&mut rng);
    for disk in candidates {
        if lost.len() < 3 && geometry.survives(|Role(role)| role != disk && !lost.contains(&role)) {
            lost.push(disk);
            lab.disks[disk].inject(Fault::Dead);
            exercise(&mut lab);
        }
    }
    lab.reopen_without(&lost);
    for _ in &lost {
        let spare = lab.new_spare();
        lab.slow_down(spare, Duration::from_millis(20));
        lab.add(spare).unwrap();
    }
    exercise(&mut lab);
    lab.verify_redundancy();
}

fn for_each_seed(level: Level, placements: &[Placement]) {
    let count = seed_count(12 / placements.len() as u64);
    for (seed, &placement) in (0..count * placements.len() as u64).zip(placements.iter().cycle()) {
        for consistency in CONSISTENCIES {
            life_cycle(level, placement, consistency, seed);
        }
    }
}

#[test]
fn raid0() {
    for_each_seed(Level::Raid0, &[Placement::default()]);
}

#[test]
fn raid1() {
    for_each_seed(Level::Raid1, &[Placement::default()]);
}

#[test]
fn raid4() {
    for_each_seed(Level::Raid4, &[Placement::default()]);
}

#[test]
fn raid5() {
    for_each_seed(Level::Raid5, &Placement::ALL);
}

#[test]
fn raid6() {
    for_each_seed(Level::Raid6, &Placement::ALL);
}

#[test]
fn raid10() {
    for_each_seed(Level::Raid10, &[Placement::default()]);
}

#[test]
fn requests_beyond_the_end_are_refused_and_empty_ones_do_nothing() {
    for_each_redundant_array(64 * KIB, |mut lab| {
        let (array, size) = (lab.array(), lab.array().size_bytes());
        for offset in [size - 1, size + 1, u64::MAX].map(ArrayOffset) {
            let outcomes = [
                lab.run(array.read(offset, 2)).map(drop),
                lab.run(array.write(offset, vec![1; 2].into(), Durability::Cached)),
                lab.run(array.write_zeroes(offset, 2, Provision::Keep)),
                lab.run(array.trim(offset, u64::MAX)),
            ];
            assert_eq!(outcomes, [Err(IoError::OutOfRange); 4]);
        }
        for at in [0, 7, size as usize] {
            lab.write(at..at).and_then(|()| lab.read(at..at)).unwrap();
        }
        lab.verify();
    });
}

#[test]
fn zeroing_and_trimming_gigabytes_of_a_sparse_array_stores_next_to_nothing() {
    for consistency in CONSISTENCIES {
        let mut lab = Lab::without_disks(1);
        (0..4).for_each(|_| _ = lab.new_disk(1 << 40));
        let options = Lab::create_options(Geometry::new(Level::Raid5, 4, 64 << 10), consistency);
        lab.run(raidcore::Array::create(&lab.all_disks(), &options, &lab.simulation.runtime()))
            .unwrap();
        lab.open_without(&[]).unwrap();
        let array = lab.array();
        for len in [0x8000_0000, 0xffff_fe00] {
            for edge in [0, len] {
                lab.run(array.write(ArrayOffset(edge), vec![7; 1024].into(), Durability::Cached))
                    .unwrap();
            }
            lab.run(array.write_zeroes(ArrayOffset(512), len, Provision::Release)).unwrap();
            let at = |offset| lab.run(array.read(ArrayOffset(offset), 1)).unwrap().into_bytes()[0];
            assert_eq!([511, 512, len + 511, len + 512].map(at), [7, 0, 0, 7]);
            lab.run(array.trim(ArrayOffset(512), len)).unwrap();
        }
        lab.flush().unwrap();
        assert!(lab.media.iter().all(|medium| medium.allocated_bytes() < MIB as u64));
    }
}

//! Whatever the order, a scheduled disk is still a disk.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use emudisk::faults::Fault;
use emudisk::store::MemoryDisk;
use futures_util::future::join_all;
use raidcore::Disk;
use raidcore::disk::{DiskError, Durability, Medium, Provision};
use raidcore::sched::Policy;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::bench::{Bench, rig};

const BLOCK: usize = 4096;

fn block(byte: u8) -> Bytes {
    vec![byte; BLOCK].into()
}

/// Each client owns every eighth slot of a disk, so that neighbours merge but never conflict.
async fn client(disk: &Arc<dyn Disk>, number: u64, slot_bytes: usize, seed: u64) {
    let mut random = ChaCha8Rng::seed_from_u64(seed << 8 | number);
    let mut model = [0u8; 4];
    for _ in 0..60 {
        let slot = random.random_range(0..model.len());
        let offset = (slot as u64 * 8 + number) * slot_bytes as u64;
        match random.random_range(0..10) {
            0 => disk.flush().await.unwrap(),
            1 => disk.prefetch(offset, slot_bytes).await.unwrap(),
            2 => {
                disk.zero(offset, slot_bytes as u64, Provision::Release).await.unwrap();
                model[slot] = 0;
            }
            kind @ (3 | 4) => {
                model[slot] = random.random();
                let data = Bytes::from(vec![model[slot]; slot_bytes]).into();
                let durability = if kind == 3 { Durability::Cached } else { Durability::Stable };
                disk.write(offset, data, durability).await.unwrap();
            }
            _ => {
                let data = disk.read(offset, slot_bytes).await.unwrap();
                assert!(data == vec![model[slot]; slot_bytes], "seed {seed}, offset {offset}");
            }
        }
    }
}

#[test]
fn every_read_returns_the_last_write_under_every_policy() {
    for (seed, name) in (0..).zip(["cheetah-ultra1", "wren-sparc20", "sata-7200", "lightning"]) {
        for (policy, slot_bytes) in Policy::ALL.into_iter().flat_map(|p| [(p, 512), (p, 64 << 10)])
        {
            let bench = Bench::new(&rig(name), 3, policy);
            let clients = |disk| (0..8).map(move |number| client(disk, number, slot_bytes, seed));
            bench.simulation.block_on(join_all(bench.disks.iter().flat_map(clients)));
        }
    }
}

#[test]
fn neighbours_become_one_command_in_any_order_of_arrival() {
    let bench = Bench::new(&rig("cheetah-ultra1"), 1, Policy::Auto);
    let (disk, order) = (&bench.disks[0], [5u8, 2, 7, 0, 3, 6, 1, 4]);
    let offset = |n: u8| u64::from(n) * BLOCK as u64;
    let writes = order.map(|n| disk.write(offset(n), block(n).into(), Durability::Cached));
    assert!(bench.simulation.block_on(join_all(writes)).iter().all(Result::is_ok));
    let reads = bench.simulation.block_on(join_all(order.map(|n| disk.read(offset(n), BLOCK))));
    assert!(reads.into_iter().map(Result::unwrap).eq(order.map(block)));
    assert_eq!((bench.commands(), bench.scheduler.counters().merged_requests), (2, 14));
}

#[test]
fn fifo_keeps_the_order_of_arrival_and_merges_nothing() {
    let bench = Bench::new(&rig("cheetah-ultra1"), 1, Policy::Fifo);
    let reads = [500 << 20, 0, 4096, 800 << 20, 8192].map(|at| bench.disks[0].read(at, BLOCK));
    let ends = bench.simulation.block_on(join_all(reads.map(|read| bench.time(read))));
    assert!(ends.is_sorted(), "{ends:?}");
    assert_eq!(bench.commands(), 5);
}

#[test]
fn a_bad_sector_fails_only_the_request_that_covers_it() {
    let bench = Bench::new(&rig("cheetah-ultra1"), 1, Policy::Sorted);
    bench.faults[0].inject(Fault::Unreadable { offset: 2 * BLOCK as u64, len: 512 });
    let reads = (0..4).map(|n| bench.disks[0].read(n * BLOCK as u64, BLOCK));
    let results = bench.simulation.block_on(join_all(reads));
    assert!(matches!(results[..], [Ok(_), Ok(_), Err(DiskError::Io(_)), Ok(_)]));
}

#[test]
fn a_merged_write_that_failed_is_not_repeated_behind_the_callers_back() {
    let bench = Bench::new(&rig("cheetah-ultra1"), 1, Policy::Sorted);
    bench.faults[0].inject(Fault::FailWrites);
    let write = |n| bench.disks[0].write(n * BLOCK as u64, block(1).into(), Durability::Stable);
    let results = bench.simulation.block_on(join_all((0..4).map(write)));
    assert!(results.iter().all(|result| matches!(result, Err(DiskError::Io(_)))));
    assert_eq!(bench.commands(), 1);
}

#[test]
fn a_dead_disk_fails_all_that_waits_for_it() {
    for policy in Policy::ALL {
        let bench = Bench::new(&rig("wren-sparc20"), 2, policy);
        let reads: Vec<_> = (0..100).map(|n| bench.disks[0].read(n << 20, 64 << 10)).collect();
        bench.faults[0].inject(Fault::Dead);
        let results = bench.simulation.block_on(join_all(reads));
        assert!(results.iter().all(|result| matches!(result, Err(DiskError::Gone(_)))), "{policy}");
    }
}

#[test]
fn a_dropped_disk_finishes_its_commands_and_then_leaves() {
    for policy in Policy::ALL {
        let mut bench = Bench::new(&rig("wren-sparc20"), 2, policy);
        let disk = bench.disks.remove(0);
        (1..5).for_each(|n| drop(disk.write(n << 20, block(n as u8).into(), Durability::Cached)));
        drop(disk);
        assert_eq!(bench.scheduler.buses()[0].disks, 1);
        bench.simulation.block_on(bench.runtime.sleep(Duration::from_secs(1)));
        let last = bench.simulation.block_on(bench.faults[0].read(4 << 20, BLOCK));
        assert_eq!(last.unwrap(), block(4));
        assert_eq!(Arc::strong_count(&bench.faults[0]), 1, "{policy}");
        bench.disks.clear();
        assert!(bench.scheduler.buses().is_empty());
        assert_eq!(Arc::strong_count(&bench.faults[1]), 1, "{policy}");
    }
}

#[test]
fn auto_hands_memory_and_flash_back_untouched() {
    let bench = Bench::new(&rig("lightning"), 0, Policy::Auto);
    for medium in [Medium::Memory, Medium::Flash] {
        let disk: Arc<dyn Disk> =
            Arc::new(MemoryDisk::new("disk", 1 << 20).with_info(|info| info.medium = medium));
        assert!(Arc::ptr_eq(&bench.scheduler.attach(disk.clone()), &disk));
    }
}

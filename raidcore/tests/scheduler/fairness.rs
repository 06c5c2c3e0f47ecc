//! Nobody waits long for a batch, a stream, a busier disk or a sick one.

use std::time::Duration;

use emudisk::faults::Fault;
use emudisk::rig::Adapter;
use futures_util::future::{join, join_all};
use raidcore::Payload;
use raidcore::disk::Durability;
use raidcore::sched::Policy;

use crate::bench::{Bench, DISK_BYTES, offsets, rig};

/// The time for 3000 scattered blocks, and the longest that a client's read took meanwhile.
fn batch_beside_client(name: &str, policy: Policy, is_read: bool) -> (Duration, Duration) {
    let bench = Bench::new(&rig(name), 1, policy);
    let disk = &bench.disks[0];
    let submit = |offset| match is_read {
        true => disk.read(offset, 4096).then(|result| result.map(drop)),
        false => disk.write(offset, Payload::zeros(4096), Durability::Cached),
    };
    let batch = bench.time(join_all(offsets(1, 4096).take(3000).map(submit)));
    let client = async {
        let mut longest = Duration::ZERO;
        for offset in offsets(2, 4096).take(20) {
            bench.runtime.sleep(Duration::from_millis(5)).await;
            longest = longest.max(bench.time(disk.read(offset, 4096)).await);
        }
        longest
    };
    bench.simulation.block_on(join(batch, client))
}

#[test]
fn a_client_passes_a_batch_which_still_gains_from_sorting() {
    for name in ["cheetah-ultra1", "wren-sparc20"] {
        for is_read in [true, false] {
            let (unsorted, _) = batch_beside_client(name, Policy::Fifo, is_read);
            let (sorted, longest) = batch_beside_client(name, Policy::Auto, is_read);
            let case = format!("{name}, reads {is_read}: {unsorted:?}, {sorted:?}, {longest:?}");
            assert!(sorted < unsorted.mul_f64(0.7), "{case}");
            assert!(longest < sorted / 10, "{case}");
        }
    }
}

#[test]
fn a_batch_ends_under_a_load_that_does_not() {
    let bench = Bench::new(&rig("cheetah-ultra1"), 1, Policy::Auto);
    let batch = join_all(offsets(99, 4096).take(1000).map(|at| bench.disks[0].read(at, 4096)));
    let (done, mut ended) = futures_channel::oneshot::channel();
    bench.runtime.spawn(async move { drop(done.send(batch.await)) });
    bench.simulation.block_on(bench.runtime.sleep(Duration::from_millis(1)));
    bench.load(&[0], 16, 4096, 20);
    assert!(ended.try_recv().unwrap().is_some());
}

#[test]
fn a_stream_does_not_keep_the_arm_for_ever() {
    for name in ["cheetah-ultra1", "wren-sparc20"] {
        let bench = Bench::new(&rig(name), 1, Policy::Auto);
        for client in 0..8 {
            let disk = bench.disks[0].clone();
            bench.runtime.spawn(async move {
                for block in (1000 + client..DISK_BYTES >> 16).step_by(8) {
                    disk.read(block << 16, 1 << 16).await.unwrap();
                }
            });
        }
        for offset in [0, DISK_BYTES - 4096] {
            bench.simulation.block_on(bench.runtime.sleep(Duration::from_secs(1)));
            let took = bench.simulation.block_on(bench.time(bench.disks[0].read(offset, 4096)));
            assert!(took < Duration::from_millis(1500), "{name}, {offset}: {took:?}");
        }
    }
}

#[test]
fn the_lowest_id_gets_a_saturated_bus_too() {
    let mut rig = rig("cheetah-ultra1");
    rig.host.adapter = Adapter::Eager;
    let bench = Bench::new(&rig, 7, Policy::Sorted);
    let longest = bench.load(&[0, 1, 2, 3, 4, 5, 6], 4, 128 << 10, 15).into_iter().max().unwrap();
    assert!(longest < Duration::from_secs(3), "{longest:?}");
}

#[test]
fn a_hung_or_slow_disk_does_not_hold_up_its_bus() {
    let slow = Fault::Slow { delay: Duration::from_millis(700), jitter: Duration::ZERO };
    for policy in Policy::ALL {
        let reads_beside = |fault: Option<Fault>| {
            let bench = Bench::new(&rig("cheetah-ultra1"), 4, policy);
            bench.load(&[0, 1, 2, 3], 2, 64 << 10, 1);
            if let Some(fault) = fault {
                // The disk has loaded its block, so in a pipeline it falls sick during its turn.
                drop(bench.disks[3].prefetch(0, 64 << 10));
                bench.simulation.block_on(bench.runtime.sleep(Duration::from_millis(50)));
                bench.faults[3].inject(fault);
                (0..50).for_each(|n| drop(bench.disks[3].read(n << 20, 64 << 10)));
            }
            bench.load(&[0, 1, 2], 4, 64 << 10, 8).len() as f64
        };
        let alone = reads_beside(None);
        for fault in [Fault::Hung, slow] {
            let share = reads_beside(Some(fault)) / alone;
            assert!(share > 0.9, "{policy}, {fault:?}: {share}");
        }
    }
}

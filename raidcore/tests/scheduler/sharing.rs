//! Drives on a bus that is not their limit, as behind a SAS expander.

use std::sync::Arc;

use emudisk::store::MemoryDisk;
use raidcore::sched::{Policy, Scheduler};

use crate::bench::{Bench, DISK_BYTES, rig};

#[derive(Clone, Copy)]
struct Load {
    depth: u64,
    len: usize,
    seconds: u64,
}

/// The reads that `auto` completes when it knows of the bus, over those when it does not.
fn worth_of_knowing(disks: usize, loads: &[Load]) -> f64 {
    let mut rig = rig("sata-7200");
    (rig.bus.mb_per_s, rig.bus.disks_per_bus) = (4400.0, 64);
    rig.controller.follows_head = false;
    let together = Bench::new(&rig, disks, Policy::Auto);
    let mut apart = Bench::new(&rig, 0, Policy::Auto);
    for number in 0..disks {
        let memory = Arc::new(MemoryDisk::new(format!("disk{number}"), DISK_BYTES));
        let scheduler = Scheduler::new(apart.runtime.clone(), Policy::Auto);
        apart.disks.push(scheduler.attach(apart.emulator.attach(memory)));
    }
    let all: Vec<_> = (0..disks).collect();
    let reads = |bench: &Bench| -> usize {
        loads.iter().map(|it| bench.load(&all, it.depth, it.len, it.seconds).len()).sum()
    };
    reads(&together) as f64 / reads(&apart) as f64
}

#[test]
fn many_drives_keep_their_deep_queues() {
    let worth = worth_of_knowing(12, &[Load { depth: 32, len: 128 << 10, seconds: 4 }]);
    assert!(worth > 0.9, "{worth}");
}

#[test]
fn a_load_that_keeps_changing_does_not_keep_paying_for_trials() {
    let loads = [(32, 16 << 10), (4, 64 << 10)].map(|(depth, len)| Load { depth, len, seconds: 1 });
    let worth = worth_of_knowing(8, &loads.repeat(10));
    assert!(worth > 0.97, "{worth}");
}

//! When disks are told to load data early, and what comes of it.

use std::sync::Arc;
use std::time::Duration;

use emudisk::store::MemoryDisk;
use raidcore::disk::Prefetch;
use raidcore::sched::{Counters, Policy};

use crate::bench::{Bench, offsets, rig};

const LEN: usize = 64 << 10;
const PAUSE: Duration = Duration::from_millis(50);

fn prefetches(bench: &Bench) -> [u64; 3] {
    let Counters { prefetches_issued, prefetches_used, prefetches_wasted, .. } =
        bench.scheduler.counters();
    [prefetches_issued, prefetches_used, prefetches_wasted]
}

/// The time spent reading `offsets` from the first disk, with a pause before each.
fn read_at_leisure(bench: &Bench, offsets: impl Iterator<Item = u64>, hints: bool) -> Duration {
    let read = async |offset| {
        if hints {
            bench.disks[0].prefetch(offset, LEN).await.unwrap();
        }
        bench.runtime.sleep(PAUSE).await;
        bench.time(bench.disks[0].read(offset, LEN)).await
    };
    offsets.map(|offset| bench.simulation.block_on(read(offset))).sum()
}

#[test]
fn a_hint_hides_the_seek_by_read_ahead_or_by_command() {
    for has_command in [false, true] {
        let mut rig = rig("cheetah-ultra1");
        rig.controller.prefetch_command = has_command;
        let bench = Bench::new(&rig, 1, Policy::Auto);
        let plain = read_at_leisure(&bench, offsets(1, LEN).take(50), false);
        let hinted = read_at_leisure(&bench, offsets(2, LEN).take(50), true);
        assert!(hinted < plain / 2, "{hinted:?}, {plain:?}");
        assert_eq!(prefetches(&bench), [50, 50, 0]);
    }
}

#[test]
fn a_hint_that_is_never_read_is_wasted() {
    let bench = Bench::new(&rig("cheetah-ultra1"), 1, Policy::Auto);
    drop(bench.disks[0].prefetch(0, LEN));
    read_at_leisure(&bench, offsets(1, LEN).take(10), false);
    assert_eq!(prefetches(&bench), [1, 0, 1]);
}

#[test]
fn advice_is_passed_on_and_counted() {
    let bench = Bench::new(&rig("lightning"), 0, Policy::Auto);
    let file = MemoryDisk::new("file", 1 << 20).with_info(|info| info.prefetch = Prefetch::Advice);
    let disk = bench.scheduler.attach(Arc::new(file));
    drop([0, 512 << 10].map(|offset| disk.prefetch(offset, LEN)));
    assert!(disk.read(4096, 4096).try_now().is_ok(), "the read did not go straight through");
    assert_eq!(prefetches(&bench), [2, 1, 0]);
    drop(disk);
    assert_eq!(prefetches(&bench), [2, 1, 1]);
}

#[test]
fn streams_that_take_turns_are_loaded_in_the_pauses() {
    let time = |policy| {
        let streams = (0..100).map(|n| (n % 2) * (600 << 20) + n / 2 * LEN as u64);
        read_at_leisure(&Bench::new(&rig("wren-sparc20"), 1, policy), streams, false)
    };
    let (foreseen, plain) = (time(Policy::Auto), time(Policy::Sorted));
    assert!(foreseen < plain.mul_f64(0.6), "{foreseen:?}, {plain:?}");
}

#[test]
fn auto_pipelines_only_while_that_pays() {
    let reads =
        |bench: &Bench, len, seconds| bench.load(&[0, 1, 2, 3], 2, len, seconds).len() as f64;
    let [auto, sorted] =
        [Policy::Auto, Policy::Sorted].map(|policy| Bench::new(&rig("wren-sparc20"), 4, policy));
    assert!(reads(&auto, LEN, 60) > 1.05 * reads(&sorted, LEN, 60));
    let [issued, used, _] = prefetches(&auto);
    assert!(used > 1000 && used >= issued - 4, "{used} of {issued}");

    reads(&auto, 4096, 2);
    let [issued, ..] = prefetches(&auto);
    reads(&auto, 4096, 10);
    assert_eq!((prefetches(&auto)[0], auto.scheduler.buses()[0].mode), (issued, Policy::Sorted));
}

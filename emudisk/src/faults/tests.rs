use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use raidcore::Disk;
use raidcore::disk::{Completion, Content, DiskError, Durability, Provision, Room};

use super::*;
use crate::store::MemoryDisk;
use crate::virtual_time::Simulation;

struct Bench {
    simulation: Simulation,
    medium: Arc<MemoryDisk>,
    disk: FaultyDisk,
}

impl Bench {
    fn new(seed: u64) -> Self {
        let (simulation, medium) = (Simulation::new(), Arc::new(MemoryDisk::new("a", 1 << 20)));
        let disk = FaultyDisk::with_cache(medium.clone(), simulation.runtime(), seed, 16 << 10);
        Self { simulation, medium, disk }
    }

    /// Submits one sector for each byte of `fills`.
    fn submit(&self, sector: u64, fills: &[u8], durability: Durability) -> Completion<()> {
        let bytes: Bytes = fills.iter().flat_map(|&fill| [fill; 512]).collect();
        self.disk.write(sector * 512, bytes.into(), durability)
    }

    fn write(&self, sector: u64, fills: &[u8]) -> Result<(), DiskError> {
        self.simulation.block_on(self.submit(sector, fills, Durability::Cached))
    }

    fn read(&self, sector: u64, count: usize) -> Result<Bytes, DiskError> {
        self.simulation.block_on(self.disk.read(sector * 512, count * 512))
    }

    fn flush(&self) -> Result<(), DiskError> {
        self.simulation.block_on(self.disk.flush())
    }

    fn durable(&self, sector: u64) -> u8 {
        self.medium.peek(sector * 512, 1)[0]
    }
}

#[test]
fn a_power_cut_leaves_every_mix_of_unflushed_versions_and_nothing_else() {
    let outcome = |seed| {
        let bench = Bench::new(seed);
        bench.write(0, &[1, 1, 1]).and_then(|()| bench.flush()).unwrap();
        bench.write(0, &[2, 2]).and_then(|()| bench.write(0, &[3, 3])).unwrap();
        assert_eq!(bench.read(1, 1).unwrap()[0], 3);
        bench.disk.inject(Fault::PowerCut);
        assert!(matches!(bench.read(0, 1), Err(DiskError::Gone(_))));
        [0, 1, 2].map(|sector| bench.durable(sector))
    };
    let expected = (1..=3).flat_map(|a| (1..=3).map(move |b| [a, b, 1]));
    assert_eq!((0..500).map(outcome).collect::<BTreeSet<_>>(), expected.collect());
    assert!((0..20).all(|seed| outcome(seed) == outcome(seed)));
}

#[test]
fn a_stable_write_makes_only_itself_durable_and_outlasts_older_writes() {
    let bench = Bench::new(0);
    bench.write(0, &[1, 1, 1]).unwrap();
    bench.simulation.block_on(bench.submit(1, &[2], Durability::Stable)).unwrap();
    assert_eq!([0, 1, 2].map(|sector| bench.durable(sector)), [0, 2, 0]);
    bench.flush().unwrap();
    assert_eq!([0, 1, 2].map(|sector| bench.durable(sector)), [1, 2, 1]);
}

#[test]
fn a_flush_does_not_cover_a_write_that_was_still_in_flight() {
    let bench = Bench::new(0);
    bench.disk.inject(Fault::Slow { delay: Duration::from_millis(5), jitter: Duration::ZERO });
    drop(bench.submit(0, &[1], Durability::Cached));
    bench.flush().unwrap();
    assert_eq!(bench.simulation.runtime().now(), Duration::from_millis(5));
    assert_eq!((bench.read(0, 1).unwrap()[0], bench.durable(0)), (1, 0));
}

#[test]
fn a_full_cache_gives_up_its_oldest_write() {
    let bench = Bench::new(0);
    bench.write(0, &[1; 32]).and_then(|()| bench.write(32, &[2])).unwrap();
    assert_eq!((bench.durable(31), bench.durable(32)), (1, 0));
}

#[test]
fn a_failed_flush_drops_the_data_and_the_next_succeeds() {
    let bench = Bench::new(0);
    bench.write(0, &[1]).unwrap();
    bench.disk.inject(Fault::FailFlush);
    assert!(bench.flush().is_err() && bench.flush().is_ok());
    assert_eq!(bench.read(0, 1).unwrap()[0], 0);
}

#[test]
fn a_hung_write_lands_when_released_even_if_nobody_waits() {
    let bench = Bench::new(0);
    bench.disk.inject(Fault::Hung);
    assert!(bench.simulation.try_block_on(bench.submit(0, &[1], Durability::Stable)).is_err());
    bench.disk.inject(Fault::Clear);
    bench.simulation.block_on(bench.simulation.runtime().sleep(Duration::from_nanos(1)));
    assert_eq!(bench.durable(0), 1);
}

#[test]
fn damaged_sectors_are_no_holes_and_heal_one_by_one() {
    let bench = Bench::new(0);
    bench.disk.inject(Fault::Unreadable { offset: 511, len: 2 });
    bench.disk.inject(Fault::Corrupt { offset: 1024, len: u64::MAX });
    let run = bench.disk.allocation(0, 4096).now_or_never().unwrap().unwrap();
    assert_eq!(run.content, Content::Data);
    let wrong_bytes = |sector| bench.read(sector, 1).unwrap().iter().filter(|&&b| b != 0).count();
    assert_eq!(bench.read(2, 1).unwrap(), bench.read(2, 1).unwrap());
    bench.write(1, &[0, 0]).unwrap();
    assert!(bench.read(0, 1).is_err());
    assert_eq!([1, 2, 3].map(wrong_bytes), [0, 0, 1]);
}

#[test]
fn without_space_a_write_stops_at_the_first_hole() {
    let bench = Bench::new(0);
    bench.write(0, &[1; 8]).and_then(|()| bench.flush()).unwrap();
    bench.disk.inject(Fault::NoSpace);
    assert!(bench.write(0, &[2]).is_ok());
    assert!(matches!(bench.write(7, &[3, 3]), Err(DiskError::NoSpace)));
    bench.flush().unwrap();
    assert_eq!([0, 7, 8].map(|sector| bench.durable(sector)), [2, 3, 0]);
}

#[test]
fn without_space_only_room_that_was_set_aside_can_be_reserved_or_written() {
    let Bench { simulation, disk, .. } = &Bench::new(0);
    let reserve = |page: u64| simulation.block_on(disk.reserve(page * 4096, 4096));
    let zero = |page: u64, provision| simulation.block_on(disk.zero(page * 4096, 4096, provision));
    let write = |page: u64| {
        let data = Bytes::from_static(&[1; 4096]).into();
        simulation.block_on(disk.write(page * 4096, data, Durability::Stable))
    };
    [write(0), reserve(1), zero(2, Provision::Keep), reserve(3), zero(3, Provision::Release)]
        .into_iter()
        .for_each(Result::unwrap);
    assert_eq!(disk.room(), Room::Ample);
    disk.inject(Fault::NoSpace);
    assert_eq!(disk.room(), Room::Scarce);
    let has_room = [true, true, true, false, false];
    assert_eq!([0, 1, 2, 3, 4].map(|page| reserve(page).is_ok()), has_room);
    assert_eq!([0, 1, 2, 3, 4].map(|page| write(page).is_ok()), has_room);
}

fn at(operation: Operation, nth: u64) -> Aim {
    Aim { start: Some((operation, nth)), ..Aim::default() }
}

fn once() -> Aim {
    Aim { commands: Some(1), ..Aim::default() }
}

#[test]
fn each_aimed_fault_counts_every_command_of_its_kind() {
    let bench = Bench::new(0);
    bench.disk.aim(Fault::FailWrites, Aim { commands: Some(2), ..at(Operation::Write, 4) });
    bench.disk.aim(Fault::FailWrites, Aim { commands: Some(1), ..at(Operation::Write, 2) });
    let stored = [0, 1, 2, 3, 4, 5].map(|sector| {
        let is_done = bench.write(sector, &[1]).is_ok();
        bench.flush().unwrap();
        assert_eq!(bench.read(sector, 1).unwrap()[0], u8::from(is_done));
        is_done
    });
    assert_eq!(stored, [true, false, true, false, false, true]);
}

#[test]
fn a_range_confines_an_error_but_only_starts_a_death() {
    let bench = Bench::new(0);
    let sector = |at: u64| Aim { range: Some(at * 512..at * 512 + 1), ..Aim::default() };
    bench.disk.aim(Fault::Failing, sector(3));
    bench.disk.aim(Fault::Dead, sector(9));
    assert_eq!([2, 3, 4].map(|sector| bench.read(sector, 1).is_ok()), [true, false, true]);
    assert!(bench.flush().is_ok() && bench.write(8, &[1, 1]).is_err());
    assert!(matches!(bench.read(0, 1), Err(DiskError::Gone(_))));
}

#[test]
fn time_runs_from_the_start_of_the_fault() {
    let bench = Bench::new(0);
    let (runtime, second) = (bench.simulation.runtime(), Duration::from_secs(1));
    bench.disk.aim(Fault::Hung, Aim { time: Some(second), ..at(Operation::Flush, 1) });
    bench.simulation.block_on(runtime.sleep(5 * second));
    bench.write(0, &[1]).and_then(|()| bench.flush()).and_then(|()| bench.flush()).unwrap();
    assert_eq!(runtime.now(), 6 * second);
}

#[test]
fn one_hung_command_waits_for_clear_while_others_pass() {
    let bench = Bench::new(0);
    bench.disk.aim(Fault::Hung, once());
    let hung = bench.submit(0, &[1], Durability::Stable);
    assert_eq!(bench.read(0, 1).unwrap()[0], 0);
    bench.disk.inject(Fault::Clear);
    bench.simulation.block_on(hung).unwrap();
    assert_eq!(bench.durable(0), 1);
}

#[test]
fn aimed_damage_appears_late_and_is_healed_by_writing() {
    let bench = Bench::new(0);
    bench.disk.aim(Fault::Unreadable { offset: 512, len: 512 }, at(Operation::Read, 2));
    bench.write(1, &[1]).unwrap();
    assert_eq!(
        [0, 1, 1, 1].map(|sector| bench.read(sector, 1).is_ok()),
        [true, true, false, false]
    );
    bench.write(1, &[2]).unwrap();
    assert_eq!(bench.read(1, 1).unwrap()[0], 2);
}

#[test]
fn lost_and_misdirected_writes_succeed() {
    let bench = Bench::new(0);
    bench.disk.aim(Fault::LoseWrites, once());
    bench.write(0, &[1]).unwrap();
    bench.disk.aim(Fault::MisdirectWrites { to: Some(1024) }, once());
    bench.write(1, &[2]).and_then(|()| bench.write(3, &[3])).and_then(|()| bench.flush()).unwrap();
    assert_eq!([0, 1, 2, 3].map(|sector| bench.durable(sector)), [0, 0, 2, 3]);
}

#[test]
fn the_same_seed_strikes_the_same_commands_in_the_same_way() {
    let outcome = |seed| {
        let bench = Bench::new(seed);
        let fault = Fault::MisdirectWrites { to: None };
        bench.disk.aim(fault, Aim { chance: Some(0.5), ..Aim::default() });
        (1..=40).for_each(|fill| bench.write(u64::from(fill) * 50, &[fill]).unwrap());
        bench.flush().unwrap();
        let in_place = (1..=40).filter(|&fill| bench.durable(u64::from(fill) * 50) == fill);
        assert!((5..35).contains(&in_place.count()));
        bench.medium.contents()
    };
    assert!(outcome(1) == outcome(1) && outcome(1) != outcome(2));
}

#[test]
fn a_disk_that_ignores_flushes_makes_nothing_durable() {
    let bench = Bench::new(0);
    bench.disk.inject(Fault::IgnoreFlushes);
    bench.simulation.block_on(bench.submit(0, &[1], Durability::Stable)).unwrap();
    bench.flush().unwrap();
    assert_eq!((bench.read(0, 1).unwrap()[0], bench.durable(0)), (1, 0));
}

#[test]
fn power_comes_back_to_what_the_cut_left_and_to_the_other_faults() {
    let survivor = |seed| {
        let bench = Bench::new(seed);
        bench.disk.inject(Fault::Unreadable { offset: 512, len: 1 });
        bench.disk.aim(Fault::PowerCut, at(Operation::Flush, 1));
        bench.write(0, &[1]).unwrap();
        assert!(bench.flush().is_err() && bench.read(0, 1).is_err());
        bench.disk.inject(Fault::PowerOn);
        assert!(bench.read(1, 1).is_err());
        bench.read(0, 1).unwrap()[0]
    };
    assert_eq!((0..20).map(survivor).collect::<BTreeSet<_>>(), [0, 1].into());
}

use emudisk::store::{MemoryDisk, NullDisk};
use emudisk::timing::Emulator;
use emudisk::virtual_time::Simulation;
use raidcore::layout::{Geometry, Level};
use raidcore::sched::Policy;

use super::*;
use crate::closed_loop::{Experiment, Load, SizeDistribution};

fn calibrate_disk(
    make: impl FnOnce(&Runtime) -> Arc<dyn Disk>,
) -> Result<Calibration, CalibrationError> {
    let simulation = Simulation::new();
    let runtime = simulation.runtime();
    simulation.block_on(calibrate(&make(&runtime), &runtime, 1, |_| ()))
}

fn calibrate_rig(rig: &Rig) -> Calibration {
    let backing = Arc::new(NullDisk::new("a", rig.drive.capacity_bytes()));
    calibrate_disk(|runtime| Emulator::new(rig, runtime.clone()).attach(backing)).unwrap()
}

fn bytes_per_s(rig: &Rig, size_bytes: u64) -> f64 {
    let load = Load::reads(SizeDistribution::Fixed(size_bytes), 1);
    let mut experiment = Experiment::new(rig, Geometry::new(Level::Raid0, 1, 1 << 20), load);
    (experiment.requests, experiment.setup.scheduler) = (500, Policy::Fifo);
    experiment.run().unwrap().bytes_per_s
}

#[test]
fn a_calibrated_rig_behaves_as_the_drive_that_was_measured() {
    for name in ["cheetah-ultra1", "barracuda-alpha", "fujitsu", "wren-sparc20", "sata-7200"] {
        let original = Rig::load(name).unwrap();
        let (_, copy) = calibrate_rig(&original).to_rig("copy").unwrap();
        assert!((copy.drive.rpm / original.drive.rpm - 1.0).abs() < 0.02, "{name}: {copy:?}");
        for size_bytes in [4 << 10, 1 << 20] {
            let ratio = bytes_per_s(&copy, size_bytes) / bytes_per_s(&original, size_bytes);
            assert!((ratio - 1.0).abs() < 0.1, "{name}, {size_bytes} bytes: {ratio}\n{copy:?}");
        }
    }
}

/// The calibration of `rig` with writes, and the factors between it and the rig that it gives, for
/// three loads each of reads, writes and flushes that it did not time.
fn with_writes(rig: &Rig) -> (Calibration, Vec<f64>) {
    let simulation = Simulation::new();
    let runtime = simulation.runtime();
    let backing = Arc::new(NullDisk::new("a", rig.drive.capacity_bytes()));
    let disk = Emulator::new(rig, runtime.clone()).attach(backing);
    let found = calibrate_with_scratch(&disk, Some(&disk), &runtime, 1, |_| ());
    let found = simulation.block_on(found).unwrap();
    let commands = [Command::Read, Command::Write, Command::Flush];
    let mut loads = commands.map(|command| grid(command, &[16 << 10], &[1, 3, 12])).concat();
    loads.iter_mut().for_each(|load| (load.count, load.span_bytes) = (200, SCRATCH_BYTES));
    let pairs =
        fit::simulate(rig, &loads).zip(fit::simulate(&found.to_rig("copy").unwrap().1, &loads));
    let factors = pairs.map(|(real, copy)| (real / copy).max(copy / real)).collect();
    (found, factors)
}

fn server(keys: &str) -> Rig {
    let text = format!(
        "name = 'a'\nbus = {{ mb_per_s = 1000, disks_per_bus = 1 }}\ncontroller.queue_depth = 64\n\
         [server]\nsectors = 1_000_000\nread_ms = 5\nwrite_ms = 9\nflush_ms = 20\n{keys}"
    );
    Rig::from_toml(&text, "a").unwrap()
}

#[track_caller]
fn assert_fitted(rig: &Rig, source: Source) -> Calibration {
    let (found, factors) = with_writes(rig);
    assert_eq!(found.source, source);
    assert!(factors.iter().all(|&factor| factor < 1.25), "{factors:?}: {found:?}");
    found
}

#[test]
fn a_fixed_delay_is_a_server_and_no_hard_drive() {
    assert_fitted(&server("workers = 16"), Source::Server);
    assert_fitted(&server("workers = 2\nlatency_ms = 3\nworker_mb_per_s = 50"), Source::Server);
}

#[test]
fn flash_gets_its_model_with_its_writes_and_flushes() {
    assert_fitted(&Rig::load("sata-ssd").unwrap(), Source::Flash);
}

#[test]
fn a_hard_drive_gets_its_write_cache() {
    for name in ["nearline-8t", "cheetah-ultra1"] {
        let original = Rig::load(name).unwrap();
        let (found, factors) = with_writes(&original);
        let copy = found.to_rig("copy").unwrap().1;
        assert_eq!(copy.write_cache.is_some(), original.write_cache.is_some(), "{copy:?}");
        assert!(factors[3..].iter().all(|&factor| factor < 1.3), "{factors:?}: {copy:?}");
    }
}

#[test]
fn a_throttle_is_told_from_a_slow_link() {
    let throttled = server("workers = 16\nthrottle = { mb_per_s = 20, burst_mb = 40 }");
    let found = assert_fitted(&throttled, Source::Server);
    let Throttle { bytes_per_s, burst_bytes } = found.throttle.unwrap();
    assert!((bytes_per_s / 20e6 - 1.0).abs() < 0.03 && (burst_bytes / 40e6 - 1.0).abs() < 0.1);
    assert!(calibrate_rig(&server("workers = 16")).throttle.is_none());
}

#[test]
fn a_command_queue_is_noticed() {
    let depth = |name| {
        let (_, rig) = calibrate_rig(&Rig::load(name).unwrap()).to_rig("copy").unwrap();
        rig.controller.queue_depth
    };
    assert_eq!([depth("sata-7200"), depth("fujitsu")], [32, 1]);
}

#[test]
fn memory_and_holes_are_not_taken_for_a_disk() {
    let memory = calibrate_disk(|_| Arc::new(NullDisk::new("a", 1 << 30))).unwrap();
    let holes = calibrate_disk(|_| Arc::new(MemoryDisk::new("a", 1 << 30))).unwrap();
    assert_eq!([memory.source, holes.source], [Source::PageCache, Source::Holes]);
    let name = "a \"quoted\" \\ name";
    assert_eq!(memory.to_rig(name).unwrap().1.name, name);
}

#[test]
fn a_tiny_disk_is_refused() {
    let tiny = calibrate_disk(|_| Arc::new(NullDisk::new("a", 4096)));
    assert!(matches!(tiny, Err(CalibrationError::TooSmall(4096))));
}

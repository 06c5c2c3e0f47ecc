use emudisk::rig::Rig;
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

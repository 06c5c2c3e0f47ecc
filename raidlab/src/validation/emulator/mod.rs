//! The emulator against the measurements of Barve et al., and against real drives.

mod bench;
mod drives;
mod imported;
mod rounds;
mod throughput;
mod today;

use emudisk::rig::Rig;

pub use self::drives::{TracesError, trace_table};
pub use self::imported::{ImportedError, imported_table};
use super::Table;
use crate::bus::{self, Experiment, Report};

/// Every comparison with a published figure. Those with traces are in [`trace_table`].
pub fn tables(seed: u64) -> Vec<Table> {
    let mut tables = throughput::tables(seed);
    tables.extend(rounds::tables(seed));
    tables.push(drives::sata_table(seed));
    tables.extend(today::tables(seed));
    tables
}

fn rig(name: &str) -> Rig {
    Rig::load(name).expect("the rig is built in")
}

fn experiment(disks: u32, size_kib: u64, seed: u64) -> Experiment {
    Experiment { seed, ..Experiment::new(disks, size_kib << 10) }
}

fn measure(rig: &Rig, experiment: &Experiment) -> Report {
    bus::run(rig, experiment).expect("the papers' experiments are within the limits")
}

fn error_percent(ours: f64, reference: f64) -> f64 {
    (ours / reference - 1.0).abs() * 100.0
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_target_is_met() {
        let tables = super::tables(1);
        let judged = || tables.iter().flat_map(|table| &table.rows).filter(|row| row.met.is_some());
        assert!(judged().count() > 30);
        let missed: Vec<_> = judged().filter(|row| row.met == Some(false)).collect();
        assert!(missed.is_empty(), "{missed:#?}");
    }
}

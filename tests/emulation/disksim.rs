//! `rigs --from-disksim`.

use std::fs;

use emudisk::rig::{DisksimImport, Rig};

use super::{number, sim, write};
use crate::harness::*;

#[test]
fn an_imported_rig_can_be_saved_and_used() {
    let toy = concat!(env!("CARGO_MANIFEST_DIR"), "/../emudisk/tests/disksim/toy.parv");
    let output = raidd(&["rigs", "--from-disksim", toy]).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("`Preseeking level`"));
    let folder = temp_dir();
    let rig = write(&folder, "toy.toml", &String::from_utf8(output.stdout).unwrap());
    let report = sim("bus --size 4K --requests 100 --json --rig", &[&rig]).json();
    assert!((5.0..20.0).contains(&number(&report["read_ms"])), "{report}");
    raidd(&["rigs", "--from-disksim", &rig]).fails_with("toy.toml, line 1");
}

#[test]
fn the_layouts_of_all_ten_drives_hold_what_the_drives_offer() {
    let Some(folder) = reference_data("data/disksim") else { return };
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let parvs: Vec<_> = paths.filter(|path| path.extension() == Some("parv".as_ref())).collect();
    assert_eq!(parvs.len(), 10);
    for path in parvs {
        let Rig { name, mut drive, .. } = DisksimImport::read(&path).unwrap().rig;
        let offered = drive.sectors.take().unwrap();
        let unused = drive.capacity_bytes() / 512 - offered;
        // Only the HP and DEC drives offer every sector that their zones hold.
        let is_exact = name.starts_with("hp-") || name.starts_with("dec-");
        assert!(unused <= if is_exact { 0 } else { offered / 30 }, "{name}: {unused}");
    }
}

#[test]
fn with_nothing_fitted_the_real_traces_are_matched_as_well_as_by_disksim() {
    let Some(folder) = reference_data("data/disksim") else { return };
    let table =
        raidlab::validation::emulator::imported_table(&folder, &folder.join("../real-drives"));
    let rows = table.unwrap().rows;
    assert!(rows.len() >= 6 && rows.last().unwrap().met == Some(true), "{rows:#?}");
}

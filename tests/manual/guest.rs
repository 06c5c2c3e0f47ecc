//! The steps that use `sudo`, all in one boot.

use super::steps::Place;
use super::walk::Walk;
use super::walk_throughs;
use crate::harness::{Guest, temp_dir};

#[test]
fn the_steps_that_need_root_work_on_scsi_disks() {
    let out = temp_dir();
    let pages = walk_throughs();
    let walks: Vec<_> =
        pages.iter().map(|page| Walk::prepare(page, Place::Guest, out.path())).collect();
    Guest::new().out(out.path()).run("../manual/guest.sh");
    walks.iter().for_each(Walk::check_samples);
}

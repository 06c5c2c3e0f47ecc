//! The steps that need no root, each page in an empty folder.

use std::fs::File;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use super::steps::{Place, steps};
use super::walk::{Walk, script};
use super::walk_throughs;
use crate::harness::*;

const README: &str = "README.md";
const PLANNING: &str = "docs/guides/planning.md";
const RECOVERING: &str = "docs/guides/recovering.md";
const TESTING: &str = "docs/guides/testing-software.md";

/// A reader's folder.
struct Home(TempDir);

impl Home {
    fn new() -> Self {
        Self(temp_dir())
    }

    fn command(&self, program: &Path) -> Command {
        let installed = Path::new(RAIDD).parent().unwrap().display();
        let mut command = tool(program, &[]);
        command.env("PATH", format!("{installed}:/usr/bin:/bin:/usr/sbin:/sbin"));
        command.env("XDG_CACHE_HOME", self.0.path().join(".cache")).env("no_proxy", "*");
        command.current_dir(&self.0);
        command
    }

    fn follow(&self, page: &str) {
        let parent = temp_dir();
        let walk = Walk::prepare(&repository().join(page), Place::Host, parent.path());
        self.command(&script("walk.sh")).arg(&walk.folder).succeeds();
        walk.check_samples();
    }
}

/// Whether this host offers FUSE. If not, it says so.
fn has_fuse() -> bool {
    let device = File::options().read(true).write(true).open("/dev/fuse");
    device.inspect_err(|error| eprintln!("skipped: /dev/fuse: {error}")).is_ok()
}

#[test]
fn the_readme_makes_a_first_array() {
    Home::new().follow(README);
}

#[test]
fn an_array_is_planned_and_watched() {
    Home::new().follow(PLANNING);
}

#[test]
fn software_is_tested() {
    if has_fuse() {
        Home::new().follow(TESTING);
    }
}

#[test]
fn a_dead_nas_gives_up_its_files_and_no_image_changes() {
    if has_fuse() {
        let home = Home::new();
        home.command(&script("dead-nas.sh")).succeeds();
        home.follow(RECOVERING);
        home.command(Path::new("sha1sum")).args(["--check", ".expected"]).succeeds();
    }
}

#[test]
fn no_page_is_left_out() {
    let followed = [README, PLANNING, RECOVERING, TESTING].map(|page| repository().join(page));
    for page in walk_throughs().iter().filter(|page| !followed.contains(page)) {
        assert!(steps(page, Place::Host).is_empty(), "add a test that follows {page:?}");
    }
}

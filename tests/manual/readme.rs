//! The commands that would build or test raidd again. Each is tied to a test that does that once.

use std::fs;

use super::steps::{Place, Step, steps};
use super::walk_throughs;
use crate::harness::*;

const DEMO: &str = "cargo run --release -- demo";
const TESTS: &str = "scripts/test";
/// `packaging::cargo` runs this.
pub(crate) const INSTALL: &str = "cargo install --locked --path daemon";

#[test]
fn no_other_command_is_left_to_another_test() {
    let pages = walk_throughs();
    let mut left = Vec::new();
    for step in pages.iter().flat_map(|page| steps(page, Place::Elsewhere)) {
        let Step::Run { commands, .. } = step else { panic!("{step:?}") };
        left.extend(commands.lines().map(|line| line.split('#').next().unwrap().trim().to_owned()));
    }
    assert_eq!(left, [DEMO, TESTS, INSTALL]);
}

#[test]
fn cargo_run_starts_the_demo() {
    let mut cargo = tool(env!("CARGO"), &["metadata", "--no-deps", "--format-version=1"]);
    let workspace = cargo.current_dir(repository()).json();
    let packages = workspace["packages"].as_array().unwrap();
    let programs: Vec<_> =
        packages.iter().filter_map(|package| package["default_run"].as_str()).collect();
    assert_eq!(programs, ["raidd"]);

    let arguments: Vec<_> = DEMO.split_once(" -- ").unwrap().1.split(' ').collect();
    raidd(&arguments).args(["--run", "nbdinfo \"$uri\""]).succeeds();
}

#[test]
fn continuous_integration_runs_the_test_script_as_it_is() {
    let script = fs::read_to_string(repository().join(".ci/run")).unwrap();
    assert!(script.lines().any(|line| line == TESTS), "{script}");
    assert!(tool(repository().join(TESTS), &["--help"]).succeeds().contains("--quick"));
}

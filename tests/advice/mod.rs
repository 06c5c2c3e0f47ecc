//! `advise`, `calibrate`, `profile`, `sim array` and `sim replay`.

mod advise;
mod measuring;
mod record;
mod replay;
mod sim_array;

use std::process::Command;

use serde_json::Value;

use crate::harness::*;

/// `raidd` with arguments that contain no spaces.
fn command(line: &str) -> Command {
    raidd(&line.split_whitespace().collect::<Vec<_>>())
}

#[track_caller]
fn number(report: &Value, key: &str) -> f64 {
    report[key].as_f64().unwrap_or_else(|| panic!("no number {key:?} in {report}"))
}

#[track_caller]
fn assert_near(found: f64, expected: f64, tolerance: f64) {
    assert!((found / expected - 1.0).abs() <= tolerance, "{found} is not near {expected}");
}

//! The write cache of a present-day hard drive.

use serde::{Deserialize, Serialize};

/// Thousands of runs that wait to be written in sweeps, and a log on the platters that makes them
/// durable meanwhile. It takes the writes that [`Cache::write_back`](super::Cache) would.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct WriteCache {
    /// How many separate runs of sectors it can hold.
    pub runs: u32,
    /// How much it can hold.
    pub sectors: u32,
    /// Further overhead of a write that continues no run.
    #[serde(default)]
    pub new_run_ms: f64,
    /// Write-back starts when it is this full, by either measure.
    pub high_share: f64,
    /// Write-back also starts when the drive has had no command for this long.
    pub idle_ms: f64,
    /// The arm chooses by position among this many runs, the next ones of its sweep.
    pub window_runs: u32,
    /// The least time from the end of one run to the start of the next.
    #[serde(default)]
    pub turnaround_ms: f64,
    /// A longer run is a stream: it is written in place at once, and never logged.
    pub stream_sectors: u32,
    /// The time to reach the log and commit to it.
    pub log_ms: f64,
    /// Further time for each run that is logged, besides that of its sectors.
    #[serde(default)]
    pub log_run_ms: f64,
}

//! Single drives against measurements of real ones.

use std::path::{Path, PathBuf};

use emudisk::rig::Rig;
use emudisk::timing::Op;

use super::bench::{Bench, Job};
use super::{error_percent, rig};
use crate::replay::{Distribution, Options, Outcome, ReplayError, replay};
use crate::trace::{Format, Reader};
use crate::validation::{Comparison, Table};

/// The rigs' overheads were fitted to this many requests at the start of each trace.
const FITTED_REQUESTS: usize = 2500;

/// A trace that could not be replayed.
#[derive(Debug, thiserror::Error)]
#[error("{}: {cause}", path.display())]
pub struct TracesError {
    path: PathBuf,
    cause: ReplayError,
}

/// Compares with `cheetah4LP.trace` and `barracuda.trace` from DiskSim 4.0's folder `valid`. Each
/// may be in `folder`, or in a folder of its own name inside that.
pub fn trace_table(folder: &Path) -> Result<Table, TracesError> {
    let mut rows = Vec::new();
    for (drive, name) in [("cheetah4LP", "cheetah-disksim"), ("barracuda", "barracuda-disksim")] {
        rows.extend(trace_rows(name, &replay_trace(&rig(name), trace_path(folder, drive))?));
    }
    Ok(Table { title: "Traces of real drives, from DiskSim 4.0".into(), rows })
}

pub(super) fn trace_path(folder: &Path, drive: &str) -> PathBuf {
    let file = format!("{drive}.trace");
    let nested = Some(folder.join(drive).join(&file)).filter(|path| path.exists());
    nested.unwrap_or_else(|| folder.join(file))
}

pub(super) fn replay_trace(rig: &Rig, path: PathBuf) -> Result<Outcome, TracesError> {
    let reader = Reader::open(&path, Some(Format::Disksim)).map_err(ReplayError::from);
    let outcome = reader.and_then(|reader| replay(rig, &Options::default(), reader));
    outcome.map_err(|cause| TracesError { path, cause })
}

fn trace_rows(name: &str, outcome: &Outcome) -> Vec<Comparison> {
    let count = outcome.service_ms.len();
    let both = |start: usize, end: usize| {
        [&outcome.service_ms, &outcome.measured_ms]
            .map(|times| Distribution::new(&times[start..end]))
    };
    let [ours, real] = both(0, count);
    let mut rows = vec![Comparison::new(
        format!("{name}: mean service time, ms"),
        ours.mean_ms(),
        Some(real.mean_ms()),
    )];
    let split = FITTED_REQUESTS.min(count);
    for (part, start, end) in
        [("fitted part", 0, split), ("held-out part", split, count), ("whole trace", 0, count)]
    {
        if start < end {
            let [ours, real] = both(start, end);
            let demerit_ms = ours.demerit_ms(&real);
            let row = Comparison::new(format!("{name}: demerit, {part}, ms"), demerit_ms, None);
            rows.push(row.judged("at most 0.25", demerit_ms <= 0.25));
        }
    }
    rows
}

/// The references are the middles of what the ublk-disksim project measured on three drives.
pub(super) fn sata_table(seed: u64) -> Table {
    let row = |what, ours, real| {
        Comparison::new(what, ours, Some(real))
            .judged("within 10%", error_percent(ours, real) <= 10.0)
    };
    let rows = vec![
        row("depth 1: ms per read", 1e3 / sata_reads_per_s(1, seed), 11.79),
        row("depth 32: reads a second", sata_reads_per_s(32, seed), 203.0),
    ];
    Table { title: "Real 8 TB drives: sata-7200, random reads of 4 KiB".into(), rows }
}

fn sata_reads_per_s(depth: usize, seed: u64) -> f64 {
    Bench::new(&rig("sata-7200"), seed).run(Job { depth, ..Job::random(Op::Read) }, 5000).per_s()
}

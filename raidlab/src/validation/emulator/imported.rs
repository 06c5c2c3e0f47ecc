//! Drives imported from DiskSim's parameters, against the traces of the real ones.

use std::path::{Path, PathBuf};

use emudisk::rig::{DisksimError, DisksimImport};

use super::drives::{TracesError, replay_trace, trace_path};
use crate::replay::Distribution;
use crate::validation::{Comparison, Table};

/// With DiskSim's own demerit in ms on all 10,000 requests of the trace, where we know it.
#[expect(clippy::approx_constant, reason = "0.318 is a measurement, not 1/π")]
const DRIVES: [(&str, Option<f64>); 10] = [
    ("cheetah4LP", Some(0.318)),
    ("barracuda", Some(0.349)),
    ("atlas_III", Some(0.378)),
    ("ibm18es", Some(0.135)),
    ("hp_c3323a", Some(0.306)),
    ("atlas10k", None),
    ("cheetah9LP", None),
    ("dec_rz26", None),
    ("hp_c2247a", None),
    ("hp_c2490a", None),
];

/// Why imported drives could not be compared.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ImportedError {
    /// A drive's parameters could not be read.
    #[error(transparent)]
    Parameters(#[from] DisksimError),
    /// Its trace could not be replayed.
    #[error(transparent)]
    Trace(#[from] TracesError),
    /// There is nothing to compare with.
    #[error("{} has no trace of a drive; name the folder `valid` of DiskSim 4.0", .0.display())]
    NoTraces(PathBuf),
}

/// Imports from `folder` each drive of DiskSim 4.0 whose trace is there, or else in `traces`.
pub fn imported_table(folder: &Path, traces: &Path) -> Result<Table, ImportedError> {
    let mut rows = Vec::new();
    for (drive, reference) in DRIVES {
        let paths = [folder, traces].map(|folder| trace_path(folder, drive));
        let Some(trace) = paths.into_iter().find(|path| path.exists()) else { continue };
        let import = DisksimImport::read(&folder.join(format!("{drive}.parv")))?;
        let outcome = replay_trace(&import.rig, trace)?;
        let real = Distribution::new(&outcome.measured_ms);
        let demerit_ms = Distribution::new(&outcome.service_ms).demerit_ms(&real);
        rows.push(Comparison::new(format!("{drive}: demerit, ms"), demerit_ms, reference));
    }
    if rows.is_empty() {
        return Err(ImportedError::NoTraces(folder.into()));
    }
    let pairs = rows.iter().filter_map(|row| Some((row.ours, row.reference?)));
    if let Some((ours, theirs)) = pairs.reduce(|sum, pair| (sum.0 + pair.0, sum.1 + pair.1)) {
        let sum = Comparison::new("sum of those with a reference, ms", ours, Some(theirs));
        rows.push(sum.judged("at most DiskSim's", ours <= theirs));
    }
    Ok(Table { title: "Drives imported from DiskSim 4.0, beside DiskSim itself".into(), rows })
}

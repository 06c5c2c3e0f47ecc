//! What `profile` prints.

use std::fmt;

use raidcore::layout::Geometry;
use raidcore::model::profile::AccessMode;
use raidlab::profile::{Analysis, Direction, Fit, Resource, Shape, Sweep};
use serde::Serialize;

use super::Args;
use crate::cli::advise::options::mib;
use crate::cli::output::{self, Table};

#[derive(Serialize)]
pub(crate) struct Report {
    request_bytes: u64,
    mode: AccessMode,
    bottleneck: Resource,
    /// From the disks' profile in that mode.
    positioning_ms: Option<f64>,
    transfer_mib_per_s: Option<f64>,
    /// The array as it is, then with more.
    what_if: Vec<WhatIf>,
    modes: Vec<Analysis>,
}

#[derive(Serialize)]
struct WhatIf {
    #[serde(flatten)]
    shape: Shape,
    mib_per_s: f64,
    requests_per_s: f64,
    bottleneck: Resource,
}

impl Report {
    /// There must be at least one analysis.
    pub(super) fn new(args: &Args, sweep: &Sweep, modes: Vec<Analysis>) -> Self {
        let (Shape { geometry, buses }, request_bytes) =
            (sweep.shape, args.size.unwrap_or(args.chunk));
        let analysis_for = |geometry: &Geometry| {
            let mode = match sweep.direction {
                Direction::Read => AccessMode::Read,
                Direction::Write => AccessMode::of_write(geometry, request_bytes),
            };
            modes.iter().find(|analysis| analysis.mode == mode).unwrap_or(&modes[0])
        };
        let what_if = |(members, buses)| {
            let shape = Shape { geometry: Geometry { members, ..geometry }, buses };
            let limit = analysis_for(&shape.geometry).limit(&shape, request_bytes);
            let mib_per_s = mib(limit.requests_per_s * request_bytes as f64);
            WhatIf {
                shape,
                mib_per_s,
                requests_per_s: limit.requests_per_s,
                bottleneck: limit.bottleneck,
            }
        };
        let disks = geometry.members;
        let more_disks = disks + args.add_disks.map_or(disks, usize::from);
        let more_buses = buses + usize::from(args.add_buses);
        let shapes = match buses < disks {
            true => vec![
                (disks, buses),
                (more_disks, buses),
                (disks, more_buses),
                (more_disks, more_buses),
            ],
            false => vec![(disks, buses), (more_disks, more_disks)],
        };
        let what_if: Vec<_> = shapes.into_iter().map(what_if).collect();
        let analysis = analysis_for(&geometry);
        let disk = analysis.profiles.iter().find(|fit| fit.resource == Resource::Disks);
        Self {
            request_bytes,
            mode: analysis.mode,
            bottleneck: what_if[0].bottleneck,
            positioning_ms: disk.map(|fit| fit.profile.per_access_s * 1e3),
            transfer_mib_per_s: disk.and_then(rate_mib_per_s),
            what_if,
            modes,
        }
    }

    fn what_if_table(&self) -> Table {
        let mut table = Table::new(["DISKS", "BUSES", "MiB/s", "REQUESTS/s", "GAIN", "BOTTLENECK"]);
        for row in &self.what_if {
            table.row([
                row.shape.geometry.members.to_string(),
                row.shape.buses.to_string(),
                format!("{:.2}", row.mib_per_s),
                format!("{:.0}", row.requests_per_s),
                format!("{:+.0}%", 100.0 * (row.mib_per_s / self.what_if[0].mib_per_s - 1.0)),
                row.bottleneck.to_string(),
            ]);
        }
        table
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for analysis in &self.modes {
            let errors = analysis.overall;
            writeln!(
                f,
                "{}: {} saturated points, R² {:.3}, max error {:.0}%, 90% error {:.0}%\n{}",
                analysis.mode,
                analysis.points.len(),
                errors.r_squared,
                100.0 * errors.max_error,
                100.0 * errors.p90_error,
                profiles_table(analysis),
            )?;
        }
        let size = output::bytes(self.request_bytes);
        writeln!(
            f,
            "The bottleneck for a {} of {size} is the {}. What if:",
            self.mode, self.bottleneck
        )?;
        write!(f, "{}", self.what_if_table())?;
        if self.modes.iter().all(|analysis| analysis.profiles.len() == 1) {
            writeln!(f, "No other limit showed in the sweep, so any gain is an upper bound.")?;
        }
        Ok(())
    }
}

fn profiles_table(analysis: &Analysis) -> Table {
    let mut table = Table::new([
        "RESOURCE",
        "OVERHEAD",
        "t",
        "TRANSFER",
        "t",
        "R²",
        "MAX ERROR",
        "90% ERROR",
        "POINTS",
    ]);
    let named = analysis.profiles.iter().map(|fit| (fit.resource.to_string(), fit));
    let unloaded = analysis.unloaded.iter().map(|fit| ("one request alone".to_owned(), fit));
    for (name, fit) in named.chain(unloaded) {
        let [per_request_t, per_access_t, per_byte_t] = fit.t_statistics;
        let statistic = |t: Option<f64>| t.map_or("-".to_owned(), |t| format!("{t:.1}"));
        table.row([
            name,
            format!("{:.2} ms", 1e3 * (fit.profile.per_request_s + fit.profile.per_access_s)),
            statistic(per_access_t.or(per_request_t)),
            rate_mib_per_s(fit).map_or("-".to_owned(), |rate| format!("{rate:.1} MiB/s")),
            statistic(per_byte_t),
            format!("{:.3}", fit.errors.r_squared),
            format!("{:.1}%", 100.0 * fit.errors.max_error),
            format!("{:.1}%", 100.0 * fit.errors.p90_error),
            fit.points.to_string(),
        ]);
    }
    table
}

fn rate_mib_per_s(fit: &Fit) -> Option<f64> {
    (fit.profile.per_byte_s > 0.0).then(|| mib(1.0 / fit.profile.per_byte_s))
}

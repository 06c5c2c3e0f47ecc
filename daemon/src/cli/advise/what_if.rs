//! The trace on other chunks, levels, numbers of disks and rigs.

use std::time::Duration;

use emudisk::rig::Rig;
use raidcore::layout::Level;
use raidlab::advice::WhatIf;
use serde::Serialize;

use super::Loads;
use super::options::mib;
use super::plan::Plan;
use crate::cli::output::{self, Table};

#[derive(Serialize)]
pub(crate) struct Alternative {
    rig: String,
    level: Level,
    disks: usize,
    chunk_bytes: u64,
    mib_per_s: f64,
    latency_ms: f64,
    latency_p99_ms: f64,
    flush_p99_ms: Option<f64>,
    overloaded: bool,
    capacity_bytes: u64,
    failures_tolerated: usize,
    rebuild_s: Option<f64>,
}

/// The recommended array first, then those that differ from it in one way. None without a trace.
pub(super) fn alternatives(
    plan: &Plan,
    rig: &Rig,
    loads: &Loads,
    load: usize,
    chunk_bytes: u64,
) -> anyhow::Result<Vec<Alternative>> {
    let Some(trace) = &loads.trace else { return Ok(Vec::new()) };
    let array = |rig: &Rig, level, disks, chunk_bytes| {
        let mut setup = plan.setup(rig, level, disks)?;
        setup.geometry.chunk_bytes = chunk_bytes;
        anyhow::Ok((rig.clone(), setup))
    };
    let (level, disks) = (plan.level, plan.array.disks);
    let chunks = [chunk_bytes, chunk_bytes / 4, chunk_bytes * 4];
    let present = plan.present_chunk_bytes.filter(|bytes| !chunks.contains(bytes));
    let chunks = chunks.into_iter().chain(present);
    let mut arrays: Vec<_> = chunks.flat_map(|bytes| array(rig, level, disks, bytes)).collect();
    let levels = Level::ALL.into_iter().filter(|&other| other != level);
    arrays.extend(levels.flat_map(|level| array(rig, level, disks, chunk_bytes)));
    if plan.compare_disks.is_empty() {
        arrays.extend(array(rig, level, disks.saturating_add(2), chunk_bytes));
    }
    for &disks in plan.compare_disks {
        arrays.push(array(rig, level, disks, chunk_bytes)?);
    }
    for name in plan.compare_rigs {
        let rig = Rig::load(name)?;
        rig.require_time()?;
        arrays.push(array(&rig, level, disks, chunk_bytes)?);
    }
    arrays.retain(|(_, setup)| (4096..=16 << 20).contains(&setup.geometry.chunk_bytes));
    let rows = WhatIf::compare(&arrays, &loads.trials[load], &trace.excerpt);
    Ok(rows.into_iter().map(Alternative::from).collect())
}

impl From<WhatIf> for Alternative {
    fn from(row: WhatIf) -> Self {
        Self {
            rig: row.rig,
            level: row.geometry.level,
            disks: row.geometry.members,
            chunk_bytes: row.geometry.chunk_bytes,
            mib_per_s: mib(row.bytes_per_s),
            latency_ms: row.latency.mean_ms,
            latency_p99_ms: row.latency.p99_ms,
            flush_p99_ms: row.flush_latency.map(|flushes| flushes.p99_ms),
            overloaded: row.is_overloaded,
            capacity_bytes: row.capacity_bytes,
            failures_tolerated: row.failures_tolerated,
            rebuild_s: row.rebuild.as_ref().map(Duration::as_secs_f64),
        }
    }
}

pub(crate) fn text(rows: &[Alternative], load: &str) -> String {
    let headings = "RIG|LEVEL|DISKS|CHUNK|MiB/s|99%, ms|99% OF FLUSHES|CAPACITY|MAY LOSE|REBUILD";
    let mut table = Table::new(headings.split('|'));
    for row in rows {
        let tail =
            |ms: f64| if row.overloaded { "- overloaded".into() } else { format!("{ms:.1}") };
        table.row([
            row.rig.clone(),
            row.level.to_string(),
            row.disks.to_string(),
            output::bytes(row.chunk_bytes),
            format!("{:.2}", row.mib_per_s),
            tail(row.latency_p99_ms),
            row.flush_p99_ms.map_or("-".into(), tail),
            output::bytes(row.capacity_bytes),
            row.failures_tolerated.to_string(),
            row.rebuild_s.map_or("-".into(), rounded_time),
        ]);
    }
    format!(
        "What if: the throughput for {load}, and the 99th percentile at the trace's own pace:\n{table}"
    )
}

fn rounded_time(seconds: f64) -> String {
    match seconds {
        5400.0.. => format!("{:.1} h", seconds / 3600.0),
        90.0.. => format!("{:.0} min", seconds / 60.0),
        _ => format!("{seconds:.0} s"),
    }
}

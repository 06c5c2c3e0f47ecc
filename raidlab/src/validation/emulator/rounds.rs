//! The tables of Barve et al., "Round-like behavior in multiple disks on a bus", 1999.

use std::time::Duration;

use emudisk::rig::{Adapter, Rig};

use super::{error_percent, experiment, measure, rig};
use crate::bus::{Experiment, Pattern};
use crate::validation::{Comparison, Table};

/// Disks, threshold in ms, good rounds, possible rounds, and the mean large and small delta in ms.
type Row = (u32, u64, f64, f64, f64, f64);

const TABLE_1: [Row; 3] = [
    (2, 25, 1462.0, 1768.0, 40.0, 14.0),
    (4, 25, 1082.0, 1331.0, 42.0, 10.0),
    (7, 25, 869.0, 933.0, 42.0, 9.0),
];
const TABLE_2: [Row; 3] = [
    (2, 45, 969.0, 1080.0, 70.0, 23.0),
    (4, 45, 754.0, 761.0, 70.0, 19.0),
    (7, 45, 541.0, 545.0, 68.0, 18.0),
];
const TABLE_4: [Row; 3] = [
    (2, 75, 582.0, 599.0, 160.0, 5.0),
    (4, 75, 407.0, 416.0, 228.0, 2.0),
    (7, 100, 276.0, 280.0, 333.0, 3.0),
];

/// The authors take deltas this short for the time that their host needed to switch processes.
const PROCESS_SWITCH_MS_MAX: f64 = 5.0;

/// A size in KiB, and the mean delta in ms with 2, 4 and 7 disks.
const TABLE_5: [(u64, [f64; 3]); 3] =
    [(16, [5.0, 4.0, 4.0]), (32, [10.0, 8.0, 8.0]), (64, [20.0, 18.0, 18.0])];

pub(super) fn tables(seed: u64) -> Vec<Table> {
    let mut wren = rig("wren-sparc20");
    wren.controller.fence = 255;
    let random = [(1, 32, TABLE_1), (2, 64, TABLE_2), (4, 128, TABLE_4)].map(
        |(number, size_kib, rows)| Table {
            title: format!(
                "Rounds, Table {number}: wren-sparc20, random reads of {size_kib} KiB, fence 255"
            ),
            rows: rows.into_iter().flat_map(|row| deltas(&wren, size_kib, row, seed)).collect(),
        },
    );
    random.into_iter().chain([sequential(seed), eager_control(seed)]).collect()
}

fn deltas(wren: &Rig, size_kib: u64, row: Row, seed: u64) -> [Comparison; 3] {
    let (disks, threshold_ms, good, possible, large_ms, small_ms) = row;
    let threshold = Some(Duration::from_millis(threshold_ms));
    let report = measure(wren, &Experiment { threshold, ..experiment(disks, size_kib, seed) });
    let compare = |what, ours, published| {
        Comparison::new(format!("{disks} disks: {what}"), ours, Some(published))
    };
    let delta = |what, ours, published| match error_percent(ours, published) <= 10.0 {
        false if published <= PROCESS_SWITCH_MS_MAX => {
            compare(what, ours, published).known_miss("process switches are not emulated")
        }
        is_met => compare(what, ours, published).judged("within 10%", is_met),
    };
    let (ours, published) = (report.good_rounds_share * 100.0, good / possible * 100.0);
    [
        delta("large delta, ms", report.deltas.large.mean_ms, large_ms),
        delta("small delta, ms", report.deltas.small.mean_ms, small_ms),
        compare("good rounds, %", ours, published)
            .judged("within 10 points", (ours - published).abs() <= 10.0),
    ]
}

fn sequential(seed: u64) -> Table {
    let (wren, mut rows) = (rig("wren-sparc20"), Vec::new());
    for (size_kib, means_ms) in TABLE_5 {
        for (disks, published) in [2, 4, 7].into_iter().zip(means_ms) {
            let experiment =
                Experiment { pattern: Pattern::Sequential, ..experiment(disks, size_kib, seed) };
            let ours = measure(&wren, &experiment).deltas.all.mean_ms;
            let what = format!("{disks} disks, {size_kib} KiB: mean delta, ms");
            let met = (ours - published).abs() <= 1.5;
            rows.push(Comparison::new(what, ours, Some(published)).judged("within 1.5 ms", met));
        }
    }
    Table { title: "Rounds, Table 5: wren-sparc20, sequential reads".into(), rows }
}

fn eager_control(seed: u64) -> Table {
    let [polite, eager] = [Adapter::Polite, Adapter::Eager].map(|adapter| {
        let mut wren = rig("wren-sparc20");
        (wren.controller.fence, wren.host.adapter) = (255, adapter);
        measure(&wren, &experiment(7, 64, seed))
    });
    let row = |what, ours| Comparison::new(what, ours, None);
    let (window, idle_ms) = (polite.rounds_share * 100.0, eager.idle_ms_per_round);
    let rows = vec![
        row("polite: bus idle per round, ms", polite.idle_ms_per_round),
        row("eager: bus idle per round, ms", idle_ms)
            .judged("under a tenth of polite", idle_ms < polite.idle_ms_per_round / 10.0),
        row("polite: MiB/s", polite.mib_per_s),
        row("eager: MiB/s", eager.mib_per_s)
            .judged("above polite", eager.mib_per_s > polite.mib_per_s),
        row("polite: in rounds by sliding window, %", window).judged("at least 88", window >= 88.0),
        row("eager: in rounds by sliding window, %", eager.rounds_share * 100.0),
        row("polite: good rounds, %", polite.good_rounds_share * 100.0),
        row("eager: good rounds, %", eager.good_rounds_share * 100.0),
    ];
    Table { title: "The adapter's policy: wren-sparc20, 7 disks, 64 KiB, fence 255".into(), rows }
}

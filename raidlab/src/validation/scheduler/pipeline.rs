//! The Pipeline columns of Tables 4 to 6 in Barve et al., "Modeling and optimizing I/O throughput
//! of multiple disks on a bus", 1999.

use emudisk::rig::Rig;

use super::{gain_percent, rig};
use crate::bus::{self, Experiment, Method};
use crate::validation::{Comparison, Table};

const SIZES_KIB: [u64; 5] = [8, 16, 32, 64, 128];
/// A smaller gain or loss in the paper is not held against ours.
const CLEAR_GAIN_PERCENT: f64 = 7.0;

/// A number of disks, and at each size the pipeline's MiB/s and its gain over naive in percent.
type Column = (u32, [(f64, i8); 5]);

const PUBLISHED: [(u32, &str, &[Column]); 3] = [
    (
        4,
        "wren-sparc20",
        &[
            (2, [(0.48, -8), (0.83, -7), (1.40, 2), (2.05, 9), (2.53, 12)]),
            (4, [(0.85, -13), (1.49, -3), (2.19, 11), (2.72, 12), (2.98, 11)]),
            (7, [(1.22, -15), (1.93, 2), (2.45, 4), (2.98, 6), (2.90, -1)]),
        ],
    ),
    (
        5,
        "barracuda-alpha",
        &[
            (2, [(0.93, -11), (1.75, -11), (3.15, -10), (5.19, -6), (7.60, -3)]),
            (4, [(1.78, -15), (3.30, -15), (6.06, -11), (9.92, 2), (14.40, 19)]),
        ],
    ),
    (
        6,
        "cheetah-ultra1",
        &[
            (2, [(1.22, -8), (2.34, -6), (4.27, -4), (7.09, 0), (11.01, 12)]),
            (4, [(2.30, -13), (4.28, -11), (7.75, -3), (12.48, 16), (14.45, 11)]),
        ],
    ),
];

pub(super) fn tables(seed: u64) -> Vec<Table> {
    let table = |(number, name, columns): (u32, &str, &[Column])| Table {
        title: format!("Bus model, Table {number}, Pipeline: {name}"),
        rows: rows(&rig(name), columns, seed),
    };
    PUBLISHED.map(table).into_iter().chain([slow_host(seed)]).collect()
}

fn rows(rig: &Rig, columns: &[Column], seed: u64) -> Vec<Comparison> {
    let (mut rows, mut errors, mut wrong_signs) = (Vec::new(), Vec::new(), 0);
    for &(disks, column) in columns {
        for (size_kib, (published, published_gain)) in SIZES_KIB.into_iter().zip(column) {
            let (ours, gain) = measure(rig, disks, size_kib, seed);
            let what = format!(
                "{disks} disks, {size_kib} KiB: MiB/s (gain {gain:+.0}%, paper {published_gain:+}%)"
            );
            rows.push(Comparison::new(what, ours, Some(published)));
            errors.push(gain_percent(ours, published).abs());
            let published_gain = f64::from(published_gain);
            let is_clear = published_gain.abs() >= CLEAR_GAIN_PERCENT;
            wrong_signs += u32::from(is_clear && gain * published_gain <= 0.0);
        }
    }
    let mean = errors.iter().sum::<f64>() / errors.len() as f64;
    let worst = errors.into_iter().fold(0.0, f64::max);
    rows.extend([
        Comparison::new("mean error, %", mean, None).judged("at most 5", mean <= 5.0),
        Comparison::new("worst error, %", worst, None).judged("at most 12", worst <= 12.0),
        Comparison::new(
            "gains or losses of 7% or more with the wrong sign",
            wrong_signs.into(),
            None,
        )
        .judged("none", wrong_signs == 0),
    ]);
    rows
}

/// The paper has no table for this machine, only the finding that pipelining gained nothing.
fn slow_host(seed: u64) -> Table {
    let rig = rig("cheetah-sparc20");
    let rows = |disks| {
        let gains = SIZES_KIB.map(|size_kib| measure(&rig, disks, size_kib, seed).1);
        let mean = gains.iter().sum::<f64>() / gains.len() as f64;
        let best = gains.into_iter().fold(f64::MIN, f64::max);
        let what = |which| format!("{disks} disks, {which} gain from 8 to 128 KiB, %");
        [
            Comparison::new(what("mean"), mean, None).judged("none", mean <= 0.0),
            Comparison::new(what("best"), best, None),
        ]
    };
    Table {
        title: "Bus model, section 5, Pipeline: cheetah-sparc20".into(),
        rows: [2, 3, 4].map(rows).concat(),
    }
}

/// The pipeline's MiB/s, and its gain over naive in percent.
fn measure(rig: &Rig, disks: u32, size_kib: u64, seed: u64) -> (f64, f64) {
    let [naive, pipeline] = [Method::Naive, Method::Pipeline].map(|method| {
        let experiment = Experiment { method, seed, ..Experiment::new(disks, size_kib << 10) };
        bus::run(rig, &experiment).expect("the experiment is valid").mib_per_s
    });
    (pipeline, gain_percent(pipeline, naive))
}

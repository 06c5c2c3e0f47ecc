//! The Naive columns of Tables 4 to 6 in Barve et al., "Modeling and optimizing I/O throughput of
//! multiple disks on a bus", 1999.

use super::{error_percent, experiment, measure, rig};
use crate::validation::{Comparison, Table};

const SIZES_KIB: [u64; 5] = [8, 16, 32, 64, 128];

/// A number of disks, and the MiB/s measured with it at each size.
type Column = (u32, [f64; 5]);

const PUBLISHED: [(u32, &str, &[Column]); 3] = [
    (
        4,
        "wren-sparc20",
        &[
            (2, [0.52, 0.89, 1.37, 1.88, 2.26]),
            (4, [0.97, 1.53, 1.97, 2.42, 2.68]),
            (7, [1.43, 1.89, 2.35, 2.80, 2.93]),
        ],
    ),
    (
        5,
        "barracuda-alpha",
        &[(2, [1.05, 1.96, 3.49, 5.51, 7.87]), (4, [2.10, 3.90, 6.78, 9.76, 12.13])],
    ),
    (
        6,
        "cheetah-ultra1",
        &[(2, [1.32, 2.48, 4.43, 7.08, 9.86]), (4, [2.63, 4.83, 8.02, 10.72, 13.00])],
    ),
];

pub(super) fn tables(seed: u64) -> Vec<Table> {
    let table = |(number, name, columns): (u32, &str, &[Column])| Table {
        title: format!("Bus model, Table {number}, Naive: {name}"),
        rows: rows(name, columns, seed),
    };
    PUBLISHED.map(table).into()
}

fn rows(name: &str, columns: &[Column], seed: u64) -> Vec<Comparison> {
    let rig = rig(name);
    let (mut rows, mut errors) = (Vec::new(), Vec::new());
    for &(disks, column) in columns {
        for (size_kib, published) in SIZES_KIB.into_iter().zip(column) {
            let ours = measure(&rig, &experiment(disks, size_kib, seed)).mib_per_s;
            let what = format!("{disks} disks, {size_kib} KiB: MiB/s");
            rows.push(Comparison::new(what, ours, Some(published)));
            errors.push(error_percent(ours, published));
        }
    }
    let mean = errors.iter().sum::<f64>() / errors.len() as f64;
    let worst = errors.into_iter().fold(0.0, f64::max);
    rows.push(Comparison::new("mean error, %", mean, None).judged("at most 4", mean <= 4.0));
    rows.push(Comparison::new("worst error, %", worst, None).judged("at most 9", worst <= 9.0));
    rows
}

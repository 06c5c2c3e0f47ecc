//! Tables 3 and 4 of Kotz, "Disk-directed I/O for MIMD multiprocessors", 1994, for 8 KiB records.

use super::{gain_percent, rig};
use crate::collective::{Experiment, Method, Placement};
use crate::validation::{Comparison, Table};

/// A pattern, and its MiB/s with caching, disk-directed and presorted on random blocks, then with
/// caching and disk-directed on contiguous ones.
const PUBLISHED: [(&str, [f64; 3], [f64; 2]); 13] = [
    ("ra", [66.7, 70.7, 99.8], [469.1, 522.9]),
    ("rn", [4.3, 4.4, 6.2], [31.4, 32.7]),
    ("rb", [3.8, 4.4, 6.2], [5.6, 32.8]),
    ("rc", [4.4, 4.4, 6.2], [31.4, 32.8]),
    ("rnb", [4.4, 4.4, 6.2], [31.4, 32.7]),
    ("rbc", [4.2, 4.4, 6.2], [6.6, 32.8]),
    ("rcc", [4.2, 4.4, 6.2], [10.1, 32.8]),
    ("wn", [4.9, 4.9, 7.4], [31.6, 31.4]),
    ("wb", [5.0, 5.0, 7.5], [9.6, 34.8]),
    ("wc", [4.9, 5.0, 7.5], [31.6, 34.8]),
    ("wnb", [4.9, 5.0, 7.5], [8.7, 34.8]),
    ("wcb", [5.0, 5.0, 7.5], [10.0, 34.8]),
    ("wbc", [4.9, 5.0, 7.5], [7.8, 34.8]),
];

const METHODS: [(Method, &str); 3] = [
    (Method::Caching, "caching"),
    (Method::Directed, "directed"),
    (Method::Presorted, "presorted"),
];

/// Compares the patterns whose names are `wanted`.
pub(super) fn tables(wanted: fn(&str) -> bool, seed: u64) -> Vec<Table> {
    let (mut random, mut contiguous) = (Vec::new(), Vec::new());
    for (pattern, on_random, on_contiguous) in PUBLISHED.into_iter().filter(|row| wanted(row.0)) {
        random.extend(rows(pattern, Placement::Random, &on_random, seed));
        contiguous.extend(rows(pattern, Placement::Contiguous, &on_contiguous, seed));
    }
    let [caching, directed] = [Method::Caching, Method::Directed]
        .map(|method| measure("rb", Placement::Contiguous, method, seed));
    let ratio = Comparison::new("rb: directed over caching", directed / caching, Some(5.8));
    contiguous.push(ratio.judged("at least 3", directed >= 3.0 * caching));
    vec![
        Table { title: "Disk-directed I/O, Table 3: random blocks".into(), rows: random },
        Table { title: "Disk-directed I/O, Table 4: contiguous".into(), rows: contiguous },
    ]
}

fn rows(pattern: &str, placement: Placement, published: &[f64], seed: u64) -> Vec<Comparison> {
    let row = |((method, name), &published)| {
        let ours = measure(pattern, placement, method, seed);
        let row = Comparison::new(format!("{pattern}, {name}: MiB/s"), ours, Some(published));
        match method {
            Method::Caching => row,
            _ => row.judged("within 10%", gain_percent(ours, published).abs() <= 10.0),
        }
    };
    METHODS.into_iter().zip(published).map(row).collect()
}

fn measure(pattern: &str, placement: Placement, method: Method, seed: u64) -> f64 {
    let pattern = pattern.parse().expect("the name is valid");
    let experiment = Experiment { seed, trials: 2, ..Experiment::new(pattern, placement, method) };
    experiment.run(&rig("hp97560")).expect("the experiment is valid").mib_per_s
}

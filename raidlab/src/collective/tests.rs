use super::*;

const METHODS: [Method; 3] = [Method::Caching, Method::Directed, Method::Presorted];

fn rig() -> Rig {
    Rig::load("hp97560").unwrap()
}

fn pattern(name: &str) -> Pattern {
    name.parse().unwrap()
}

/// The chunks and strides, in records, of the paper's Table 2.
#[test]
fn patterns_have_the_published_shapes() {
    let shapes = [
        ("rb", (80 << 10, None), (80, None)),
        ("rc", (1, Some(16)), (1, Some(16))),
        ("rnn", (1280 << 10, None), (1280, None)),
        ("rnb", (64, Some(1024)), (2, Some(32))),
        ("rnc", (1, Some(16)), (1, Some(16))),
        ("rbn", (80 << 10, None), (96, None)),
        ("rbb", (256, Some(1024)), (8, Some(32))),
        ("rbc", (1, Some(4)), (1, Some(4))),
        ("rcn", (1024, Some(16 << 10)), (32, Some(512))),
        ("rcb", (256, Some(4096)), (8, Some(128))),
        ("rcc", (1, Some(4)), (1, Some(4))),
    ];
    // The table has 80 for large `rbn`, but 40 rows do not divide by 16: a share is 3 whole rows.
    for (name, small, large) in shapes {
        for (record_bytes, shape) in [(8, small), (8192, large)] {
            let mut runs = pattern(name).over(10 << 20, record_bytes, 16).runs(0);
            let first = runs.next().unwrap();
            let stride = runs.next().map(|second| second.start / record_bytes);
            assert_eq!((first.end / record_bytes, stride), shape, "{name}, {record_bytes} bytes");
        }
    }
}

#[test]
fn every_record_goes_to_the_processor_that_fortran_names() {
    let (rows, columns) = (80, 64);
    let owner = |letter, index: u64, len: u64, parts: u64| match letter {
        b'b' => index / len.div_ceil(parts),
        b'c' => index % parts,
        _ => 0,
    };
    for pattern in Pattern::all().filter(|pattern| pattern.copies(16) == 1) {
        let matrix = pattern.over(rows * columns * 8, 8, 16);
        let name = pattern.to_string();
        let expected = |record: u64| {
            let (row, column) = (record / columns, record % columns);
            match name.as_bytes()[1..] {
                [only] => owner(only, record, rows * columns, 16),
                [b'n', across] => owner(across, column, columns, 16),
                [down, b'n'] => owner(down, row, rows, 16),
                [down, across] => 4 * owner(down, row, rows, 4) + owner(across, column, columns, 4),
                _ => unreachable!(),
            }
        };
        for processor in 0..16 {
            let got = matrix.runs(processor).flat_map(|run| run.start / 8..run.end / 8);
            let wanted = (0..rows * columns).filter(|&record| expected(record) == processor as u64);
            assert!(got.eq(wanted), "{name}, processor {processor}");
        }
    }
}

/// A run fails unless each memory and each disk ends up with exactly its bytes.
#[test]
fn every_pattern_delivers_its_bytes_by_every_method() {
    let rig = rig();
    for (record_bytes, file_bytes, processors) in
        [(8, 40 << 10, 16), (8192, 320 << 10, 16), (1000, 300_001, 6), (20_000, 500_000, 3)]
    {
        for (pattern, method) in Pattern::all().flat_map(|p| METHODS.map(|method| (p, method))) {
            let paper = Experiment::new(pattern, Placement::Random, method);
            let experiment =
                Experiment { record_bytes, file_bytes, processors, disks: 3, trials: 1, ..paper };
            let report = experiment.run(&rig).unwrap_or_else(|e| panic!("{experiment:?}: {e}"));
            if method != Method::Caching && record_bytes.is_power_of_two() {
                assert!(report.disk_accesses <= report.blocks as f64, "{experiment:?}");
            }
        }
    }
}

#[test]
fn caching_loses_on_rb_by_its_seeks_and_its_prefetches() {
    let run = |name, method| {
        Experiment::new(pattern(name), Placement::Contiguous, method).run(&rig()).unwrap()
    };
    let (directed, many_places) = (run("rb", Method::Directed), run("rb", Method::Caching));
    assert!(directed.mib_per_s > 3.0 * many_places.mib_per_s);
    // The same cache does well when all processors are at the same place in the file.
    assert!(run("rc", Method::Caching).mib_per_s > 0.85 * directed.mib_per_s);
    // Each processor's last block on each disk prefetches one that its neighbour has long had.
    assert!(many_places.disk_accesses > 1.1 * many_places.blocks as f64, "{many_places:?}");
}

#[test]
fn figures_out_of_range_are_refused() {
    let paper = Experiment::new(pattern("ra"), Placement::Random, Method::Presorted);
    let changes: [fn(&mut Experiment); 8] = [
        |e| e.record_bytes = 0,
        |e| e.record_bytes = u64::MAX,
        |e| e.file_bytes = 0,
        |e| e.file_bytes = 100 << 20,
        |e| e.processors = 0,
        |e| e.disks = 0,
        |e| e.disks = 65,
        |e| e.trials = 0,
    ];
    for change in changes {
        let mut experiment = paper.clone();
        change(&mut experiment);
        assert!(experiment.run(&rig()).is_err(), "{experiment:?}");
    }
    for name in ["", "r", "wa", "rab", "rbbb", "xb", "ré"] {
        assert!(name.parse::<Pattern>().is_err(), "{name}");
    }
}

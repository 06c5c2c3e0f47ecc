mod packing;
mod tables;

use std::io::Cursor;

use super::*;

const DISKSIM: &str = "R Hit 100 8 900.5 2000\nW Hit 200 4 800 0\n";
const MQSIM: &str = "5000 3 100 8 1\n7000 0 200 4 0\n";
const FIO_2: &str = "fio version 2 iolog\nmy file add\nmy file open\nmy file read 51200 4096\n\
                     my file wait 300 0\nother sync 0 0\nmy file close\n";
const FIO_3: &str = "fio version 3 iolog\n10 f add\n20 f open\n25 f trim 0 512\n65 f write 7 9\n";
const BLKPARSE: &str = "Input file sda.blktrace.0 added
  8,0    3        1     1.000000000   697  Q  RA 100 + 8 [Web Content]
  8,0    3        2     1.000001000   697  G  RA 100 + 8 [Web Content]
  8,0    3        0     1.000002000     0  m   N cfq697 insert_request
  8,0    3        3     1.000003000   697  Q   N [smartd]
  8,0    3        4     1.000004000   697  Q   R 36 (12 01 00) [scsi_id]
  8,16   0        1     1.500000000   212  Q FWS [jbd2/sdb1-8]
  8,16   0        2     2.000000000   212  Q FWFS 200 + 4 [jbd2/sdb1-8]
CPU0 (8,0):
 Reads Queued:           1,        4KiB\t Writes Queued:           0,        0KiB
 IO unplugs:             1        \t Timer unplugs:           0

Throughput (R/W): 4KiB/s / 0KiB/s
Events (8,0): 7 entries
Skips: 0 forward (0 -   0.0%)
";

type Summary = (Timing, u32, Op, u64, u64);

fn read(bytes: impl Into<Vec<u8>>) -> Result<Vec<Summary>, TraceError> {
    let reader = Reader::new(Cursor::new(bytes.into()), None)?;
    reader.map(|record| record.map(|r| (r.timing, r.device, r.op, r.offset, r.len))).collect()
}

fn at(micros: u64) -> Timing {
    Timing::At(Duration::from_micros(micros))
}

fn after(micros: u64) -> Timing {
    Timing::AfterPrevious(Duration::from_micros(micros))
}

#[test]
fn each_format_is_recognised_and_read() {
    use Op::*;
    let expected: [(_, &[Summary]); 5] = [
        (DISKSIM, &[(after(0), 0, Read, 51200, 4096), (after(2000), 0, Write, 102_400, 2048)]),
        (MQSIM, &[(at(0), 3, Read, 51200, 4096), (at(2), 0, Write, 102_400, 2048)]),
        (FIO_2, &[(after(0), 0, Read, 51200, 4096), (after(300), 1, Flush, 0, 0)]),
        (FIO_3, &[(at(0), 0, Trim, 0, 512), (at(40), 0, Write, 7, 9)]),
        (
            BLKPARSE,
            &[
                (at(0), 0, Read, 51200, 4096),
                (at(500_000), 1, Flush, 0, 0),
                (at(1_000_000), 1, Flush, 0, 0),
                (at(1_000_000), 1, WriteStable, 102_400, 2048),
            ],
        ),
    ];
    for (text, records) in expected {
        assert_eq!(read(text).unwrap(), records);
    }
}

#[test]
fn times_may_be_long_or_in_any_notation() {
    let epoch = "1700000000000000001 0 0 8 1\n1700000000000002001 0 0 8 1";
    for text in [
        epoch,
        "1e3 0 0 8 1\n3000.0 0 0 8 1",
        "8,0 0 1 99.000000000 1 Q R 0 + 8\n8,0 0 1 99.000002000 1 Q R 0 + 8",
    ] {
        assert_eq!(read(text).unwrap()[1].0, at(2));
    }
}

#[test]
fn a_run_that_fio_appended_follows_the_one_before() {
    let records = read(FIO_3.repeat(2)).unwrap();
    assert_eq!(records.iter().map(|record| record.0).collect::<Vec<_>>(), [0, 40, 40, 80].map(at));
}

#[test]
fn the_way_it_was_saved_makes_no_difference() {
    for text in [DISKSIM, MQSIM, FIO_2, FIO_3, BLKPARSE] {
        let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let saved: [Vec<u8>; 5] = [
            windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            windows.into(),
            text.replace('\n', "\r").into(),
            format!("\n# a title\n{}", text.replace('\n', "  \n\n")).into(),
            text.trim_end().into(),
        ];
        for bytes in saved {
            assert_eq!(read(bytes).unwrap(), read(text).unwrap());
        }
    }
}

#[test]
fn a_bad_line_is_reported_by_number() {
    let long = "9".repeat(70_000);
    let cases = [
        (DISKSIM, "X Hit 1 8 1 1", "the operation"),
        (DISKSIM, "R Hit -1 8 1 1", "the sector"),
        (DISKSIM, "R Hit 1 0 1 1", "the length is 0"),
        (DISKSIM, "R Hit 1 8 1 NaN", "the idle time"),
        (DISKSIM, "R Hit 1 8 1", "ends before the idle time"),
        (DISKSIM, "R Hit 18446744073709551615 8 1 1", "too large"),
        (DISKSIM, &long, "64 KiB"),
        (MQSIM, "9000 0 1 8 2", "the operation"),
        (MQSIM, "9000 0 1 8 1 1", "one column too many"),
        (FIO_2, "f reed 0 512", "the action"),
        (FIO_3, "f read 0 512", "the timestamp"),
        (BLKPARSE, "8,0 0 9 3.0 1 Q R 12x + 8 [a]", "the sector"),
        (BLKPARSE, "8,0 0 9 3.0 1 Q R 12 +", "the length"),
        (BLKPARSE, "nonsense", "the device"),
    ];
    for (good, bad, problem) in cases {
        let error = read(format!("{good}\n{bad}\n").replace('\n', "\r\n")).unwrap_err().to_string();
        let start = format!("line {}: ", good.lines().count() + 2);
        assert!(error.starts_with(&start) && error.contains(problem), "{error}");
    }
}

fn doubts(text: impl Into<Vec<u8>>) -> Vec<DoubtKind> {
    let mut reader = Reader::new(Cursor::new(text.into()), None).unwrap();
    reader.by_ref().for_each(|record| assert!(record.is_ok(), "{record:?}"));
    reader.doubts().iter().map(|doubt| doubt.kind).collect()
}

#[test]
fn time_never_runs_backwards_in_silence() {
    let trace =
        |ms: &[u64]| ms.iter().map(|ms| format!("{ms}000000 0 0 8 1\n")).collect::<String>();
    let times = |text| read(text).unwrap().iter().map(|record| record.0).collect::<Vec<_>>();
    let (jitter, joined) = (trace(&[10, 30, 29, 40]), trace(&[5000, 5020, 10, 30]));
    assert_eq!(times(jitter.clone()), [0, 20_000, 20_000, 30_000].map(at));
    assert_eq!(doubts(jitter), [DoubtKind::TimeBackwards]);
    assert_eq!(times(joined.clone()), [0, 20_000, 20_000, 40_000].map(at));
    assert_eq!(doubts(joined), [DoubtKind::TimeRestarts]);
}

#[test]
fn without_q_events_the_next_best_count() {
    let trace = |letters: &str| {
        let event = |(i, letter)| format!("8,0 0 {i} 0.00{i} 1 {letter} W 8 + 8 [a]\n");
        letters.chars().enumerate().map(event).collect::<String>()
    };
    for (letters, requests) in [("CDCDC", 2), ("CCC", 3), ("GIGI", 2), ("CQGIDCQ", 2)] {
        assert_eq!(read(trace(letters)).unwrap().len(), requests, "{letters}");
        assert_eq!(doubts(trace(letters)).is_empty(), letters.contains('Q'), "{letters}");
    }
}

proptest::proptest! {
    #![proptest_config(proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    })]

    #[test]
    fn a_damaged_trace_gives_sound_requests_or_an_error(
        sample in 0..12usize,
        edits in proptest::collection::vec((0..1000usize, 0..=255u8), 1..6),
    ) {
        let texts = [DISKSIM, MQSIM, FIO_2, FIO_3, BLKPARSE].into_iter().chain(tables::SAMPLES.map(|s| s.1));
        let mut samples: Vec<Vec<u8>> = texts.map(Vec::from).collect();
        samples.push(packing::gzip(MQSIM.as_bytes()));
        let mut bytes = samples.swap_remove(sample);
        for (place, byte) in edits {
            let place = place % bytes.len();
            bytes[place] = byte;
        }
        let mut latest = Duration::ZERO;
        for (timing, _, op, offset, len) in read(bytes).unwrap_or_default() {
            proptest::prop_assert!(offset.checked_add(len).is_some() && (len > 0) != (op == Op::Flush));
            if let Timing::At(time) = timing {
                proptest::prop_assert!(std::mem::replace(&mut latest, time) <= time);
            }
        }
    }
}

//! The CSV sets and their kin, and the unit of their times.

use super::*;

/// The same two requests, 20 ms apart.
pub(crate) const SAMPLES: [(Format, &str); 6] = [
    (
        Format::Msr,
        "128166372000000000,hm,0,Read,4096000,4096,900\n128166372000200000,hm,0,Write,8192000,8192,700\n",
    ),
    (Format::Alibaba, "0,R,4096000,4096,1600000000000000\n0,W,8192000,8192,1600000000020000\n"),
    (Format::Spc, "0,8000,4096,r,0.010000\n0,16000,8192,W,0.030000,more\n"),
    (Format::Cloudphysics, "version,time,op,size,lbn\n1,100,28,4096,8000\n1,20100,2a,8192,16000\n"),
    (Format::Csv, "Op,Sectors,Note,LBA,Time (ms)\nread,8,a b,8000,5\nwrite,16,,16000,25\n"),
    (Format::DisksimAscii, "0.5 0 8000 8 1\n20.5 0 16000 16 0\n"),
];

fn both() -> Vec<Summary> {
    vec![(at(0), 0, Op::Read, 4_096_000, 4096), (at(20_000), 0, Op::Write, 8_192_000, 8192)]
}

#[test]
fn each_is_recognised_and_read() {
    for (format, text) in SAMPLES {
        for named in [None, Some(format)] {
            let mut reader = Reader::new(Cursor::new(text), named).unwrap();
            assert_eq!((reader.by_ref().flatten().count(), reader.format()), (2, Some(format)));
        }
        assert_eq!(read(text).unwrap(), both(), "{format}");
    }
}

#[test]
fn a_spreadsheet_may_have_saved_it() {
    for (format, text) in &SAMPLES[..5] {
        let quoted = text.lines().map(|line| format!("\"{}\"\n", line.replace(',', "\",\"")));
        for saved in [
            text.replace(',', ";").replace('.', ","),
            text.replace(',', "\t").replace('.', ","),
            text.replace(',', " , "),
            text.replace('\n', ",,\r\n,,,,\r\n"),
            format!("sep=,\nMy trace of May\n\n{text}"),
            quoted.collect::<String>().replace("4096000", "4,096,000"),
        ] {
            assert_eq!(read(saved.clone()).unwrap(), both(), "{format}: {saved}");
        }
    }
}

#[test]
fn headers_may_be_added_dropped_or_repeated() {
    let [msr, alibaba, spc, cloudphysics, ..] = SAMPLES.map(|(_, text)| text);
    for text in [
        format!("Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime\n{msr}"),
        format!("device_id,opcode,offset,length,timestamp\n{alibaba}"),
        format!("ASU,LBA,Size,Opcode,Timestamp\n{spc}"),
        format!("#{cloudphysics}").replace(',', " "),
        format!("{cloudphysics}version,time,op,size,lbn\n"),
    ] {
        assert_eq!(read(text.clone()).unwrap(), both(), "{text}");
    }
}

#[test]
fn a_damaged_first_request_is_no_title() {
    let msr = SAMPLES[0].1;
    assert_eq!(doubts(format!("Web server\n{msr}")), [DoubtKind::Title]);
    for first in ["n/a", "#DIV/0!"] {
        let error = read(msr.replace("128166372000000000", first)).unwrap_err().to_string();
        assert!(error.starts_with("line 1: the arrival time"), "{error}");
    }
}

#[test]
fn commands_without_data_are_replayed_or_named() {
    let text = "version,time_us,op,size,lbn\n1,0,35,0,0\n1,1,12,36,0\n1,2,42,512,1\n1,3,28,0,9\n";
    assert_eq!(read(text).unwrap(), [(at(0), 0, Op::Flush, 0, 0), (at(2), 0, Op::Trim, 512, 512)]);
    assert_eq!(doubts(text), [DoubtKind::Skipped]);
}

#[test]
fn the_unit_is_detected_and_a_guess_is_named() {
    use TimeUnit::*;
    type Line = fn(u64) -> String;
    let cases: [(Line, TimeUnit, bool); 9] = [
        (|i| format!("{} 0 8 8 1", i * 20_000_001), Nanosecond, false),
        (|i| format!("{} 0 8 8 1", i * 20_000), Nanosecond, false),
        (|i| format!("{}.000 0 8 8 1", i * 20), Millisecond, false),
        (|i| format!("{} 0 8 8 1", i * 20), Millisecond, true),
        (|i| format!("{} 0 8 8 1", i * 20_001), Nanosecond, true),
        (|i| format!("{} 0 8 8 1", i as f64 * 0.02), Millisecond, true),
        (|i| format!("0,R,0,512,{}", 1_600_000_000_000 + i * 20), Millisecond, true),
        (|i| format!("1,{},28,512,64", 1_600_000_000_000_000 + i * 20_000), Microsecond, false),
        (|i| format!("1,{},28,512,64", 5_633_898 + i), Second, true),
    ];
    for (line, unit, is_guess) in cases {
        let text: String = (0..100).map(|i| line(i) + "\n").collect();
        for time_unit in [None, Some(Microsecond)] {
            let known = Known { format: None, time_unit };
            let mut reader = Reader::new_with(Cursor::new(text.clone()), known).unwrap();
            assert_eq!(reader.by_ref().flatten().count(), 100);
            let found = (reader.time_unit(), !reader.doubts().is_empty());
            let expected = (time_unit.or(Some(unit)), is_guess && time_unit.is_none());
            assert_eq!(found, expected, "{}", line(1));
        }
    }
}

#[test]
fn a_clock_that_seldom_ticks_is_named() {
    let lines = (0..100).map(|i| format!("0,8,512,r,{}\n", i / 10));
    assert_eq!(doubts(lines.collect::<String>()), [DoubtKind::CoarseTime]);
}

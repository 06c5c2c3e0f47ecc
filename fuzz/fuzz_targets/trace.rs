#![no_main]

use std::io::Cursor;
use std::time::Duration;

use raidlab::trace::{Format, Op, Reader, Timing};

/// The marks of gzip, zstd and blktrace, which the fuzzer would be slow to find.
const STARTS: [&[u8]; 3] = [b"\x1f\x8b\x08\0\0\0\0\0\0\0", b"\x28\xb5\x2f\xfd", b"\x07tae"];

fn check(bytes: Vec<u8>, format: Option<Format>) {
    let Ok(reader) = Reader::new(Cursor::new(bytes), format) else { return };
    let mut latest = Duration::ZERO;
    for record in reader.map_while(Result::ok) {
        assert!(record.offset.checked_add(record.len).is_some());
        assert!(record.len > 0 || record.op == Op::Flush);
        if let Timing::At(time) = record.timing {
            assert!(std::mem::replace(&mut latest, time) <= time);
        }
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    check(input.to_vec(), None);
    Format::ALL.iter().for_each(|&format| check(input.to_vec(), Some(format)));
    STARTS.iter().for_each(|start| check([start, input].concat(), None));
});

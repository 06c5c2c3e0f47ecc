#![no_main]

use std::io::Cursor;

use raidlab::trace::Format::{Blkparse, Disksim, Fio, Mqsim};
use raidlab::trace::{Op, Reader};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    for format in [None, Some(Blkparse), Some(Disksim), Some(Fio), Some(Mqsim)] {
        let Ok(reader) = Reader::new(Cursor::new(input.to_vec()), format) else { continue };
        for record in reader.map_while(Result::ok) {
            assert!(record.offset.checked_add(record.len).is_some());
            assert!(record.len > 0 || record.op == Op::Flush);
        }
    }
});

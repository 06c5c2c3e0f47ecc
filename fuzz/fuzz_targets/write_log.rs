#![no_main]

// A log is mostly padding, which no fuzzer would find. So each 64 bytes of input start a sector.
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut log = [0x6a_7366_7773_6872_u64, 1].map(u64::to_le_bytes).concat();
    for piece in input.chunks(64) {
        log.extend(piece);
        log.resize(log.len().next_multiple_of(512), 0);
    }
    raidd::crashtest::fuzz_log(&log);
    raidd::crashtest::fuzz_log(input);
});

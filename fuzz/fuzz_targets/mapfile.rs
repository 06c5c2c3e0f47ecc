#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| raidd::images::fuzz::map_and_geometry(input));

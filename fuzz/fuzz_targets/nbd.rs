#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| raidd::nbd::fuzz::parse_everything(input));

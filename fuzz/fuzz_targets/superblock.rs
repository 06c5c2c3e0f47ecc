#![no_main]

#[allow(dead_code)]
#[path = "../../raidcore/tests/array/forgery.rs"]
mod forgery;

libfuzzer_sys::fuzz_target!(|input: &[u8]| forgery::open_with_forged_superblocks(input));

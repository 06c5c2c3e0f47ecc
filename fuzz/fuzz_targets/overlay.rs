#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| raidd::images::fuzz::overlay(input));

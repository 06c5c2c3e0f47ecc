#![no_main]

#[allow(dead_code)]
#[path = "../../raidcore/tests/array/forgery.rs"]
mod forgery;

libfuzzer_sys::fuzz_target!(|input: &[u8]| match input.first() {
    Some(0xf0..) => forgery::open_with_forged_0_90(input),
    Some(0xe0..) => forgery::open_with_forged_md_journal(input),
    _ => forgery::open_with_forged_superblocks(input),
});

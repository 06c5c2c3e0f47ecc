//! Changing, checking and breaking an array while it is served.

mod aimed_faults;
mod commit_log;
mod events;
mod faults;
mod hints;
mod members;
mod remote;
mod reshape;
mod returning;
mod scrub;
mod survival;
mod warnings;
mod write_back;

use crate::harness::*;

/// The member and the offset at which the array keeps `block`.
fn locate<'a>(array: &'a TempArray, block: &[u8]) -> (&'a str, u64) {
    let found = (0..array.members.len()).filter_map(|role| {
        let bytes = std::fs::read(&array.members[role]).unwrap();
        // The journal, which may hold a copy, comes before the data.
        let index = bytes.chunks(4096).rposition(|candidate| candidate == block)?;
        Some((index as u64 * 4096, role))
    });
    let (offset, role) = found.max().expect("some member holds the block");
    (array.member(role), offset)
}

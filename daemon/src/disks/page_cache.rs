//! Steering the kernel's cache of a member.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use rustix::fs::{Advice, fadvise};

use super::Access;

/// Makes later reads come from the disk itself.
///
/// When write-back fails, Linux keeps the pages and marks them clean, so the cache shows data that
/// the disk never got. Nothing tells a later opener so, whether that is a re-add or the next start.
pub(super) fn forget(file: &File, access: Access) -> io::Result<()> {
    if access == Access::ReadWrite {
        // Only clean pages can be dropped. If this fails, so does the first flush, which has a
        // descriptor of its own. A reader has none, and would use up the report.
        let wait = libc::SYNC_FILE_RANGE_WAIT_BEFORE | libc::SYNC_FILE_RANGE_WAIT_AFTER;
        write_back(file, wait);
    }
    Ok(fadvise(file, 0, None, Advice::DontNeed)?)
}

/// Does not wait, which leaves any error for the next flush to report.
pub(super) fn start_write_back(file: &File) {
    write_back(file, 0);
}

#[allow(unsafe_code)]
fn write_back(file: &File, wait: libc::c_uint) {
    // SAFETY: the call takes no pointer, and the borrow keeps the descriptor open.
    unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE | wait) };
}

//! QEMU's locks on an image, which `flock` does not see.
//!
//! Each user of an image puts a shared `fcntl` lock on one byte for each thing that it does, and on
//! another for each that it forbids others to do. Then it looks for locks that contradict its own.

use std::fs::File;
use std::os::fd::AsRawFd;

use super::Access;
use super::error::Cause;

const READS: libc::off_t = 100;
const WRITES: libc::off_t = 101;
const FORBIDS_WRITES: libc::off_t = 201;

/// Where a file system has no such locks, QEMU has none either.
pub(super) fn take(file: &File, access: Access) -> Result<(), Cause> {
    let (own, contrary): (&[_], &[_]) = match access {
        Access::ReadWrite => (&[READS, WRITES, FORBIDS_WRITES], &[WRITES, FORBIDS_WRITES]),
        Access::ReadOnly => (&[READS, FORBIDS_WRITES], &[WRITES]),
        Access::Observe => (&[], &[]),
    };
    for &byte in own {
        control(file, libc::F_OFD_SETLK, libc::F_RDLCK, byte, 1);
    }
    let is_held = |&byte: &libc::off_t| {
        control(file, libc::F_OFD_GETLK, libc::F_WRLCK, byte, 1)
            .is_some_and(|it| it != libc::F_UNLCK)
    };
    if contrary.iter().any(is_held) { Err(Cause::OpenInQemu) } else { Ok(()) }
}

pub(super) fn release(file: &File) {
    control(file, libc::F_OFD_SETLK, libc::F_UNLCK, 0, 0);
}

/// Returns the kind of lock that the call reports, unless it failed.
#[allow(unsafe_code)]
fn control(file: &File, call: i32, kind: i32, start: libc::off_t, len: libc::off_t) -> Option<i32> {
    // SAFETY: `flock` holds only integers, the call writes nowhere else, and the borrow keeps the
    // descriptor open.
    unsafe {
        let mut lock: libc::flock = std::mem::zeroed();
        (lock.l_type, lock.l_start, lock.l_len) = (kind as libc::c_short, start, len);
        (libc::fcntl(file.as_raw_fd(), call, &raw mut lock) == 0).then_some(lock.l_type.into())
    }
}

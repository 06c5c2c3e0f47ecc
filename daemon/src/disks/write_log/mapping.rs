//! One write log, mapped into memory.
#![allow(unsafe_code)]

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::ptr;
use std::sync::atomic::{AtomicU64, Ordering, compiler_fence};

use raidcore::write_log::LogMemory;
use rustix::fs::{FallocateFlags, fallocate};
use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap, munmap};

/// Memory is taken and given back in steps, so that most calls need no system call.
const STEP_BYTES: usize = 1 << 20;

pub(super) struct MappedLog {
    /// Locked, so that no other raidd changes it.
    file: File,
    path: PathBuf,
    start: *mut u8,
    size_bytes: usize,
    /// Touching a page beyond this would be a SIGBUS if the file system were full.
    reserved_bytes: usize,
}

// SAFETY: the mapping belongs to this value alone, and to no thread.
unsafe impl Send for MappedLog {}

impl MappedLog {
    pub(super) fn new(file: File, path: PathBuf) -> io::Result<Self> {
        let size_bytes = usize::try_from(file.metadata()?.len()).map_err(io::Error::other)?;
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel chooses the address, so no existing memory is affected.
        let start =
            unsafe { mmap(ptr::null_mut(), size_bytes, access, MapFlags::SHARED, &file, 0) }?;
        Ok(Self { file, path, start: start.cast(), size_bytes, reserved_bytes: 0 })
    }

    fn whole_steps(&self, len: usize) -> usize {
        len.next_multiple_of(STEP_BYTES).min(self.size_bytes)
    }
}

impl LogMemory for MappedLog {
    fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    fn reserve(&mut self, len: usize) -> bool {
        let (from, to) = (self.reserved_bytes, self.whole_steps(len));
        let allocate =
            || fallocate(&self.file, FallocateFlags::KEEP_SIZE, from as u64, (to - from) as u64);
        if to > from && rustix::io::retry_on_intr(allocate).is_ok() {
            // One call is cheaper than a fault for each page. Kernels before 5.14 refuse it.
            // SAFETY: the range lies inside the mapping, and its contents do not change.
            let _ = unsafe {
                madvise(self.start.add(from).cast(), to - from, Advice::LinuxPopulateWrite)
            };
            self.reserved_bytes = to;
        }
        len <= self.reserved_bytes
    }

    fn release(&mut self, len: usize) {
        let kept_bytes = self.whole_steps(len);
        self.reserved_bytes = self.reserved_bytes.min(kept_bytes);
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        // At worst the memory stays taken.
        let _ =
            fallocate(&self.file, punch, kept_bytes as u64, (self.size_bytes - kept_bytes) as u64);
    }

    /// Not through the mapping, where even reading a hole takes memory.
    fn read(&self, offset: usize, target: &mut [u8]) {
        self.file.read_exact_at(target, offset as u64).expect("the range is inside the log");
    }

    fn write(&mut self, offset: usize, bytes: &[u8]) {
        assert!(offset.checked_add(bytes.len()).is_some_and(|end| end <= self.reserved_bytes));
        // SAFETY: the range lies inside the mapping, to which nothing else refers. The mapping
        // starts on a page, so a word at an aligned offset is aligned.
        unsafe {
            let target = self.start.add(offset);
            match bytes.try_into() {
                Ok(word) if offset.is_multiple_of(8) => {
                    AtomicU64::from_ptr(target.cast())
                        .store(u64::from_ne_bytes(word), Ordering::Release);
                }
                _ => ptr::copy_nonoverlapping(bytes.as_ptr(), target, bytes.len()),
            }
        }
        // A kill comes between two instructions, so only the compiler could reorder the writes.
        compiler_fence(Ordering::SeqCst);
    }

    fn remove(self: Box<Self>) {
        // Otherwise a later process sweeps it away.
        let _ = fs::remove_file(&self.path);
    }
}

impl Drop for MappedLog {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `new` made, and nothing refers to it any more.
        let _ = unsafe { munmap(self.start.cast(), self.size_bytes) };
        // Closing is not enough while a child between fork and exec shares the descriptor.
        let _ = self.file.unlock();
    }
}

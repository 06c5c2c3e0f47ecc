//! Memory that outlives the process, for writes that are acknowledged and not yet committed.
//!
//! A client that reconnects after a restart believes that its next flush covers every write that
//! was ever acknowledged. So a `journal` array copies each write here first, and the next process
//! takes them over. Like the page cache, this memory need not survive the machine.

use std::fmt::Debug;
use std::io;
use std::panic::RefUnwindSafe;

use uuid::Uuid;

/// Keeps logs by name. Every run of an array has a name of its own, which its members record.
pub trait LogStore: Debug + Send + Sync + RefUnwindSafe + 'static {
    /// The log that an earlier process left under `name`, unless another is using it.
    /// An error means that there is one, which cannot be had.
    fn open(&self, name: Uuid) -> io::Result<Option<Box<dyn LogMemory>>>;

    /// A new log that reads as zeros. With `None`, each write waits until it is committed.
    fn create(&self, name: Uuid, size_bytes: usize) -> Option<Box<dyn LogMemory>>;
}

/// The bytes of one log, which stay when this is dropped.
///
/// If the process is killed, writes have taken effect in order. The last may be partly done,
/// unless it is of one aligned word of 8 bytes. A log whose first word is 0 holds nothing, so its
/// store may delete it once nobody uses it.
pub trait LogMemory: Send + 'static {
    /// Its fixed length.
    fn size_bytes(&self) -> usize;

    /// Makes the first `len` bytes writable. Returns false if there is no memory for them.
    fn reserve(&mut self, len: usize) -> bool;

    /// Gives back the memory beyond the first `len` bytes.
    fn release(&mut self, len: usize);

    /// Fills `target` from `offset`.
    fn read(&self, offset: usize, target: &mut [u8]);

    /// Copies `bytes` to `offset`, inside what has been reserved.
    fn write(&mut self, offset: usize, bytes: &[u8]);

    /// Deletes the log.
    fn remove(self: Box<Self>);
}

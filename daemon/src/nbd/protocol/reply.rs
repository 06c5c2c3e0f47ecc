//! Replies of the transmission phase.

use bytes::BufMut;

pub(crate) const SIMPLE_MAGIC: u32 = 0x6744_6698;
pub(crate) const CHUNK_MAGIC: u32 = 0x668e_33ef;

/// Marks the last chunk of a structured reply.
pub(crate) const DONE: u16 = 1 << 0;

/// The kinds of chunk in a structured reply.
pub(crate) mod chunk {
    pub(crate) const NONE: u16 = 0;
    pub(crate) const DATA: u16 = 1;
    pub(crate) const HOLE: u16 = 2;
    pub(crate) const BLOCK_STATUS: u16 = 5;
    /// Set in every kind that reports an error.
    pub(crate) const ERROR_BIT: u16 = 1 << 15;
    pub(crate) const ERROR: u16 = ERROR_BIT | 1;
}

/// The status bits of `base:allocation`.
pub(crate) mod extent {
    pub(crate) const HOLE: u32 = 1 << 0;
    pub(crate) const ZERO: u32 = 1 << 1;
}

/// An error number of the protocol. Each has the value that Linux gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Errno(pub u32);

impl Errno {
    pub(crate) const PERM: Self = Self(1);
    pub(crate) const IO: Self = Self(5);
    pub(crate) const INVAL: Self = Self(22);
    pub(crate) const NOSPC: Self = Self(28);
    pub(crate) const OVERFLOW: Self = Self(75);
    pub(crate) const NOTSUP: Self = Self(95);
    pub(crate) const SHUTDOWN: Self = Self(108);
}

impl From<rustix::io::Errno> for Errno {
    fn from(errno: rustix::io::Errno) -> Self {
        Self(errno.raw_os_error().unsigned_abs())
    }
}

pub(crate) fn simple(cookie: u64, error: Option<Errno>) -> [u8; 16] {
    let mut header = [0; 16];
    let mut out = &mut header[..];
    out.put_u32(SIMPLE_MAGIC);
    out.put_u32(error.map_or(0, |errno| errno.0));
    out.put_u64(cookie);
    header
}

/// The header of a reply's only chunk, which `len` bytes follow.
pub(crate) fn only_chunk(cookie: u64, kind: u16, len: usize) -> [u8; 20] {
    let mut header = [0; 20];
    let mut out = &mut header[..];
    out.put_u32(CHUNK_MAGIC);
    out.put_u16(DONE);
    out.put_u16(kind);
    out.put_u64(cookie);
    out.put_u32(len as u32);
    header
}

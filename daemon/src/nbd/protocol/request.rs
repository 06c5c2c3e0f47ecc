//! Requests of the transmission phase.

use bytes::{Buf, BufMut};

use super::Violation;

const REQUEST_MAGIC: u32 = 0x2560_9513;

/// Command flags.
pub(crate) mod flag {
    pub(crate) const FUA: u16 = 1 << 0;
    pub(crate) const NO_HOLE: u16 = 1 << 1;
    pub(crate) const DONT_FRAGMENT: u16 = 1 << 2;
    pub(crate) const ONE_EXTENT: u16 = 1 << 3;
    pub(crate) const FAST_ZERO: u16 = 1 << 4;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u16)]
pub(crate) enum Command {
    Read = 0,
    Write = 1,
    Disconnect = 2,
    Flush = 3,
    Trim = 4,
    Cache = 5,
    WriteZeroes = 6,
    BlockStatus = 7,
    Unknown = u16::MAX,
}

impl Command {
    fn from_code(code: u16) -> Self {
        use Command::*;
        let by_code = [Read, Write, Disconnect, Flush, Trim, Cache, WriteZeroes, BlockStatus];
        by_code.get(usize::from(code)).copied().unwrap_or(Unknown)
    }

    pub(crate) fn changes_data(self) -> bool {
        matches!(self, Self::Write | Self::Trim | Self::WriteZeroes)
    }
}

/// A request's header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Request {
    pub command: Command,
    pub flags: u16,
    pub cookie: u64,
    pub offset: u64,
    pub len: u32,
}

impl Request {
    pub(crate) const BYTES: usize = 28;

    /// A request with no flags, whose cookie is yet to be chosen.
    pub(crate) fn new(command: Command, offset: u64, len: u32) -> Self {
        Self { command, flags: 0, cookie: 0, offset, len }
    }

    pub(crate) fn decode(header: &[u8; Self::BYTES]) -> Result<Self, Violation> {
        let mut header = &header[..];
        if header.get_u32() != REQUEST_MAGIC {
            return Err(Violation("a request has the wrong magic number"));
        }
        Ok(Self {
            flags: header.get_u16(),
            command: Command::from_code(header.get_u16()),
            cookie: header.get_u64(),
            offset: header.get_u64(),
            len: header.get_u32(),
        })
    }

    pub(crate) fn encode(&self) -> [u8; Self::BYTES] {
        let mut header = [0; Self::BYTES];
        let mut out = &mut header[..];
        out.put_u32(REQUEST_MAGIC);
        out.put_u16(self.flags);
        out.put_u16(self.command as u16);
        out.put_u64(self.cookie);
        out.put_u64(self.offset);
        out.put_u32(self.len);
        header
    }

    pub(crate) fn has(&self, flag: u16) -> bool {
        self.flags & flag != 0
    }

    /// The number of bytes that follow the header.
    pub(crate) fn payload_bytes(&self) -> usize {
        if self.command == Command::Write { self.len as usize } else { 0 }
    }
}

/// Whether `stream` holds whole requests up to a DISC.
pub(crate) fn leads_to_disconnect(mut stream: &[u8]) -> bool {
    while let Some((header, rest)) = stream.split_first_chunk() {
        let Ok(request) = Request::decode(header) else { break };
        if request.command == Command::Disconnect {
            return true;
        }
        stream = rest.get(request.payload_bytes()..).unwrap_or_default();
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disconnect_inside_a_payload_does_not_count() {
        let disconnect = Request::new(Command::Disconnect, 0, 0).encode();
        let write = Request::new(Command::Write, 0, Request::BYTES as u32).encode();
        assert!(!leads_to_disconnect(&[write, disconnect].concat()));
        assert!(leads_to_disconnect(&[write, disconnect, disconnect].concat()));
    }
}

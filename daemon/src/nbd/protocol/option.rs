//! The messages of the fixed newstyle handshake.

use bytes::{Buf, BufMut};

use super::Violation;

pub(crate) const GREETING_MAGIC: u64 = u64::from_be_bytes(*b"NBDMAGIC");
pub(crate) const OPTION_MAGIC: u64 = u64::from_be_bytes(*b"IHAVEOPT");
pub(crate) const OPTION_REPLY_MAGIC: u64 = 0x0003_e889_0455_65a9;

/// Handshake flags, the same bits in both directions.
pub(crate) const FIXED_NEWSTYLE: u16 = 1 << 0;
pub(crate) const NO_ZEROES: u16 = 1 << 1;

/// What follows the answer to EXPORT_NAME, unless both ends set [`NO_ZEROES`].
pub(crate) const PADDING_BYTES: usize = 124;

/// The most data in an option, or in a reply to one.
pub(crate) const MAX_OPTION_BYTES: u32 = 64 << 10;

/// The one standard metadata context.
pub(crate) const BASE_ALLOCATION: &[u8] = b"base:allocation";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct OptionCode(pub u32);

impl OptionCode {
    pub(crate) const EXPORT_NAME: Self = Self(1);
    pub(crate) const ABORT: Self = Self(2);
    pub(crate) const LIST: Self = Self(3);
    pub(crate) const STARTTLS: Self = Self(5);
    pub(crate) const INFO: Self = Self(6);
    pub(crate) const GO: Self = Self(7);
    pub(crate) const STRUCTURED_REPLY: Self = Self(8);
    pub(crate) const LIST_META_CONTEXT: Self = Self(9);
    pub(crate) const SET_META_CONTEXT: Self = Self(10);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ReplyCode(pub u32);

impl ReplyCode {
    const ERROR: u32 = 1 << 31;

    pub(crate) const ACK: Self = Self(1);
    pub(crate) const SERVER: Self = Self(2);
    pub(crate) const INFO: Self = Self(3);
    pub(crate) const META_CONTEXT: Self = Self(4);
    pub(crate) const UNSUPPORTED: Self = Self(Self::ERROR | 1);
    pub(crate) const POLICY: Self = Self(Self::ERROR | 2);
    pub(crate) const INVALID: Self = Self(Self::ERROR | 3);
    pub(crate) const TLS_REQUIRED: Self = Self(Self::ERROR | 5);
    pub(crate) const UNKNOWN_EXPORT: Self = Self(Self::ERROR | 6);
    pub(crate) const SHUTDOWN: Self = Self(Self::ERROR | 7);
    pub(crate) const TOO_BIG: Self = Self(Self::ERROR | 9);

    pub(crate) fn is_error(self) -> bool {
        self.0 & Self::ERROR != 0
    }
}

/// The kinds of fact that INFO and GO exchange.
pub(crate) mod info {
    pub(crate) const EXPORT: u16 = 0;
    pub(crate) const NAME: u16 = 1;
    pub(crate) const DESCRIPTION: u16 = 2;
    pub(crate) const BLOCK_SIZE: u16 = 3;
}

pub(crate) fn encode_option(option: OptionCode, data: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    out.put_u64(OPTION_MAGIC);
    out.put_u32(option.0);
    put_string(&mut out, data);
    out
}

pub(crate) fn put_reply(out: &mut Vec<u8>, option: OptionCode, code: ReplyCode, data: &[u8]) {
    out.put_u64(OPTION_REPLY_MAGIC);
    out.put_u32(option.0);
    out.put_u32(code.0);
    put_string(out, data);
}

/// Appends `string` after its length.
pub(crate) fn put_string(out: &mut Vec<u8>, string: &[u8]) {
    out.put_u32(string.len() as u32);
    out.put_slice(string);
}

fn take_string<'a>(data: &mut &'a [u8]) -> Result<&'a [u8], Violation> {
    let len = data.try_get_u32()? as usize;
    data.split_off(..len).ok_or(Violation("a string is longer than its message"))
}

fn expect_end(rest: &[u8]) -> Result<(), Violation> {
    if rest.is_empty() { Ok(()) } else { Err(Violation("a message is longer than its fields")) }
}

/// The data of INFO and GO.
pub(crate) struct ExportQuery<'a> {
    pub name: &'a [u8],
    pub wanted: Vec<u16>,
}

impl<'a> ExportQuery<'a> {
    pub(crate) fn decode(mut data: &'a [u8]) -> Result<Self, Violation> {
        let name = take_string(&mut data)?;
        let count = data.try_get_u16()?;
        let wanted = (0..count).map(|_| data.try_get_u16()).collect::<Result<_, _>>()?;
        expect_end(data)?;
        Ok(Self { name, wanted })
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        put_string(&mut out, self.name);
        out.put_u16(self.wanted.len() as u16);
        self.wanted.iter().for_each(|&kind| out.put_u16(kind));
        out
    }
}

/// The data of LIST_META_CONTEXT and SET_META_CONTEXT.
pub(crate) struct ContextQuery<'a> {
    pub name: &'a [u8],
    pub patterns: Vec<&'a [u8]>,
}

impl<'a> ContextQuery<'a> {
    pub(crate) fn decode(mut data: &'a [u8]) -> Result<Self, Violation> {
        let name = take_string(&mut data)?;
        let count = data.try_get_u32()?;
        let patterns = (0..count).map(|_| take_string(&mut data)).collect::<Result<_, _>>()?;
        expect_end(data)?;
        Ok(Self { name, patterns })
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        put_string(&mut out, self.name);
        out.put_u32(self.patterns.len() as u32);
        self.patterns.iter().for_each(|pattern| put_string(&mut out, pattern));
        out
    }
}

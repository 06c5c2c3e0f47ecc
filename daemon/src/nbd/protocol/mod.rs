//! The wire format, for both ends. Nothing here does I/O. All integers are big-endian.

pub(crate) mod option;
pub(crate) mod reply;
pub(crate) mod request;

use bytes::TryGetError;

/// The TCP port assigned to NBD.
pub const DEFAULT_PORT: u16 = 10809;

/// The longest READ or WRITE.
pub(crate) const MAX_PAYLOAD_BYTES: u32 = crate::export::MAX_TRANSFER_BYTES;

/// The longest export name.
pub(crate) const MAX_NAME_BYTES: usize = 4096;

/// The peer broke the protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Violation(pub &'static str);

impl From<TryGetError> for Violation {
    fn from(_: TryGetError) -> Self {
        Self("a message is shorter than its fields")
    }
}

impl From<Violation> for std::io::Error {
    fn from(violation: Violation) -> Self {
        Self::new(std::io::ErrorKind::InvalidData, violation)
    }
}

/// The transmission flags: what an export can do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Features(pub u16);

impl Features {
    pub(crate) const HAS_FLAGS: Self = Self(1 << 0);
    pub(crate) const READ_ONLY: Self = Self(1 << 1);
    pub(crate) const FLUSH: Self = Self(1 << 2);
    pub(crate) const FUA: Self = Self(1 << 3);
    pub(crate) const ROTATIONAL: Self = Self(1 << 4);
    pub(crate) const TRIM: Self = Self(1 << 5);
    pub(crate) const WRITE_ZEROES: Self = Self(1 << 6);
    pub(crate) const DONT_FRAGMENT: Self = Self(1 << 7);
    pub(crate) const MULTI_CONN: Self = Self(1 << 8);
    pub(crate) const CACHE: Self = Self(1 << 10);
    pub(crate) const FAST_ZERO: Self = Self(1 << 11);

    pub(crate) fn has(self, feature: Self) -> bool {
        self.0 & feature.0 != 0
    }
}

impl std::ops::BitOr for Features {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

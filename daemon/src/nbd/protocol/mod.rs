//! The wire format, for both ends. Nothing here does I/O. All integers are big-endian.

pub mod option;
pub mod reply;
pub mod request;

use bytes::TryGetError;

/// The TCP port assigned to NBD.
pub const DEFAULT_PORT: u16 = 10809;

/// The longest READ or WRITE.
pub const MAX_PAYLOAD_BYTES: u32 = crate::export::MAX_TRANSFER_BYTES;

/// The longest export name.
pub const MAX_NAME_BYTES: usize = 4096;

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
pub struct Features(pub u16);

impl Features {
    pub const HAS_FLAGS: Self = Self(1 << 0);
    pub const READ_ONLY: Self = Self(1 << 1);
    pub const FLUSH: Self = Self(1 << 2);
    pub const FUA: Self = Self(1 << 3);
    pub const ROTATIONAL: Self = Self(1 << 4);
    pub const TRIM: Self = Self(1 << 5);
    pub const WRITE_ZEROES: Self = Self(1 << 6);
    pub const DONT_FRAGMENT: Self = Self(1 << 7);
    pub const MULTI_CONN: Self = Self(1 << 8);
    pub const CACHE: Self = Self(1 << 10);
    pub const FAST_ZERO: Self = Self(1 << 11);

    pub fn has(self, feature: Self) -> bool {
        self.0 & feature.0 != 0
    }
}

impl std::ops::BitOr for Features {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

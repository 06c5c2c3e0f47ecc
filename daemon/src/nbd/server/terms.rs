//! What a handshake starts from, and what it ends with.

use raidcore::array::Access;

use crate::export::Export;
use crate::nbd::protocol::Features;

/// Our number for `base:allocation`.
pub const ALLOCATION_CONTEXT: u32 = 1;

/// An export as it is at this moment.
pub struct Offer<'a> {
    pub name: &'a str,
    pub description: &'a str,
    pub size_bytes: u64,
    pub access: Access,
    pub smallest_request_bytes: u32,
}

impl<'a> From<&'a Export> for Offer<'a> {
    fn from(export: &'a Export) -> Self {
        let Export { name, description, array, access, .. } = export;
        let (size_bytes, smallest_request_bytes) =
            (array.size_bytes(), export.sector_bytes.unwrap_or(1));
        Self { name, description, size_bytes, access: *access, smallest_request_bytes }
    }
}

/// What a session runs under.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Terms {
    pub export_index: usize,
    pub size_bytes: u64,
    pub access: Access,
    pub replies: ReplyStyle,
    pub reports_allocation: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplyStyle {
    Simple,
    Structured,
}

impl Terms {
    /// For this host's own NBD driver. Its device grows with the array, which checks the ranges.
    pub fn of_kernel(export_index: usize, access: Access) -> Self {
        let replies = ReplyStyle::Simple;
        Self { export_index, size_bytes: u64::MAX, access, replies, reports_allocation: false }
    }

    /// As both GO and EXPORT_NAME send them.
    pub fn size_and_features(&self) -> Vec<u8> {
        [&self.size_bytes.to_be_bytes()[..], &self.features().0.to_be_bytes()].concat()
    }

    pub fn features(&self) -> Features {
        use Features as F;
        let mut features = F::HAS_FLAGS | F::FLUSH | F::FUA | F::CACHE | F::MULTI_CONN;
        features = match self.access {
            Access::ReadOnly => features | F::READ_ONLY,
            Access::ReadWrite => features | F::TRIM | F::WRITE_ZEROES | F::FAST_ZERO,
        };
        if self.replies == ReplyStyle::Structured {
            features = features | F::DONT_FRAGMENT;
        }
        features
    }
}

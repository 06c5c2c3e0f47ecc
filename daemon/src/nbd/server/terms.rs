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
}

impl<'a> From<&'a Export> for Offer<'a> {
    fn from(export: &'a Export) -> Self {
        let Export { name, description, array, access, .. } = export;
        Self { name, description, size_bytes: array.size_bytes(), access: *access }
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
    /// As both GO and EXPORT_NAME send them.
    pub fn size_and_features(&self) -> Vec<u8> {
        use Features as F;
        let mut features = F::HAS_FLAGS | F::FLUSH | F::FUA | F::CACHE | F::MULTI_CONN;
        features = match self.access {
            Access::ReadOnly => features | F::READ_ONLY,
            Access::ReadWrite => features | F::TRIM | F::WRITE_ZEROES | F::FAST_ZERO,
        };
        if self.replies == ReplyStyle::Structured {
            features = features | F::DONT_FRAGMENT;
        }
        [&self.size_bytes.to_be_bytes()[..], &features.0.to_be_bytes()].concat()
    }
}

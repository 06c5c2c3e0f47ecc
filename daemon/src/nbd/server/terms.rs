//! What a handshake starts from, and what it ends with.

use raidcore::array::Access;

use crate::export::{Export, Peer};
use crate::nbd::protocol::Features;

/// Our number for `base:allocation`.
pub(crate) const ALLOCATION_CONTEXT: u32 = 1;

/// An export as it is at this moment, for one client.
pub(crate) struct Offer<'a> {
    pub name: &'a str,
    pub description: &'a str,
    pub size_bytes: u64,
    pub access: Access,
    pub smallest_request_bytes: u32,
    pub takes_several_connections: bool,
    pub rotates: bool,
}

impl<'a> Offer<'a> {
    pub(crate) fn new(export: &'a Export, peer: &Peer) -> Self {
        Self {
            name: &export.name,
            description: &export.description,
            size_bytes: export.array.size_bytes(),
            access: if export.clients.is_taken_from(peer) {
                Access::ReadOnly
            } else {
                export.access
            },
            smallest_request_bytes: export.sector_bytes.unwrap_or(1),
            takes_several_connections: export.clients.takes_several_from(peer),
            rotates: export.rotates,
        }
    }
}

/// What a session runs under.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Terms {
    pub export_index: usize,
    pub size_bytes: u64,
    pub access: Access,
    pub replies: ReplyStyle,
    pub reports_allocation: bool,
    pub takes_several_connections: bool,
    pub rotates: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ReplyStyle {
    Simple,
    Structured,
}

impl Terms {
    /// For this host's own NBD driver. Its device grows with the array, which checks the ranges.
    pub(crate) fn of_kernel(export: &Export) -> Self {
        let replies = ReplyStyle::Simple;
        Self {
            export_index: 0,
            size_bytes: u64::MAX,
            access: export.access,
            replies,
            reports_allocation: false,
            takes_several_connections: false,
            rotates: export.rotates,
        }
    }

    /// As both GO and EXPORT_NAME send them.
    pub(crate) fn size_and_features(&self) -> Vec<u8> {
        [&self.size_bytes.to_be_bytes()[..], &self.features().0.to_be_bytes()].concat()
    }

    pub(crate) fn features(&self) -> Features {
        use Features as F;
        let mut features = F::HAS_FLAGS | F::FLUSH | F::FUA | F::CACHE;
        if self.takes_several_connections {
            features = features | F::MULTI_CONN;
        }
        if self.rotates {
            features = features | F::ROTATIONAL;
        }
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

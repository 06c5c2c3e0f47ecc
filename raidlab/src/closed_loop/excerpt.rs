//! The start of a trace, as a load that can go on for ever.

use std::sync::Arc;

use super::Request;
use crate::trace::{Op, Record};

/// Each lap lies this much further on, so that no cache remembers the one before. It is a multiple
/// of every chunk.
const LAP_BYTES: u64 = 61 << 24;

/// As much of a trace's start as many simulations can go through in a moment.
#[derive(Clone, Debug, Default)]
pub struct Excerpt {
    records: Arc<Vec<Record>>,
    work: u64,
    transfers: u64,
}

impl Excerpt {
    /// The most that it keeps. A request counts once more for every 64 KiB that it moves.
    pub const REQUESTS_MAX: u64 = 5000;

    /// Keeps the next record, if there is room.
    pub fn add(&mut self, record: &Record) {
        let is_transfer = is_transfer(record.op);
        // However many other requests come first, they leave room for a read or write.
        let is_needless =
            self.transfers == 0 && !is_transfer && self.work >= Self::REQUESTS_MAX / 2;
        if self.work < Self::REQUESTS_MAX && !is_needless {
            self.work += 1 + if is_transfer { record.len >> 16 } else { 0 };
            self.transfers += u64::from(is_transfer);
            Arc::make_mut(&mut self.records).push(*record);
        }
    }

    /// How many reads and writes it has.
    pub fn transfers(&self) -> u64 {
        self.transfers
    }

    pub(crate) fn records(&self) -> &[Record] {
        &self.records
    }

    /// Its requests over and over, wrapped into an array of `size_bytes`.
    pub(super) fn laps(&self, size_bytes: u64) -> impl Iterator<Item = Request> {
        let laps = (0..).take_while(|_| self.transfers > 0);
        laps.flat_map(move |lap: u64| {
            self.records.iter().map(move |&Record { op, offset, len, .. }| {
                let len = len.min(size_bytes);
                let offset = ((offset + lap * LAP_BYTES) % size_bytes).min(size_bytes - len);
                Request { op, offset, len: len as usize }
            })
        })
    }
}

pub(super) fn is_transfer(op: Op) -> bool {
    !matches!(op, Op::Flush | Op::Trim)
}

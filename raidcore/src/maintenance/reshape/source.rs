//! Reading what a reshape is to move, from the old layout.

use std::ops::Range;

use crate::Payload;
use crate::consistency::Seam;
use crate::disk::{Content, Provision};
use crate::error::IoError;
use crate::overlay::Change;
use crate::ranges::{cut, gaps, intersection, joined};
use crate::stripe::{Basis, Mode, Proof, Purpose, Stripes};

/// Any more holes in one slice are read like data, which keeps a slot's header to one block.
const MOST_HOLES: usize = 32;

pub(super) struct Source<'a> {
    pub seam: &'a Seam,
    pub old: &'a Stripes,
}

/// Some bytes of the array, ready to be written in the new layout.
#[derive(Default)]
pub(super) struct Load {
    pub changes: Vec<Change>,
    /// What cannot be read or reconstructed. Zeros stand in for it.
    pub lost: Vec<Range<u64>>,
}

impl Source<'_> {
    /// The part of `bytes` that the old layout has. The rest is zeros.
    fn stored(&self, bytes: &Range<u64>) -> Range<u64> {
        intersection(bytes, &(0..self.seam.course.size_bytes()))
    }

    /// Whether the members say that `bytes` have never been written.
    pub(super) async fn seems_blank(&self, bytes: &Range<u64>) -> bool {
        let (roster, stored) = (self.old.roster(), self.stored(bytes));
        let stripes = roster.layout.stripes_touched(&stored);
        stored.is_empty()
            || self.old.hinted_allocation(&roster, &stripes).await == (Content::Hole, stripes.end)
    }

    /// The parts of locked `bytes` that are proven to be zeros, in order.
    pub(super) async fn holes(&self, bytes: &Range<u64>) -> Vec<Range<u64>> {
        let (roster, stored) = (self.old.roster(), self.stored(bytes));
        let (mut holes, stripe_bytes) = (Vec::new(), roster.layout.stripe_bytes());
        let mut stripes = roster.layout.stripes_touched(&stored);
        while !stored.is_empty() && !stripes.is_empty() && holes.len() < MOST_HOLES {
            let (content, end) = self.old.allocation(&roster, &stripes, Proof::Reading).await;
            if content == Content::Hole {
                holes.push(intersection(
                    &(stripes.start * stripe_bytes..end * stripe_bytes),
                    &stored,
                ));
                holes = joined(holes);
            }
            stripes.start = end;
        }
        holes.extend(
            Some(bytes.start.max(stored.end)..bytes.end).filter(|beyond| !beyond.is_empty()),
        );
        joined(holes)
    }

    /// Reads locked `bytes`, checking every checksum.
    pub(super) async fn load(&self, bytes: &Range<u64>) -> Result<Load, IoError> {
        let holes = self.holes(bytes).await;
        let holes: Vec<_> =
            holes.iter().filter_map(|hole| self.seam.course.new.whole_stripes_in(hole)).collect();
        let mut load = Load::default();
        for data in gaps(bytes.clone(), &holes) {
            let stored = self.stored(&data);
            if !stored.is_empty() {
                self.read(stored.clone(), &mut load).await?;
            }
            load.add_zeros(data.start.max(stored.end)..data.end);
        }
        load.changes.extend(holes.into_iter().map(|hole| Change::zeros(hole, Provision::Release)));
        load.changes.sort_unstable_by_key(|change| change.offset);
        Ok(load)
    }

    async fn read(&self, bytes: Range<u64>, load: &mut Load) -> Result<(), IoError> {
        let _locked = self.old.locks.lock(Mode::Shared, self.old.spans_under(&bytes)).await;
        for (range, content) in
            self.old.read_parts(&self.old.roster(), &bytes, Purpose::Change).await?
        {
            match content {
                Ok(data) => load.changes.push(Change::data(range.start, data)),
                // An operator may yet take it as it is.
                Err(Basis::InDoubt) => return Err(IoError::Unrecoverable),
                Err(Basis::Lost) => {
                    load.add_zeros(range.clone());
                    load.lost.push(range);
                }
            }
        }
        Ok(())
    }
}

impl Load {
    /// As data, since they are only part of a stripe.
    fn add_zeros(&mut self, bytes: Range<u64>) {
        let zeros = |part: Range<u64>| {
            Change::data(part.start, Payload::zeros((part.end - part.start) as usize))
        };
        self.changes.extend(cut(bytes, crate::buffer::SHARED_ZERO_BYTES as u64).map(zeros));
    }
}

//! A volume in mid-reshape: two layouts on the same members, and the position where they meet.
//!
//! Every request locks its bytes of the array, and so does a window that is being moved. Under that
//! lock the position cannot cross them, and each part goes to the stripes of its own layout.

mod slots;

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;
pub(crate) use slots::Slots;

use super::{Start, Volume};
use crate::disk::Durability;
use crate::error::IoError;
use crate::format::BLOCK_BYTES;
use crate::format::superblock::Side;
use crate::layout::Course;
use crate::member::Roster;
use crate::overlay::Change;
use crate::ranges::{intersection, overlap};
use crate::stripe::{Locked, Mode, Span, StripeLocks, Stripes};
use crate::{Payload, SECTOR_BYTES};

pub(crate) struct Seam {
    pub course: Course,
    pub narrow: Stripes,
    pub new_side: Side,
    pub slots: Slots,
    /// Reads of these bytes fail: Linux may have left them in mdadm's backup file alone.
    pub withheld: Option<Range<u64>>,
    /// As the superblocks have it. It changes only under the lock of the bytes that it passes.
    position: AtomicU64,
    /// Each of their stripes is a block of the array.
    locks: StripeLocks,
    /// What has stopped the last window half way. The disks may have it on either side.
    unsettled: Mutex<Option<IoError>>,
}

impl Seam {
    pub(crate) fn new(
        course: Course,
        narrow: Stripes,
        new_side: Side,
        position_sector: u64,
        slots: Slots,
    ) -> Self {
        let position = position_sector.saturating_mul(SECTOR_BYTES).min(course.length_bytes());
        Self {
            course,
            narrow,
            new_side,
            slots,
            withheld: None,
            position: position.into(),
            locks: StripeLocks::new(BLOCK_BYTES),
            unsettled: Mutex::default(),
        }
    }

    pub(crate) fn position(&self) -> u64 {
        self.position.load(SeqCst)
    }

    pub(crate) fn has_moved_all(&self) -> bool {
        self.unsettled.lock().is_none() && self.course.unmoved(self.position()).is_empty()
    }

    /// The clients' bytes that lie in the layout of `side`.
    pub(crate) fn bytes_on(&self, side: Side) -> Range<u64> {
        let (course, position) = (&self.course, self.position());
        let bytes =
            if side == self.new_side { course.moved(position) } else { course.unmoved(position) };
        intersection(&bytes, &(0..course.size_bytes()))
    }

    pub(crate) async fn lock(
        &self,
        mode: Mode,
        ranges: impl IntoIterator<Item = Range<u64>>,
    ) -> Locked<'_> {
        let blocks = |bytes: Range<u64>| {
            Span::whole(bytes.start / BLOCK_BYTES..bytes.end.div_ceil(BLOCK_BYTES))
        };
        self.locks.lock(mode, ranges.into_iter().map(blocks)).await
    }

    /// Sends requests for a locked `window` to the new layout.
    pub(crate) fn pass(&self, window: &Range<u64>) {
        self.position.store(self.course.beyond(window), SeqCst);
    }

    /// Notes how the attempt to store a window as moved has ended, before its lock is let go.
    pub(crate) fn end_window(&self, outcome: Result<(), IoError>) {
        *self.unsettled.lock() = outcome.err();
    }

    /// Refuses a write while a crash might undo it, or it might overwrite a slot.
    pub(crate) fn check_settled(&self) -> Result<(), IoError> {
        self.unsettled.lock().map_or(Ok(()), Err)
    }
}

impl Volume {
    /// What clients can use.
    pub(crate) fn size_bytes(&self) -> u64 {
        match &self.seam {
            Some(seam) => seam.course.size_bytes(),
            None => self.members().roster().layout.size_bytes(),
        }
    }

    pub(crate) fn stripes_on(&self, side: Side) -> &Stripes {
        self.seam
            .as_ref()
            .filter(|_| side == Side::Narrow)
            .map_or(&self.stripes, |seam| &seam.narrow)
    }

    pub(super) fn stripes_of(&self, roster: &Roster) -> &Stripes {
        self.stripes_on(roster.side)
    }

    /// The stripes of each layout, the narrow first.
    pub(crate) fn sides(&self) -> impl Iterator<Item = &Stripes> {
        self.seam.iter().map(|seam| &seam.narrow).chain([&self.stripes])
    }

    /// Those of a layout's stripes that hold clients' data.
    pub(crate) fn stripes_in_use(&self, stripes: &Stripes) -> Range<u64> {
        let layout = &stripes.roster().layout;
        match self.seam.as_ref().map(|seam| seam.bytes_on(stripes.side)) {
            Some(bytes) if bytes.is_empty() => 0..0,
            Some(bytes) => layout.stripes_touched(&bytes),
            None => 0..layout.stripes(),
        }
    }

    /// The parts of locked `bytes` in order, each with the stripes that hold it.
    fn route(&self, seam: &Seam, bytes: &Range<u64>) -> Vec<(&Stripes, Range<u64>)> {
        let parts = self
            .sides()
            .map(|stripes| (stripes, intersection(bytes, &seam.bytes_on(stripes.side))));
        let mut parts: Vec<_> = parts.filter(|(_, part)| !part.is_empty()).collect();
        parts.sort_by_key(|(_, part)| part.start);
        parts
    }

    /// Sorted, locked `changes`, shared out between the layouts.
    pub(super) fn share_out(
        &self,
        seam: &Seam,
        changes: &[Change],
    ) -> Result<Vec<(&Stripes, Vec<Change>)>, IoError> {
        seam.check_settled()?;
        let mut shares: Vec<(&Stripes, Vec<Change>)> = Vec::new();
        for change in changes {
            for (stripes, part) in self.route(seam, &change.range()) {
                match shares.last_mut().filter(|(last, _)| last.side == stripes.side) {
                    Some((_, share)) => share.push(change.clip(&part)),
                    None => shares.push((stripes, vec![change.clip(&part)])),
                }
            }
        }
        Ok(shares)
    }

    pub(super) async fn read_across(
        &self,
        seam: &Seam,
        bytes: Range<u64>,
    ) -> Result<Payload, IoError> {
        if let Some(window) = seam.withheld.as_ref().filter(|window| overlap(window, &bytes)) {
            tracing::error!(
                "bytes {window:?} may be only in the backup file of mdadm's reshape; \
                 --force serves what the members have there"
            );
            return Err(IoError::Unrecoverable);
        }
        let _locked = seam.lock(Mode::Shared, [bytes.clone()]).await;
        // What has found no room is held in memory, but a suspension leaves writes half done.
        seam.check_settled()
            .or_else(|error| if self.members().is_suspended() { Err(error) } else { Ok(()) })?;
        let mut data = Payload::default();
        for (stripes, part) in self.route(seam, &bytes) {
            data.extend(stripes.read(part).await?);
        }
        Ok(data)
    }

    /// Writes one change in place, with no journal.
    pub(super) async fn write_across(
        &self,
        seam: &Seam,
        change: Change,
        durability: Durability,
        start: Start,
    ) -> Result<(), IoError> {
        let _locked = seam.lock(Mode::Exclusive, [change.range()]).await;
        seam.check_settled()?;
        for (stripes, part) in self.route(seam, &change.range()) {
            self.write_on(stripes, change.clip(&part), durability, start).await?;
        }
        Ok(())
    }
}

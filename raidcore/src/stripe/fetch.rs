//! Reading: straight from the members where possible, otherwise through redundancy.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use smallvec::SmallVec;

use super::band::{Bands, bands_of};
use super::trust::Sums;
use super::{Band, Basis, Code, Mode, Purpose, Span, Stripes, Units};
use crate::error::IoError;
use crate::layout::{Layout, Piece};
use crate::member::{Member, Read, Roster};
use crate::ranges::{relative, widen};
use crate::status::Health;
use crate::{ArrayOffset, Payload};

/// A sequential reader stays with one copy of a mirror for this long.
const COPY_RUN_BYTES: u64 = 4 << 20;

/// A member that is fit to be asked first for `rows` of a unit, and where they lie on it.
pub(super) fn prompt_reader<'r>(
    roster: &'r Roster,
    stripe: u64,
    unit: usize,
    rows: &Range<u64>,
) -> Option<(&'r Arc<Member>, Range<u64>)> {
    roster
        .reader(stripe, unit, rows)
        .filter(|(member, _)| !member.is_stalled() && !roster.is_shunned(member))
}

impl Stripes {
    /// Reads any range of the array.
    #[inline]
    pub(crate) async fn read(&self, bytes: Range<u64>) -> Result<Payload, IoError> {
        let aligned = widen(&bytes, self.granule_bytes());
        let data = match self.read_directly(&aligned).await {
            Some(data) => data,
            None => Box::pin(self.read_through_redundancy(&aligned)).await?,
        };
        if self.trust.may_lag() {
            self.refuse_lagging(&aligned)?;
        }
        Ok(if aligned == bytes { data } else { data.slice(relative(&bytes, aligned.start)) })
    }

    fn refuse_lagging(&self, bytes: &Range<u64>) -> Result<(), IoError> {
        let roster = self.roster();
        let is_suspect = |stripe| self.trust.is_suspect(&roster.layout, stripe);
        let is_refused = roster.health() == Health::Degraded
            && self.trust.is_left_lagging(&roster, |_| true)
            && roster.layout.stripes_touched(bytes).any(is_suspect);
        if is_refused { Err(IoError::Unrecoverable) } else { Ok(()) }
    }

    /// Needs no lock: a racing write can at worst make a checksum fail, and then we take one.
    #[inline]
    async fn read_directly(&self, bytes: &Range<u64>) -> Option<Payload> {
        let roster = self.roster();
        let mut reads: SmallVec<[Read<'_>; 2]> = SmallVec::new();
        let mut first_copy = None;
        for piece in roster.layout.pieces(ArrayOffset(bytes.start), bytes.end - bytes.start) {
            let first_copy = *first_copy.get_or_insert_with(|| least_busy_copy(&roster, &piece));
            let (member, range) = self.direct_source(&roster, &piece, first_copy)?;
            let is_checked = self.trust.sums(&roster.layout, piece.stripe) != Sums::Nothing;
            reads.push(Read { member, range, is_checked });
        }
        if let [read] = &reads[..]
            && read.is_checked
            && read.member.checksums.as_ref().is_some_and(|table| table.has_summaries())
            && let Some(data) = Box::pin(self.members.read_by_summary(read)).await
        {
            return Some(data.into());
        }
        self.members.read(&reads).await.into_iter().collect()
    }

    fn direct_source<'r>(
        &self,
        roster: &'r Roster,
        piece: &Piece,
        first_copy: usize,
    ) -> Option<(&'r Arc<Member>, Range<u64>)> {
        let copies = copies(&roster.layout);
        // Until a mirror is resynced its copies may differ, and the first is the one that will stay.
        let is_settled = copies == 1 || !self.trust.is_suspect(&roster.layout, piece.stripe);
        let first_copy = if is_settled { first_copy } else { 0 };
        (first_copy..copies)
            .chain(0..first_copy)
            .find_map(|copy| prompt_reader(roster, piece.stripe, piece.unit + copy, &piece.rows))
    }

    async fn read_through_redundancy(&self, bytes: &Range<u64>) -> Result<Payload, IoError> {
        let spans = Span::under(&self.roster().layout, bytes.clone());
        let _locked = self.locks.lock(Mode::Shared, spans).await;
        self.read_locked(&self.roster(), bytes).await
    }

    /// Reads whole granules of the array, whose rows the caller has locked.
    pub(crate) async fn read_locked(
        &self,
        roster: &Roster,
        bytes: &Range<u64>,
    ) -> Result<Payload, IoError> {
        let parts = self.read_parts(roster, bytes, Purpose::Read).await?;
        parts.into_iter().map(|(_, content)| content.map_err(|_| IoError::Unrecoverable)).collect()
    }

    /// The same in parts, each with its range, and its content or what has become of that.
    pub(crate) async fn read_parts(
        &self,
        roster: &Roster,
        bytes: &Range<u64>,
        purpose: Purpose,
    ) -> Result<Vec<(Range<u64>, Result<Bytes, Basis>)>, IoError> {
        let pieces: Vec<_> =
            roster.layout.pieces(ArrayOffset(bytes.start), bytes.end - bytes.start).collect();
        let by_stripe = pieces.chunk_by(|a, b| a.stripe == b.stripe);
        let bands = by_stripe.flat_map(|pieces| bands_of(pieces.iter())).collect();
        let mut parts = Vec::with_capacity(pieces.len());
        for band in self.fetch(roster, bands, purpose).await? {
            for unit in band.wanted.iter() {
                let start = roster.layout.array_offset(band.stripe, unit, band.rows.start).0;
                let content = band.columns.get(unit).cloned().ok_or_else(|| Basis::of(&band));
                parts.push((start..start + (band.rows.end - band.rows.start), content));
            }
        }
        parts.sort_unstable_by_key(|(range, _)| range.start);
        Ok(parts)
    }

    /// Fills in the wanted units of `bands`, whose rows the caller has locked.
    ///
    /// A band that meets trouble comes back as several of one block each, and those lack whatever
    /// is lost for good. The order is kept.
    #[inline]
    pub(crate) async fn fetch(
        &self,
        roster: &Roster,
        mut bands: Bands,
        purpose: Purpose,
    ) -> Result<Bands, IoError> {
        let is_direct = bands.iter().all(|band| is_readable(roster, band, band.wanted));
        if is_direct {
            self.read_units(roster, &mut bands, |_, band| band.wanted).await;
            if bands.iter().all(Band::is_complete) {
                return Ok(bands);
            }
        }
        Box::pin(self.reconstruct(roster, bands, is_direct, purpose)).await
    }

    /// Adds to each band those of the units that `pick` names that are read without trouble.
    #[inline]
    pub(super) async fn read_units(
        &self,
        roster: &Roster,
        bands: &mut [Band],
        pick: fn(&Roster, &Band) -> Units,
    ) {
        let mut reads: SmallVec<[Read<'_>; 2]> = SmallVec::new();
        let mut purposes: SmallVec<[(usize, usize); 4]> = SmallVec::new();
        for (index, band) in bands.iter().enumerate() {
            let is_checked = self.trust.sums(&roster.layout, band.stripe) != Sums::Nothing;
            for unit in pick(roster, band).iter() {
                let reader = roster.reader(band.stripe, unit, &band.rows);
                if let Some((member, range)) = reader.filter(|(member, _)| !member.is_stalled()) {
                    reads.push(Read { member, range, is_checked });
                    purposes.push((index, unit));
                }
            }
        }
        if !reads.is_empty() {
            for ((index, unit), content) in
                purposes.into_iter().zip(self.members.read(&reads).await)
            {
                content.into_iter().for_each(|content| bands[index].columns.insert(unit, content));
            }
        }
    }
}

fn is_readable(roster: &Roster, band: &Band, units: Units) -> bool {
    units.iter().all(|unit| prompt_reader(roster, band.stripe, unit, &band.rows).is_some())
}

/// The wanted units if all can be read; otherwise just enough to decode them.
pub(super) fn units_to_read(roster: &Roster, band: &Band) -> Units {
    if is_readable(roster, band, band.wanted) {
        return band.wanted;
    }
    let code = Code::new(&roster.layout, band.stripe);
    let readable = code.all().iter().filter(|&unit| is_readable(roster, band, Units::one(unit)));
    readable.take(code.data.len()).collect()
}

/// The units that hold a data unit's very bytes, itself included.
fn copies(layout: &Layout) -> usize {
    if layout.geometry().level.has_parity() { 1 } else { layout.units() }
}

fn least_busy_copy(roster: &Roster, piece: &Piece) -> usize {
    let copies = copies(&roster.layout);
    if copies == 1 {
        return 0;
    }
    let depth = |copy: &usize| {
        let source = prompt_reader(roster, piece.stripe, *copy, &piece.rows);
        source.map_or(usize::MAX, |(member, _)| member.meter.depth())
    };
    let turn = (piece.start.0 / COPY_RUN_BYTES) as usize % copies;
    (turn..copies).chain(0..turn).min_by_key(depth).unwrap_or(0)
}

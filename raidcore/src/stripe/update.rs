//! Turning changes to the array into writes to its members.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use smallvec::SmallVec;

use super::band::{Bands, bands_of, bands_under};
use super::budget::slices;
use super::fetch::prompt_reader;
use super::{Band, Code, Columns, Purpose, Stripes, Units, plan};
use crate::ArrayOffset;
use crate::error::IoError;
use crate::layout::Piece;
use crate::member::{Member, Roster, Writes};
use crate::overlay::{Change, Fill};
use crate::ranges::relative;

/// A write that reads no more than this many times its own size needs no share of the budget.
const USUAL_READS: u64 = 3;

/// Everything that some changes come to.
#[derive(Default)]
pub(crate) struct Update<'r> {
    pub writes: Writes<'r>,
    /// Parity that the writes make wrong and that cannot be worked out, because its row has lost
    /// data. It must be listed as bad first.
    pub void_parity: Vec<(&'r Arc<Member>, Range<u64>)>,
    /// Ranges of the array that are left out, and what has become of the blocks that they build on.
    pub unstorable: Vec<(Range<u64>, Basis)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Basis {
    Lost,
    /// An operator may yet take it as it is.
    InDoubt,
}

impl Basis {
    pub(super) fn of(band: &Band) -> Self {
        if band.in_doubt.is_some() { Self::InDoubt } else { Self::Lost }
    }
}

impl Stripes {
    /// Reads what `changes` need and computes their redundancy. It writes nothing new.
    ///
    /// The changes are sorted and disjoint, zeros cover whole stripes, and the caller holds their
    /// rows exclusively until the writes are done.
    #[inline]
    pub(crate) async fn plan<'r>(
        &self,
        roster: &'r Roster,
        changes: &[Change],
    ) -> Result<Update<'r>, IoError> {
        assert!(changes.is_sorted_by(|a, b| a.range().end <= b.offset), "changes overlap");
        let mut update = Update::default();
        let granule_bytes = self.granule_bytes();
        let aligned;
        let changes = if changes.iter().all(|c| (c.offset | c.len()).is_multiple_of(granule_bytes))
        {
            changes
        } else {
            aligned = Box::pin(self.align(roster, changes, &mut update.unstorable)).await?;
            &aligned
        };

        let mut pieces: SmallVec<[(Piece, Bytes); 1]> = SmallVec::new();
        for change in changes {
            match &change.fill {
                Fill::Zeros { provision, .. } => {
                    let stripes = roster.layout.stripes_touched(&change.range());
                    update.writes.push_zeros(roster, &stripes, *provision);
                }
                Fill::Data(data) => {
                    let data = data.clone().into_bytes();
                    pieces.extend(
                        roster.layout.pieces(ArrayOffset(change.offset), change.len()).map(
                            |piece| {
                                let bytes = piece.start.0
                                    ..piece.start.0 + (piece.rows.end - piece.rows.start);
                                (piece, data.slice(relative(&bytes, change.offset)))
                            },
                        ),
                    );
                }
            }
        }

        let (mut new, mut old) = (Bands::new(), Bands::new());
        for pieces in pieces.chunk_by(|a, b| a.0.stripe == b.0.stripe) {
            let bands = written_bands(pieces);
            self.choose_reads(roster, &bands, &mut old);
            new.extend(bands);
        }
        let read_bytes: u64 = old.iter().map(wanted_bytes).sum();
        let mut unmatched = &mut new[..];
        if read_bytes <= USUAL_READS * unmatched.iter().map(wanted_bytes).sum::<u64>() {
            let old = self.fetch(roster, old, Purpose::Change).await?;
            update.add_bands(roster, &old, &mut unmatched);
        } else {
            Box::pin(self.plan_in_slices(roster, old, unmatched, &mut update)).await?;
        }
        self.members.prepare(&mut update.writes).await?;
        Ok(update)
    }

    async fn plan_in_slices<'r>(
        &self,
        roster: &'r Roster,
        old: Bands,
        mut new: &mut [Band],
        update: &mut Update<'r>,
    ) -> Result<(), IoError> {
        for (slice, cost_bytes) in slices(old, |band| band.wanted.len()) {
            let _permit = self.planning.take(cost_bytes).await;
            update.add_bands(roster, &self.fetch(roster, slice, Purpose::Change).await?, &mut new);
        }
        Ok(())
    }

    /// Adds to `old`, for each band of one stripe, one that wants what the best method reads.
    fn choose_reads(&self, roster: &Roster, bands: &[Band], old: &mut Bands) {
        let stripe = bands[0].stripe;
        let code = Code::new(&roster.layout, stripe);
        let checks = stored_units(roster, stripe, code.checks);
        if checks.is_empty() || !roster.layout.geometry().level.has_parity() {
            return old.extend(
                bands.iter().map(|band| Band::new(stripe, band.rows.clone(), Units::NONE)),
            );
        }
        let plan = plan::Stripe {
            data: code.data,
            checks,
            is_synced: stripe < self.trust.synced_stripes(),
        };
        let rows = bands[0].rows.start..bands[bands.len() - 1].rows.end;
        let is_readable = |units: Units| {
            units.iter().all(|unit| prompt_reader(roster, stripe, unit, &rows).is_some())
        };
        let method = plan.choose(bands.iter().map(|band| band.wanted), is_readable);
        self.counters.write_methods[method as usize].fetch_add(1, Relaxed);
        old.extend(
            bands
                .iter()
                .map(|band| Band::new(stripe, band.rows.clone(), plan.reads(method, band.wanted))),
        );
    }
}

fn wanted_bytes(band: &Band) -> u64 {
    (band.rows.end - band.rows.start) * band.wanted.len() as u64
}

/// The bands of one stripe's pieces, holding the new data.
fn written_bands(pieces: &[(Piece, Bytes)]) -> Bands {
    let mut bands = bands_of(pieces.iter().map(|(piece, _)| piece));
    for (piece, data) in pieces {
        for band in bands_under(&mut bands, piece) {
            band.columns.insert(piece.unit, data.slice(relative(&band.rows, piece.rows.start)));
        }
    }
    bands
}

/// Those of `units` that have a member to be written to.
pub(super) fn stored_units(roster: &Roster, stripe: u64, units: Units) -> Units {
    units.filter(|unit| {
        roster.writers(roster.layout.locate(stripe, unit).role, stripe).next().is_some()
    })
}

impl<'r> Update<'r> {
    /// Adds the writes for `old` bands, which are the first of `new` in order, perhaps split.
    #[inline]
    fn add_bands(&mut self, roster: &'r Roster, old: &[Band], new: &mut &mut [Band]) {
        for old in old {
            let band = &mut new[0];
            assert!(band.stripe == old.stripe && old.rows.end <= band.rows.end);
            let columns = if old.rows == band.rows {
                std::mem::take(&mut band.columns)
            } else {
                band.columns.slice(relative(&old.rows, band.rows.start))
            };
            if old.rows.end == band.rows.end {
                new.split_off_first_mut();
            }
            self.add(roster, old, columns);
        }
    }

    /// Adds the writes that put `new` into the rows of `old`.
    fn add(&mut self, roster: &'r Roster, old: &Band, mut new: Columns) {
        let Band { stripe, rows, .. } = old;
        let code = Code::new(&roster.layout, *stripe);
        let (written, checks) = (new.units(), stored_units(roster, *stripe, code.checks));
        code.update(&old.columns, &mut new, checks);
        // A missing member's data can live only in parity.
        let unstorable = match old.in_doubt {
            Some(_) if !new.units().covers(checks) => written,
            _ if new.units() == written => written - stored_units(roster, *stripe, written),
            _ => Units::NONE,
        };
        for unit in unstorable.iter() {
            let start = roster.layout.array_offset(*stripe, unit, rows.start).0;
            self.unstorable.push((start..start + (rows.end - rows.start), Basis::of(old)));
        }
        if unstorable == written {
            return;
        }
        for check in (checks - new.units()).iter() {
            let (role, range) = roster.place(*stripe, check, rows);
            self.void_parity
                .extend(roster.writers(role, *stripe).map(|member| (member, range.clone())));
        }
        for (unit, content) in new.into_entries() {
            let (role, range) = roster.place(*stripe, unit, rows);
            self.writes.push(roster, role, *stripe, Change::data(range.start, content));
        }
    }
}

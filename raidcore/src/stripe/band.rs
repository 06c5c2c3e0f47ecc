//! Cutting a request into bands: runs of rows in which it touches the same units.

use std::ops::Range;

use smallvec::SmallVec;

use super::{Columns, Units};
use crate::layout::Piece;

/// Some rows of one stripe.
#[derive(Clone, Debug)]
pub(crate) struct Band {
    pub stripe: u64,
    pub rows: Range<u64>,
    /// The units that are asked for.
    pub wanted: Units,
    /// The units that are known.
    pub columns: Columns,
    /// Units that are not known, and may yet prove good as they are stored.
    pub in_doubt: Option<Box<Columns>>,
}

pub(crate) type Bands = SmallVec<[Band; 1]>;

impl Band {
    pub(crate) fn new(stripe: u64, rows: Range<u64>, wanted: Units) -> Self {
        Self { stripe, rows, wanted, columns: Columns::default(), in_doubt: None }
    }

    pub(crate) fn is_complete(&self) -> bool {
        self.columns.units().covers(self.wanted)
    }

    /// Without the units that were only read on the way, if it has all that it wants.
    pub(super) fn trimmed(self) -> Self {
        if self.is_complete() {
            Self { columns: self.columns.only(self.wanted), ..self }
        } else {
            self
        }
    }
}

/// The bands of disjoint pieces of one stripe, in order, each wanting the units that it touches.
pub(super) fn bands_of<'p>(pieces: impl Iterator<Item = &'p Piece> + Clone) -> Bands {
    let Some(first) = pieces.clone().next() else { return Bands::new() };
    let mut cuts: SmallVec<[u64; 16]> =
        pieces.clone().flat_map(|p| [p.rows.start, p.rows.end]).collect();
    cuts.sort_unstable();
    cuts.dedup();
    let mut bands: Bands =
        cuts.windows(2).map(|cut| Band::new(first.stripe, cut[0]..cut[1], Units::NONE)).collect();
    for piece in pieces {
        for band in bands_under(&mut bands, piece) {
            band.wanted = band.wanted | Units::one(piece.unit);
        }
    }
    bands.retain(|band| !band.wanted.is_empty());
    bands
}

/// Those of a stripe's bands that make up `piece`.
pub(super) fn bands_under<'b>(bands: &'b mut [Band], piece: &Piece) -> &'b mut [Band] {
    let first = bands.partition_point(|band| band.rows.start < piece.rows.start);
    let end = bands.partition_point(|band| band.rows.start < piece.rows.end);
    &mut bands[first..end]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ArrayOffset;
    use crate::layout::{Geometry, Layout, Level};

    #[test]
    fn only_the_rows_that_change_are_in_a_band() {
        let layout = Layout::new(Geometry::new(Level::Raid5, 4, 8192), 1 << 20).unwrap();
        let pieces: Vec<_> = layout.pieces(ArrayOffset(7168), 2048).collect();
        let bands: Vec<_> =
            bands_of(pieces.iter()).into_iter().map(|b| (b.rows, b.wanted)).collect();
        assert_eq!(bands, [(0..1024, Units::one(1)), (7168..8192, Units::one(0))]);
    }
}

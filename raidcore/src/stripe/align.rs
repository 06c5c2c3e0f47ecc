//! Filling out writes that cover only part of a sector or block.

use std::ops::Range;

use super::{Band, Basis, Purpose, Stripes, Units};
use crate::error::IoError;
use crate::member::Roster;
use crate::overlay::{Change, patch};
use crate::ranges::widen;
use crate::{ArrayOffset, Payload};

impl Stripes {
    /// `changes` as whole granules, with what they leave of each read from the members.
    /// Those that build on a lost granule go to `unstorable`.
    pub(super) async fn align(
        &self,
        roster: &Roster,
        changes: &[Change],
        unstorable: &mut Vec<(Range<u64>, Basis)>,
    ) -> Result<Vec<Change>, IoError> {
        let step = self.granule_bytes();
        let (mut aligned, mut scraps) = (Vec::new(), Vec::new());
        for change in changes {
            let range = change.range();
            let head_end = range.end.min(range.start.next_multiple_of(step));
            let tail_start = head_end.max(range.end / step * step);
            let part = |part: Range<u64>| (!part.is_empty()).then(|| change.clip(&part));
            aligned.extend(part(head_end..tail_start));
            scraps
                .extend(part(range.start..head_end).into_iter().chain(part(tail_start..range.end)));
        }

        let granules: Vec<_> = scraps.chunk_by(|a, b| a.offset / step == b.offset / step).collect();
        let band = |scraps: &&[Change]| {
            let start = ArrayOffset(widen(&scraps[0].range(), step).start);
            let piece = roster.layout.pieces(start, step).next().expect("a granule is not empty");
            let is_covered = scraps.iter().map(Change::len).sum::<u64>() == step;
            Band::new(
                piece.stripe,
                piece.rows,
                if is_covered { Units::NONE } else { Units::one(piece.unit) },
            )
        };
        let bands = granules.iter().map(band).collect();
        for (scraps, band) in granules.iter().zip(self.fetch(roster, bands, Purpose::Change).await?)
        {
            let base = match band.wanted.iter().next().map(|unit| band.columns.get(unit)) {
                None => Payload::zeros(step as usize),
                Some(Some(content)) => content.clone().into(),
                Some(None) => {
                    unstorable.extend(scraps.iter().map(|scrap| (scrap.range(), Basis::of(&band))));
                    continue;
                }
            };
            let start = widen(&scraps[0].range(), step).start;
            aligned.push(Change::data(start, patch(&base, start, scraps.to_vec())));
        }
        aligned.sort_unstable_by_key(|change| change.offset);
        Ok(aligned)
    }
}

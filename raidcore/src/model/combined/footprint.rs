//! Which members a request reaches, and with how many bytes.
//!
//! This follows the array's own plan: a read is one phase of commands issued together, and a
//! write is the reads that its parity needs, then the writes.

use std::ops::Range;

use crate::layout::{Layout, Level, Piece};
use crate::model::Setup;
use crate::{ArrayOffset, Role};

/// What one phase asks of one member.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Extent {
    pub bytes: f64,
    /// One for each contiguous run.
    pub commands: f64,
    /// The bytes between the runs.
    pub gap_bytes: f64,
    end: u64,
}

impl Extent {
    pub(crate) fn is_empty(&self) -> bool {
        self.commands == 0.0
    }

    fn add(&mut self, range: Range<u64>) {
        if self.is_empty() || range.start > self.end {
            self.gap_bytes += if self.is_empty() { 0.0 } else { (range.start - self.end) as f64 };
            self.commands += 1.0;
        }
        self.bytes += (range.end - range.start) as f64;
        self.end = range.end;
    }
}

/// The extents of one request, by role.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Footprint {
    pub reads: Vec<Extent>,
    pub writes: Vec<Extent>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Op {
    Read,
    Write,
}

/// Maps requests onto the members of one array.
pub(super) struct Mapper<'a> {
    layout: Layout,
    setup: &'a Setup,
}

impl<'a> Mapper<'a> {
    /// The geometry must be valid.
    pub(crate) fn new(setup: &'a Setup) -> Self {
        // Endless members, so that no request runs off the end of a small array.
        Self { layout: Layout::new(setup.geometry, 1 << 56).expect("a valid geometry"), setup }
    }

    /// The distance after which the layout repeats.
    pub(crate) fn period_bytes(&self) -> u64 {
        self.layout.stripe_bytes() * self.setup.geometry.members as u64
    }

    /// The footprint of a request. A mirror is read from `copy`, if that is present.
    pub(crate) fn map(&self, op: Op, offset: u64, len: u64, copy: usize) -> Footprint {
        let geometry = &self.setup.geometry;
        // A long request is its two ends, and rows in between that load all members alike.
        let row_bytes = match geometry.level {
            Level::Raid0 | Level::Raid10 => self.period_bytes(),
            _ => self.layout.stripe_bytes(),
        };
        let inner_rows = (len / row_bytes).saturating_sub(3);
        let pieces = self.layout.pieces(ArrayOffset(offset), len - inner_rows * row_bytes);
        let none = vec![Extent::default(); geometry.members];
        let mut footprint = Footprint { reads: none.clone(), writes: none };
        for pieces in pieces.collect::<Vec<_>>().chunk_by(|a, b| a.stripe == b.stripe) {
            self.map_stripe(op, pieces, copy, &mut footprint);
        }
        self.add_rows(op, inner_rows as f64, &mut footprint);
        footprint
    }

    fn map_stripe(&self, op: Op, pieces: &[Piece], copy: usize, footprint: &mut Footprint) {
        let (stripe, units) = (pieces[0].stripe, self.layout.units());
        let present =
            units_where(units, |unit| self.setup.is_present(self.layout.locate(stripe, unit).role));
        let data = units_where(self.setup.geometry.data_units(), |_| true);
        let (checks, bands) = (present & !data, bands(pieces));
        let has_parity = self.setup.geometry.level.has_parity();
        let modifies = has_parity && prefers_modify(&bands, data, checks, present);
        for (rows, wanted) in bands {
            let needed = match op {
                Op::Read if has_parity => wanted,
                Op::Read => {
                    let copies = (0..units).map(|step| 1 << ((copy + step) % units));
                    copies.into_iter().find(|unit| present & unit != 0).unwrap_or(0)
                }
                Op::Write if !has_parity || checks == 0 => 0,
                Op::Write if modifies && wanted != data => wanted | checks,
                Op::Write => data & !wanted,
            };
            let read =
                if needed & !present == 0 { needed } else { lowest(present, data.count_ones()) };
            let written = if op == Op::Write { (wanted | checks) & present } else { 0 };
            for (extents, set) in [(&mut footprint.reads, read), (&mut footprint.writes, written)] {
                for unit in (0..units).filter(|unit| set >> unit & 1 == 1) {
                    let place = self.layout.locate(stripe, unit);
                    extents[place.role.0]
                        .add(place.offset.0 + rows.start..place.offset.0 + rows.end);
                }
            }
        }
    }

    fn add_rows(&self, op: Op, rows: f64, footprint: &mut Footprint) {
        let geometry = &self.setup.geometry;
        let present =
            (0..geometry.members).filter(|&role| self.setup.is_present(Role(role))).count();
        let (chunks, skipped) = match (op, geometry.level) {
            (Op::Write, Level::Raid10) => (2.0, 0.0),
            (Op::Read, Level::Raid10) if geometry.members.is_multiple_of(2) => (2.0, 0.0),
            (Op::Read, Level::Raid10) => (2.0, 0.5),
            (Op::Read, Level::Raid5 | Level::Raid6) => {
                (1.0, 1.0 - geometry.data_units() as f64 / present as f64)
            }
            _ => (1.0, 0.0),
        };
        let bytes = rows * chunks * geometry.chunk_bytes as f64;
        let extents = if op == Op::Read { &mut footprint.reads } else { &mut footprint.writes };
        for extent in extents.iter_mut().filter(|extent| !extent.is_empty()) {
            extent.bytes += bytes * (1.0 - skipped);
            extent.gap_bytes += bytes * skipped;
            extent.commands += rows * chunks * skipped / geometry.check_units().max(1) as f64;
        }
    }
}

/// A set of a stripe's units, one bit each.
type Units = u64;

fn units_where(count: usize, is_in: impl Fn(usize) -> bool) -> Units {
    (0..count).filter(|&unit| is_in(unit)).fold(0, |set, unit| set | 1 << unit)
}

fn lowest(set: Units, count: u32) -> Units {
    units_where(64, |unit| set >> unit & 1 == 1 && (set << (63 - unit)).count_ones() <= count)
}

/// The runs of rows in which consecutive pieces of one stripe touch the same units.
fn bands(pieces: &[Piece]) -> Vec<(Range<u64>, Units)> {
    let ends = [&pieces[0].rows, &pieces[pieces.len() - 1].rows];
    let mut cuts: Vec<_> = ends.iter().flat_map(|rows| [rows.start, rows.end]).collect();
    cuts.sort_unstable();
    cuts.dedup();
    let band = |cut: &[u64]| {
        let touching = pieces.iter().filter(|piece| piece.rows.contains(&cut[0]));
        (cut[0]..cut[1], touching.fold(0, |set, piece| set | 1 << piece.unit))
    };
    cuts.windows(2).map(band).filter(|&(_, units)| units != 0).collect()
}

/// Whether read-modify-write is chosen over reconstruct-write.
fn prefers_modify(
    bands: &[(Range<u64>, Units)],
    data: Units,
    checks: Units,
    present: Units,
) -> bool {
    let partial = bands.iter().map(|&(_, written)| written).filter(|&written| written != data);
    let (modify, reconstruct) =
        partial.fold((0, 0), |(modify, reconstruct): (Units, Units), written| {
            (modify | written | checks, reconstruct | data & !written)
        });
    let is_readable = |units: Units| units & !present == 0;
    is_readable(modify)
        && (modify.count_ones() < reconstruct.count_ones() || !is_readable(reconstruct))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::layout::Geometry;

    /// How many members are read and written, and the chunks that are.
    fn count(level: Level, missing: &[usize], op: Op, chunks: u64) -> [(usize, f64); 2] {
        let mut setup = Setup::new(Geometry::new(level, 8, 4096), 1 << 30);
        setup.missing = missing.iter().copied().map(Role).collect();
        let Footprint { reads, writes } = Mapper::new(&setup).map(op, 0, chunks * 4096, 0);
        [reads, writes].map(|extents| {
            let bytes: f64 = extents.iter().map(|extent| extent.bytes).sum();
            (extents.iter().filter(|extent| !extent.is_empty()).count(), (bytes / 4096.0).round())
        })
    }

    #[test]
    fn parity_writes_take_the_cheaper_method() {
        assert_eq!(count(Level::Raid5, &[], Op::Write, 1), [(2, 2.0), (2, 2.0)]);
        assert_eq!(count(Level::Raid6, &[], Op::Write, 1), [(3, 3.0), (3, 3.0)]);
        assert_eq!(count(Level::Raid5, &[], Op::Write, 5), [(2, 2.0), (6, 6.0)]);
        assert_eq!(count(Level::Raid5, &[], Op::Write, 700), [(0, 0.0), (8, 800.0)]);
    }

    #[test]
    fn a_lost_unit_is_made_up_from_all_the_others() {
        assert_eq!(count(Level::Raid5, &[0], Op::Read, 1), [(7, 7.0), (0, 0.0)]);
        assert_eq!(count(Level::Raid5, &[0], Op::Write, 1), [(6, 6.0), (1, 1.0)]);
        assert_eq!(count(Level::Raid5, &[7], Op::Write, 1), [(0, 0.0), (1, 1.0)]);
    }

    #[test]
    fn long_reads_fetch_their_own_length() {
        for level in Level::ALL {
            assert_eq!(count(level, &[], Op::Read, 1000)[0].1, 1000.0, "{level}");
        }
    }
}

//! Working out some units of a stripe from others.

use bytes::Bytes;
use smallvec::SmallVec;

use super::{Columns, Units};
use crate::buffer::{Buffer, hollow, is_hollow};
use crate::layout::Layout;
use crate::parity::{self, field};

type Sources<'a> = SmallVec<[&'a [u8]; 8]>;
type Weights = SmallVec<[u8; 16]>;

/// The redundancy of one stripe.
#[derive(Clone, Copy)]
pub(crate) struct Code<'a> {
    layout: &'a Layout,
    stripe: u64,
    pub data: Units,
    pub checks: Units,
}

/// The `N` units that `compute` makes of `sources`. What comes of hollow bytes is hollow.
#[inline]
fn computed<const N: usize>(sources: &[&[u8]], compute: impl FnOnce([&mut [u8]; N])) -> [Bytes; N] {
    let len = sources[0].len();
    if sources.iter().any(|source| is_hollow(source)) {
        return [(); N].map(|()| hollow(len));
    }
    let mut out = [(); N].map(|()| Buffer::scratch(len));
    compute(out.each_mut().map(|buffer| &mut buffer[..]));
    out.map(Buffer::freeze)
}

fn xor(sources: &[&[u8]]) -> Bytes {
    let [sum] = computed(sources, |[out]| parity::xor(sources, out));
    sum
}

fn combine(sources: &[&[u8]], weights: &[u8]) -> Bytes {
    let [sum] = computed(sources, |[out]| parity::combine(sources, weights, out));
    sum
}

fn sources(columns: &Columns, units: Units) -> Sources<'_> {
    units.iter().filter_map(|unit| columns.get(unit)).map(|bytes| &bytes[..]).collect()
}

impl<'a> Code<'a> {
    pub(crate) fn new(layout: &'a Layout, stripe: u64) -> Self {
        let data = Units::first(layout.geometry().data_units());
        Self { layout, stripe, data, checks: Units::first(layout.units()) - data }
    }

    pub(crate) fn all(&self) -> Units {
        self.data | self.checks
    }

    /// With one data unit, every check unit is a copy of it.
    pub(crate) fn is_mirror(&self) -> bool {
        self.data.len() == 1
    }

    fn p(&self) -> usize {
        self.data.len()
    }

    fn q(&self) -> usize {
        self.data.len() + 1
    }

    fn q_weight(&self, unit: usize) -> u8 {
        field::exp(self.layout.q_exponent(self.stripe, unit))
    }

    /// Adds `checks` to `columns`, which hold all data units.
    pub(crate) fn encode(&self, columns: &mut Columns, checks: Units) {
        if self.is_mirror() {
            let data = columns.get(0).expect("all data is known").clone();
            return checks.iter().for_each(|copy| columns.insert(copy, data.clone()));
        }
        let (p, q) = if checks.contains(self.p()) && checks.len() == 1 {
            (xor(&sources(columns, self.data)), None)
        } else if checks.is_empty() {
            return;
        } else if self.layout.has_gaps_in_q() {
            let data = sources(columns, self.data);
            let weights: Weights = self.data.iter().map(|unit| self.q_weight(unit)).collect();
            (xor(&data), Some(combine(&data, &weights)))
        } else {
            let mut data = sources(columns, self.data);
            // Exponents rise with the unit, but may start part of the way round.
            data.rotate_right(self.layout.q_exponent(self.stripe, 0));
            let [p, q] = computed(&data, |[p, q]| parity::pq(&data, p, q));
            (p, Some(q))
        };
        if checks.contains(self.p()) {
            columns.insert(self.p(), p);
        }
        q.into_iter().for_each(|q| columns.insert(self.q(), q));
    }

    /// Adds to `new`, which holds the written data, whichever of `checks` can be worked out with
    /// the help of `old`.
    pub(crate) fn update(&self, old: &Columns, new: &mut Columns, checks: Units) {
        let written = new.units();
        if written == self.data {
            self.encode(new, checks);
        } else if old.units().covers(self.data - written) {
            let mut whole = old.only(self.data - written);
            whole.extend(new);
            self.encode(&mut whole, checks);
            *new = whole.only(written | checks);
        } else if old.units().covers(written) {
            for check in (checks & old.units()).iter() {
                let mut terms = sources(old, written | Units::one(check));
                terms.extend(sources(new, written));
                let updated = if check == self.p() {
                    xor(&terms)
                } else {
                    let weights = || written.iter().map(|unit| self.q_weight(unit));
                    combine(&terms, &weights().chain([1]).chain(weights()).collect::<Weights>())
                };
                drop(terms);
                new.insert(check, updated);
            }
        }
    }

    /// Adds `wanted` to `columns`. Returns false, having added nothing, if too little is known.
    pub(crate) fn decode(&self, columns: &mut Columns, wanted: Units) -> bool {
        let known = columns.units();
        if known.covers(wanted) {
            return true;
        } else if known.len() < self.data.len() {
            return false;
        }
        let mut lost = (self.data - known).iter();
        match (lost.next(), lost.next()) {
            (None, _) => {}
            (Some(x), _) if self.is_mirror() => {
                let copy = columns.iter().next().expect("one copy is known").1.clone();
                columns.insert(x, copy);
            }
            (Some(x), None) => columns.insert(x, self.decode_one(columns, x)),
            (Some(x), Some(y)) => {
                let [dx, dy] = self.decode_two(columns, x, y);
                columns.insert(x, dx);
                columns.insert(y, dy);
            }
        }
        self.encode(columns, (wanted & self.checks) - known);
        true
    }

    fn decode_one(&self, columns: &Columns, x: usize) -> Bytes {
        let others = self.data - Units::one(x);
        if columns.units().contains(self.p()) {
            return xor(&sources(columns, others | Units::one(self.p())));
        }
        // Dx = (Q + the others, weighted) / g^x
        let scale = field::inv(self.q_weight(x));
        let weights =
            others.iter().map(|unit| field::mul(self.q_weight(unit), scale)).chain([scale]);
        combine(&sources(columns, others | Units::one(self.q())), &weights.collect::<Weights>())
    }

    /// With A = P + the others and B = Q + the others, weighted:
    /// Dx = (B + g^y A) / (g^x + g^y), and the same with x and y swapped.
    fn decode_two(&self, columns: &Columns, x: usize, y: usize) -> [Bytes; 2] {
        let others = self.data - Units::one(x) - Units::one(y);
        let scale = field::inv(self.q_weight(x) ^ self.q_weight(y));
        let weights = |partner: usize| -> Weights {
            let of_a = self.q_weight(partner);
            let of_others = others.iter().map(|unit| self.q_weight(unit) ^ of_a);
            of_others.chain([of_a, 1]).map(|weight| field::mul(weight, scale)).collect()
        };
        let sources = sources(columns, others | self.checks);
        computed(&sources, |out| parity::combine_two(&sources, [&weights(y), &weights(x)], out))
    }

    /// What every unit would be if the first known ones that suffice are right, and the known
    /// units that differ from that. `None` if too little is known.
    pub(crate) fn cross_check(&self, columns: &Columns) -> Option<(Columns, Units)> {
        let mut implied = columns.only(columns.units().iter().take(self.data.len()).collect());
        let derived = columns.units() - implied.units();
        self.decode(&mut implied, self.all()).then(|| {
            let differing = derived.filter(|unit| implied.get(unit) != columns.get(unit));
            (implied, differing)
        })
    }

    /// In a row that does not add up: the one unit whose replacement makes it, and the right row.
    /// That takes two units more than the data.
    pub(crate) fn find_culprit(&self, columns: &Columns) -> Option<(usize, Columns)> {
        let known = columns.units();
        known.iter().filter(|_| known.len() >= self.data.len() + 2).find_map(|unit| {
            let (right, differing) = self.cross_check(&columns.only(known - Units::one(unit)))?;
            differing.is_empty().then_some((unit, right))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::layout::{Geometry, Level, Placement};

    fn row(code: &Code<'_>, bytes: &[u8]) -> Columns {
        let mut columns = Columns::default();
        bytes.iter().enumerate().for_each(|(unit, &b)| columns.insert(unit, vec![b].into()));
        code.encode(&mut columns, code.checks);
        columns
    }

    fn bytes(columns: &Columns) -> Vec<u8> {
        columns.iter().map(|(_, bytes)| bytes[0]).collect()
    }

    fn raid6(placement: Placement) -> Layout {
        Layout::new(Geometry { placement, ..Geometry::new(Level::Raid6, 6, 4096) }, 1 << 20)
            .unwrap()
    }

    #[test]
    fn p_and_q_are_mds() {
        let layout = raid6(Placement::LeftSymmetric);
        assert_eq!(
            bytes(&row(&Code::new(&layout, 3), &[0x01, 0x80, 0xff, 0x53]))[4..],
            [0x2d, 0x65]
        );
    }

    #[test]
    fn any_two_units_can_be_decoded_updated_or_blamed() {
        for (layout, stripe) in
            Placement::ALL.iter().flat_map(|&p| (0..6).map(move |s| (raid6(p), s)))
        {
            let code = Code::new(&layout, stripe);
            let right = row(&code, &[7, 0x91, 0xfe, 0x3c]);
            for (x, y) in (0..6).flat_map(|x| (0..6).map(move |y| (x, y))) {
                let mut columns = right.only(code.all() - Units::one(x) - Units::one(y));
                assert!(code.decode(&mut columns, code.all()));
                assert_eq!(bytes(&columns), bytes(&right));
                columns.insert(x, vec![bytes(&right)[x] ^ 0x55].into());
                assert_eq!(code.find_culprit(&columns).map(|(unit, _)| unit), Some(x));
            }
            let mut new = Columns::default();
            new.insert(2, vec![5].into());
            code.update(&right.only(Units::one(2) | code.checks), &mut new, code.checks);
            assert_eq!(bytes(&new)[1..], bytes(&row(&code, &[7, 0x91, 5, 0x3c]))[4..]);
        }
    }
}

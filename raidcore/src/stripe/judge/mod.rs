//! The judge: from the evidence on one row, which units are good, which proven bad, and which
//! unknown. Every read, write, rebuild, resync and scrub that meets trouble asks it.

use std::ops::Range;

use bytes::Bytes;
use smallvec::SmallVec;

use super::{Band, Code, Columns, Units};
use crate::buffer::is_zero;
use crate::format::checksums::checksum;

/// What was found of one unit.
pub(super) enum Finding {
    /// No member holds it.
    Absent,
    /// It is on its member's bad block list.
    Listed,
    /// Its member did not answer, or can read nothing at present. It may be fine.
    Silent,
    /// It cannot be read, though the rest of its member can.
    Unreadable { proven_sum: Option<u32> },
    /// It differs from its checksum, which is proven if its page checks itself.
    Refuted { content: Bytes, proven_sum: Option<u32> },
    /// It differs from a checksum that is blank or may be out of date.
    Disputed { content: Bytes, old_sum: u32 },
    /// Its checksum is lost.
    Unchecked(Bytes),
    /// It matches its checksum, or the array keeps none.
    Sound(Bytes),
}

type Sums = SmallVec<[(usize, u32); 2]>;

/// The findings on some rows of a stripe. Unless all are sound, they are one block at most.
#[derive(Clone, Default)]
pub(crate) struct Row {
    pub stripe: u64,
    pub rows: Range<u64>,
    pub sound: Columns,
    pub listed: Units,
    pub silent: Units,
    pub unreadable: Units,
    refuted: Columns,
    disputed: Columns,
    unchecked: Columns,
    proven_sums: Sums,
    old_sums: Sums,
}

/// What to make of units that each look good, and do not add up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Tie {
    /// Blame one if the others outvote it. Otherwise nothing is known.
    Vote,
    /// The same, but otherwise the data is right.
    VoteOrData,
    /// The data is right, or a mirror's first copy: a crash came between the writes.
    Data,
}

/// What may be assumed of a stripe.
#[derive(Clone, Copy, Debug)]
pub(super) struct Terms {
    /// Whether data may be worked out from parity.
    pub may_decode: bool,
    pub tie: Tie,
    /// Whether a disputed unit may stand in where nothing else can.
    pub believes_disputed: bool,
    /// Whether the operator takes the data over every checksum that is not proven.
    pub trusts_data: bool,
    /// Whether checksums are expected to be out of date, so that a disputed unit is no fault.
    pub has_outdated_sums: bool,
    /// Copies that give way to the others in a tie.
    pub lagging: Units,
    /// Whether those may lack flushed writes, so that alone they say nothing.
    pub refuses_lagging: bool,
    /// Whether a sound unit matches a checksum that is up to date.
    pub has_current_sums: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Verdict {
    /// What each unit should hold, as far as that is known.
    pub right: Columns,
    /// Units that their member does not hold as it should, with a checksum that matches.
    pub amiss: Units,
    /// Whether `right` rests on checksums or on redundancy, and not on the benefit of the doubt.
    pub is_proven: bool,
    /// Whether the evidence contradicts itself, so that no unit can be blamed.
    pub is_unexplained: bool,
    /// Units that may well be good, and were not relied on. While there are any, nothing is lost.
    pub in_doubt: Columns,
    /// Units that would have the benefit of the doubt if no silent member could yet answer, and
    /// no copy could be old.
    pub withheld: Units,
}

impl Row {
    /// A row with nothing wrong so far.
    pub(crate) fn sound(stripe: u64, rows: Range<u64>, sound: Columns) -> Self {
        Self { stripe, rows, sound, ..Self::default() }
    }

    /// The same rows, holding `columns`.
    pub(crate) fn with(&self, columns: Columns) -> Band {
        Band { columns, ..Band::new(self.stripe, self.rows.clone(), Units::NONE) }
    }

    /// Units that a member should hold, but that cannot be read or do not match a checksum.
    pub(crate) fn damaged(&self) -> Units {
        self.unreadable | self.refuted.units() | self.disputed.units() | self.unchecked.units()
    }

    /// Every unit that follows from the sound ones, or failing that, the unchecked ones too.
    pub(crate) fn decoded(&self, code: &Code<'_>) -> Columns {
        let mut known = self.sound.clone();
        if !code.decode(&mut known, code.all()) {
            known.extend(&self.unchecked);
            code.decode(&mut known, code.all());
        }
        known
    }

    /// Units that differ from a checksum which may itself be what is wrong.
    fn questioned(&self) -> Columns {
        let proven_bad: Units = self.proven_sums.iter().map(|&(unit, _)| unit).collect();
        let mut questioned = self.refuted.only(self.refuted.units() - proven_bad);
        questioned.extend(&self.disputed);
        questioned
    }

    pub(super) fn note(&mut self, unit: usize, finding: Finding) {
        let one = Units::one(unit);
        if let Finding::Unreadable { proven_sum: Some(sum) }
        | Finding::Refuted { proven_sum: Some(sum), .. } = finding
        {
            self.proven_sums.push((unit, sum));
        }
        match finding {
            Finding::Absent => {}
            Finding::Listed => self.listed = self.listed | one,
            Finding::Silent => self.silent = self.silent | one,
            Finding::Unreadable { .. } => self.unreadable = self.unreadable | one,
            Finding::Refuted { content, .. } => self.refuted.insert(unit, content),
            Finding::Disputed { content, old_sum } => {
                self.disputed.insert(unit, content);
                self.old_sums.push((unit, old_sum));
            }
            Finding::Unchecked(content) => self.unchecked.insert(unit, content),
            Finding::Sound(content) => self.sound.insert(unit, content),
        }
    }
}

pub(super) fn judge(code: &Code<'_>, row: &Row, terms: Terms) -> Verdict {
    let mut verdict = Verdict { amiss: row.damaged() | row.listed, ..Verdict::default() };
    let (believed, is_borne_out) = believe(code, row, terms);
    match settle(code, &believed, terms) {
        Settled::TooFew => verdict.right = believed,
        Settled::Right(right) if !contradicts(row, &right) => {
            let is_confirmed =
                row.proven_sums.iter().any(|&(unit, sum)| has_sum(&right, unit, sum));
            verdict.is_proven = is_borne_out || is_confirmed;
            let differs = |unit| row.sound.get(unit) != right.get(unit);
            verdict.amiss = verdict.amiss | row.sound.units().filter(differs);
            verdict.right = right;
        }
        Settled::Right(_) | Settled::Tied => {
            verdict.right = row.sound.clone();
            verdict.is_unexplained = true;
        }
    }
    // The benefit of the doubt is a last resort, and a silent member may yet answer.
    let may_be_old = terms.refuses_lagging && terms.tie == Tie::Data;
    if !verdict.is_proven && (!row.silent.is_empty() || may_be_old) {
        let certain = row.sound.units() - terms.lagging;
        verdict.withheld = verdict.right.units() - certain;
        verdict.right = row.sound.only(certain);
    }
    let questioned = row.questioned();
    verdict.in_doubt = questioned.only(questioned.units() - verdict.right.units());
    if terms.has_outdated_sums {
        let is_as_stored = |unit| row.disputed.get(unit) == verdict.right.get(unit);
        verdict.amiss = verdict.amiss - row.disputed.units().filter(is_as_stored);
    }
    verdict
}

/// The units to build on, and whether checksums or their adding up bear them out.
fn believe(code: &Code<'_>, row: &Row, terms: Terms) -> (Columns, bool) {
    let mut believed = row.sound.clone();
    if terms.may_decode && believed.units().len() >= code.data.len()
        || believed.units().covers(code.data)
    {
        let may_lag = terms.tie == Tie::Data && terms.lagging.covers(believed.units());
        return (believed, !may_lag);
    }
    // Even suspect parity is right where it gives what the checksums remember.
    let mut remembered = believed.clone();
    if !row.old_sums.is_empty()
        && code.decode(&mut remembered, row.disputed.units())
        && row.old_sums.iter().all(|&(unit, sum)| has_sum(&remembered, unit, sum))
    {
        return (remembered, true);
    }
    believed.extend(&row.unchecked);
    let mut all = believed.clone();
    all.extend(&if terms.trusts_data { row.questioned() } else { row.disputed.clone() });
    let adds_up = |columns: &Columns| {
        columns.units().len() > code.data.len()
            && code.cross_check(columns).is_some_and(|(_, differing)| differing.is_empty())
    };
    if adds_up(&all) {
        (all, true)
    } else if adds_up(&believed) {
        (believed, true)
    } else {
        (if terms.believes_disputed { all } else { believed }, false)
    }
}

enum Settled {
    /// Every unit.
    Right(Columns),
    TooFew,
    Tied,
}

fn settle(code: &Code<'_>, believed: &Columns, terms: Terms) -> Settled {
    let mut basis = if terms.may_decode { believed.units() } else { believed.units() & code.data };
    if terms.tie != Tie::Vote && (basis - terms.lagging).len() >= code.data.len() {
        basis = basis - terms.lagging;
    }
    let basis = believed.only(basis);
    let Some((implied, differing)) = code.cross_check(&basis) else { return Settled::TooFew };
    if differing.is_empty() || terms.tie == Tie::Data {
        return Settled::Right(implied);
    }
    // A write over a block that had silently become zeros leaves P and Q wrong in the same way.
    let is_vouched_for = |unit| {
        terms.has_current_sums
            && !code.is_mirror()
            && code.data.contains(unit)
            && basis.get(unit).is_some_and(|content| !is_zero(content))
    };
    match code.find_culprit(&basis).filter(|&(culprit, _)| !is_vouched_for(culprit)) {
        Some((_, voted)) => Settled::Right(voted),
        None if terms.tie == Tie::VoteOrData => Settled::Right(implied),
        None => Settled::Tied,
    }
}

fn has_sum(columns: &Columns, unit: usize, sum: u32) -> bool {
    columns.get(unit).is_some_and(|content| checksum(content) == sum)
}

/// Whether a unit comes out as neither its proven checksum nor its stored bytes say.
fn contradicts(row: &Row, right: &Columns) -> bool {
    row.proven_sums
        .iter()
        .any(|&(unit, sum)| !has_sum(right, unit, sum) && row.refuted.get(unit) != right.get(unit))
}

#[cfg(test)]
mod tests;

//! From the evidence on each shape to the best orders of the members.

use std::collections::BTreeSet;

use raidcore::layout::Level;

use super::evidence::{Evidence, Tally};

/// How many partial orders are followed at once.
const BEAM: usize = 32;
/// A seating this far behind the best changes no confidence.
const HOPELESS: f32 = 30.0;

/// A shape with a column in each role.
pub(crate) struct Seating<'a> {
    pub evidence: &'a Evidence,
    columns: Vec<usize>,
    pub score: f32,
}

/// The seatings that have a chance, best first. No two give the same volume.
pub(crate) fn best(all: &[Evidence]) -> Vec<Seating<'_>> {
    let mut shapes: Vec<_> = all.iter().map(|evidence| (evidence.ceiling(), evidence)).collect();
    shapes.sort_by(|a, b| b.0.total_cmp(&a.0));
    let (mut seatings, mut best) = (Vec::new(), f32::MIN);
    for (ceiling, evidence) in shapes {
        if ceiling < best - HOPELESS {
            break;
        }
        for columns in orders(evidence) {
            let score = (1..=columns.len()).map(|len| gain(evidence, &columns[..len])).sum();
            best = best.max(score);
            seatings.push(Seating { evidence, columns, score });
        }
    }
    seatings.sort_by(|a, b| b.score.total_cmp(&a.score));
    seatings
}

/// The best orders that a beam search finds, and all that differ from the best by one swap.
fn orders(evidence: &Evidence) -> BTreeSet<Vec<usize>> {
    let roles = evidence.roles();
    let mut beam = vec![(0.0, Vec::new())];
    for _ in 0..roles {
        let mut longer = Vec::new();
        for (score, columns) in &beam {
            for column in (0..roles).filter(|column| !columns.contains(column)) {
                let columns = [&columns[..], &[column]].concat();
                longer.push((score + gain(evidence, &columns), columns));
            }
        }
        longer.sort_by(|a: &(f32, _), b| b.0.total_cmp(&a.0));
        longer.truncate(BEAM);
        beam = longer;
    }
    let mut orders: Vec<_> = beam.into_iter().map(|(_, columns)| columns).collect();
    for (a, b) in (0..roles).flat_map(|a| (0..a).map(move |b| (a, b))) {
        let mut swapped = orders[0].clone();
        swapped.swap(a, b);
        orders.push(swapped);
    }
    orders.into_iter().filter_map(|columns| canonical(evidence, columns)).collect()
}

/// What the last of `columns` adds to the score of those before it.
fn gain(evidence: &Evidence, columns: &[usize]) -> f32 {
    let role = columns.len() - 1;
    let seams = evidence.seams.iter().filter(|((from, to), _)| *from.max(to) == role);
    let seams = seams.map(|(&(from, to), scores)| scores[columns[from]][columns[to]]);
    evidence.score(role, columns[role]) + seams.sum::<f32>()
}

/// The one spelling of all orders that give the same volume, unless another shape has it.
fn canonical(evidence: &Evidence, mut columns: Vec<usize>) -> Option<Vec<usize>> {
    columns.iter_mut().for_each(|column| *column = evidence.disks.min(*column));
    match evidence.layout.geometry().level {
        Level::Raid1 => columns.sort_unstable(),
        Level::Raid10 if columns.len().is_multiple_of(2) => {
            columns.chunks_mut(2).for_each(<[_]>::sort_unstable);
        }
        // Without its parity, it is a RAID 0.
        Level::Raid4 if columns.last() == Some(&evidence.disks) => return None,
        _ => {}
    }
    Some(columns)
}

impl Seating<'_> {
    pub(crate) fn disks(&self) -> Vec<Option<usize>> {
        self.columns.iter().map(|&it| (it < self.evidence.disks).then_some(it)).collect()
    }

    /// The score without the seams.
    pub(crate) fn landmark_score(&self) -> f32 {
        self.columns.iter().enumerate().map(|(role, &it)| self.evidence.score(role, it)).sum()
    }

    fn tallies(&self) -> impl Iterator<Item = Tally> {
        self.evidence.tallies.iter().zip(&self.columns).map(|(role, &column)| role[column])
    }

    pub(crate) fn tally(&self) -> Tally {
        self.tallies().fold(Tally::default(), Tally::plus)
    }

    /// Whether nearly everything is as it should be, and no disk is there only because a role was
    /// left. Some landmarks are always wrong: a journal holds old copies of inodes.
    pub(crate) fn suits_every_role(&self) -> bool {
        let seats = || self.tallies().zip(self.disks());
        // What is found in the XOR of all disks speaks for each of them.
        let is_sum_shown = self.evidence.copies() == 1
            && seats().any(|(tally, disk)| disk.is_none() && tally.found > 0);
        let is_shown = |(tally, disk): (Tally, Option<usize>)| {
            let right = tally.found + tally.parity_holds;
            let wrong = tally.contradicted + tally.blank + tally.parity_fails;
            right > wrong || wrong == 0 && (disk.is_none() || is_sum_shown)
        };
        let all = self.tally();
        seats().all(is_shown)
            && all.found >= (9 * all.contradicted).max(3 * all.blank).max(8)
            && all.parity_holds >= 9 * all.parity_fails
    }
}

//! How well each disk suits each role of a shape.
//!
//! A shape puts a landmark in a role and at an offset whatever the order of the members, so one
//! look at that offset on every disk speaks for all orders at once.

use std::collections::{BTreeMap, HashMap};

use raidcore::buffer::is_zero;
use raidcore::layout::{Layout, Level};

use super::landmark::{Landmark, Sighting};
use super::rows::{PAGE, PAGE_BYTES, Rows};
use super::shape;

pub(crate) const FOUND: f32 = 2.0;
pub(crate) const CONTRADICTED: f32 = -3.0;
const BLANK: f32 = -1.0;
const PARITY_HOLDS: f32 = 0.5;
const PARITY_FAILS: f32 = -1.0;
/// After this many landmarks, hopeless shapes are given up.
const FIRST_ROUND: usize = 24;

/// What was seen of one disk in one role.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub found: u32,
    pub contradicted: u32,
    pub blank: u32,
    pub parity_holds: u32,
    pub parity_fails: u32,
}

impl Tally {
    pub(crate) fn sought(&self) -> u32 {
        self.found + self.contradicted + self.blank
    }

    pub(crate) fn found_share(&self) -> Option<f64> {
        (self.sought() > 0).then(|| f64::from(self.found) / f64::from(self.sought()))
    }

    pub(crate) fn plus(self, other: Self) -> Self {
        Self {
            found: self.found + other.found,
            contradicted: self.contradicted + other.contradicted,
            blank: self.blank + other.blank,
            parity_holds: self.parity_holds + other.parity_holds,
            parity_fails: self.parity_fails + other.parity_fails,
        }
    }

    fn note(&mut self, sighting: Sighting) {
        match sighting {
            Sighting::Found => self.found += 1,
            Sighting::Contradicted => self.contradicted += 1,
            Sighting::Blank => self.blank += 1,
            Sighting::Unknown => {}
        }
    }
}

/// A *column* is a disk's index or, from the number of disks on, a missing member.
pub(crate) struct Evidence {
    pub layout: Layout,
    pub disks: usize,
    /// By role, then by column.
    pub tallies: Vec<Vec<Tally>>,
    /// For two roles, the score of each two columns in them.
    pub seams: BTreeMap<(usize, usize), Vec<Vec<f32>>>,
}

impl Evidence {
    fn new(layout: &Layout, disks: usize) -> Self {
        let roles = layout.geometry().members;
        let tallies = vec![vec![Tally::default(); roles]; roles];
        Self { layout: layout.clone(), disks, tallies, seams: BTreeMap::new() }
    }

    pub(crate) fn roles(&self) -> usize {
        self.tallies.len()
    }

    /// How many times each block is stored.
    pub(crate) fn copies(&self) -> usize {
        if self.layout.geometry().level.has_parity() { 1 } else { self.layout.units() }
    }

    pub(crate) fn score(&self, role: usize, column: usize) -> f32 {
        let tally = &self.tallies[role][column];
        let landmarks = FOUND * tally.found as f32
            + CONTRADICTED * tally.contradicted as f32
            + BLANK * tally.blank as f32;
        landmarks / self.copies() as f32
            + PARITY_HOLDS * tally.parity_holds as f32
            + PARITY_FAILS * tally.parity_fails as f32
    }

    /// No order scores more.
    pub(crate) fn ceiling(&self) -> f32 {
        let best = |role| (0..self.roles()).map(|it| self.score(role, it)).fold(f32::MIN, f32::max);
        let seams = self.seams.values().map(|by| by.iter().flatten().fold(0.0, |a, &b| b.max(a)));
        (0..self.roles()).map(best).chain(seams).sum()
    }
}

/// One look for one landmark at one offset.
struct Look {
    disks: Vec<Sighting>,
    sum: Sighting,
    /// Whether the disks' XOR is zero, and then whether it is without each of them. A row that is
    /// blank, or partly unreadable, does not tell.
    parity: Option<(bool, Vec<bool>)>,
}

pub(crate) struct Surveyor<'a> {
    rows: &'a Rows<'a>,
    data_offset: u64,
    /// For the present landmark, by offset. Many shapes agree on that.
    looks: HashMap<u64, Look>,
}

impl<'a> Surveyor<'a> {
    pub(crate) fn new(rows: &'a Rows<'a>, data_offset: u64) -> Self {
        Self { rows, data_offset, looks: HashMap::new() }
    }

    /// The evidence on those of `shapes` that have a chance.
    pub(crate) async fn survey(
        mut self,
        shapes: &[Layout],
        landmarks: &[Landmark],
    ) -> Vec<Evidence> {
        let disks = self.rows.disks().len();
        let mut all: Vec<_> = shapes.iter().map(|layout| Evidence::new(layout, disks)).collect();
        for (index, landmark) in landmarks.iter().enumerate() {
            if index == FIRST_ROUND {
                let best = all.iter().map(Evidence::ceiling).fold(0.0, f32::max);
                // A RAID 6 that lacks half of its members sees only half of the landmarks.
                all.retain(|evidence| evidence.ceiling() >= (0.25 * best).min(best - 25.0));
            }
            for evidence in &mut all {
                self.seek(landmark, evidence).await;
            }
            self.looks.clear();
        }
        all
    }

    async fn seek(&mut self, landmark: &Landmark, evidence: &mut Evidence) {
        let Evidence { layout, disks, tallies, .. } = evidence;
        let geometry = layout.geometry();
        for place in shape::copies(layout, landmark.address) {
            let look = self.look(landmark, place.offset.0 / PAGE * PAGE).await;
            let missing = match geometry.level {
                Level::Raid4 | Level::Raid5 => look.sum,
                Level::Raid6 => Sighting::Unknown,
                // It is like its other copy, which is judged in its own role.
                _ => look.disks.iter().copied().max().unwrap_or(Sighting::Unknown),
            };
            for (column, tally) in tallies[place.role.0].iter_mut().enumerate() {
                tally.note(look.disks.get(column).copied().unwrap_or(missing));
            }
            let is_checkable = geometry.level.has_parity() && geometry.members == *disks;
            let Some((with_all, without)) = look.parity.as_ref().filter(|_| is_checkable) else {
                continue;
            };
            // In RAID 6 this is Q, the one unit that the XOR must leave out.
            let last = layout.locate(landmark.address / layout.stripe_bytes(), layout.units() - 1);
            for (tally, without) in tallies[last.role.0].iter_mut().zip(without) {
                match if geometry.level == Level::Raid6 { without } else { with_all } {
                    true => tally.parity_holds += 1,
                    false => tally.parity_fails += 1,
                }
            }
        }
    }

    async fn look(&mut self, landmark: &Landmark, offset: u64) -> &Look {
        let offset = self.data_offset + offset;
        if !self.looks.contains_key(&offset) {
            let row = self.rows.read(offset, PAGE_BYTES).await;
            let sighting = |page: &Option<bytes::Bytes>| match page {
                Some(page) => landmark.look_in(page),
                None if offset >= self.rows.longest_bytes() => Sighting::Contradicted,
                None => Sighting::Unknown,
            };
            let without = || row.disks.iter().map(|page| *page == row.sum).collect();
            let parity = row.sum.as_ref().filter(|_| !row.is_blank());
            let look = Look {
                disks: row.disks.iter().map(sighting).collect(),
                sum: sighting(&row.sum),
                parity: parity.map(|sum| (is_zero(sum), without())),
            };
            self.looks.insert(offset, look);
        }
        &self.looks[&offset]
    }
}

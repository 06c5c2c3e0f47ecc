//! Working out an array's geometry from its data, when the superblocks are gone.
//!
//! | step | what it gives | where |
//! |---|---|---|
//! | find the volume's first block on some member | the offset | `start` |
//! | collect what the file system says lies where | landmarks | `ext`, `xfs` |
//! | look for each where a shape puts it, on every member, and check that row's parity | how well each member suits each role | `evidence` |
//! | see which chunks continue which | how well each member follows another | `seams` |
//! | seat the members | orders, with scores | `seating` |
//!
//! If that leaves doubt, landmarks are collected again through the best guess. Every step reads a bounded sample, whatever the members' size.

mod evidence;
mod ext;
mod landmark;
mod rows;
mod seams;
mod seating;
mod shape;
mod start;
mod xfs;

use evidence::{Evidence, Surveyor};
pub use landmark::fuzz;
use landmark::{FileSystem, Landmark};
use raidcore::Runtime;
use raidcore::array::OpenOptions;
use raidcore::layout::Level;
use rows::Rows;
use seating::Seating;
use serde::Serialize;
use start::Start;

use crate::images::{SharedDisk, StatedGeometry, VolumeDisk};

pub(crate) const MAX_MEMBERS: usize = 24;
const MAX_GUESSES: usize = 5;
const MAX_STARTS: usize = 4;
/// The lead that a sure guess needs: two landmarks that every other guess gets wrong.
const SURE_LEAD: f32 = 2.0 * (evidence::FOUND - evidence::CONTRADICTED);
/// Scores are roughly logarithms of odds, but of evidence that is not independent.
const TEMPERATURE: f32 = 2.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Verdict {
    Unsure,
    Likely,
    /// The file system is all where it should be, and is not under any other guess.
    Sure,
}

pub(crate) struct Guess {
    pub geometry: StatedGeometry,
    /// For each role, the index of its disk.
    pub order: Vec<Option<usize>>,
    /// From 0 to 1. Only a sure guess has more than 0.9.
    pub confidence: f64,
    pub verdict: Verdict,
    pub landmarks_found: u32,
    pub landmarks_sought: u32,
}

impl Guess {
    /// The volume that `disks` make, if the guess is right.
    pub(crate) fn open(&self, disks: &[SharedDisk], runtime: &Runtime) -> Option<SharedDisk> {
        let roles: Vec<_> = self.order.iter().map(|it| it.map(|it| disks[it].clone())).collect();
        let array = self.geometry.open(&roles, OpenOptions::default(), runtime.clone());
        array.ok().map(VolumeDisk::shared)
    }
}

/// The best guesses, best first. There are none if no volume seems to begin on the disks.
pub(crate) async fn guess(disks: &[SharedDisk], runtime: &Runtime) -> Vec<Guess> {
    let rows = Rows::new(disks);
    let (mut best, mut starts) = (Vec::<Guess>::new(), 0);
    for offset in start::likely_offsets(rows.longest_bytes()) {
        let Some(start) = Start::at(&rows, offset).await else { continue };
        let guesses = guess_from(&rows, start, runtime).await;
        if merit(&guesses) > merit(&best) {
            best = guesses;
        }
        starts += 1;
        if starts == MAX_STARTS || is_settled(&best) {
            break;
        }
    }
    best
}

async fn guess_from(rows: &Rows<'_>, start: Start, runtime: &Runtime) -> Vec<Guess> {
    let shapes = shape::all(rows.disks().len(), rows.longest_bytes() - start.offset);
    let file_system = FileSystem::find(rows, start).await;
    let weigh = async |landmarks: &[Landmark]| {
        let mut evidence = Surveyor::new(rows, start.offset).survey(&shapes, landmarks).await;
        let guesses = rank(&seating::best(&evidence), start, file_system.as_ref());
        if is_settled(&guesses) {
            return guesses;
        }
        seams::weigh(rows, start.offset, &mut evidence).await;
        rank(&seating::best(&evidence), start, file_system.as_ref())
    };
    let Some(file_system) = &file_system else { return weigh(&[]).await };
    let first = weigh(&file_system.landmarks_on_members(rows).await).await;
    let best = first.first().filter(|_| !is_settled(&first));
    let Some(volume) = best.and_then(|guess| guess.open(rows.disks(), runtime)) else {
        return first;
    };
    let second = weigh(&file_system.landmarks_in(&volume).await).await;
    if merit(&second) >= merit(&first) { second } else { first }
}

fn is_settled(guesses: &[Guess]) -> bool {
    guesses.first().is_some_and(|guess| guess.verdict == Verdict::Sure)
}

/// Of two rankings, that which finds the file system is the better, however modest it is.
fn merit(guesses: &[Guess]) -> Option<(bool, bool, f64)> {
    let best = guesses.first()?;
    Some((is_settled(guesses), 2 * best.landmarks_found > best.landmarks_sought, best.confidence))
}

/// `seatings` are sorted, best first.
fn rank(seatings: &[Seating], start: Start, file_system: Option<&FileSystem>) -> Vec<Guess> {
    let Some((best, others)) = seatings.split_first() else { return Vec::new() };
    let odds = |seating: &Seating| f64::from((seating.score - best.score) / TEMPERATURE).exp();
    let all_odds: f64 = seatings.iter().map(odds).sum();
    // Continuity is left out of this, since it can mislead many times in the same way.
    let leads = others.iter().all(|it| best.landmark_score() - it.landmark_score() >= SURE_LEAD);
    let guess = |(place, seating): (usize, &Seating)| {
        let (tally, geometry) = (seating.tally(), seating.evidence.layout.geometry());
        let explains_all = seating.suits_every_role()
            && file_system.is_some_and(|it| has_right_size(seating.evidence, it));
        // Being the best of those tried says nothing of the shapes that were not.
        let credit = match tally.found_share() {
            _ if explains_all => 0.9,
            Some(share) if tally.sought() >= 8 => 0.7 * share.powi(4),
            _ => 0.6,
        };
        let (verdict, confidence) = match credit * odds(seating) / all_odds {
            _ if place == 0 && leads && explains_all => (Verdict::Sure, 0.99),
            confidence if confidence >= 0.55 => (Verdict::Likely, confidence),
            confidence => (Verdict::Unsure, confidence),
        };
        Guess {
            geometry: StatedGeometry::new(geometry, start.offset),
            order: seating.disks(),
            confidence: (confidence * 1000.0).round() / 1000.0,
            verdict,
            landmarks_found: tally.found,
            landmarks_sought: tally.sought(),
        }
    };
    let mut guesses: Vec<_> = seatings.iter().take(MAX_GUESSES).enumerate().map(guess).collect();
    guesses.sort_by(|a, b| b.confidence.total_cmp(&a.confidence));
    let credible = guesses.iter().filter(|guess| guess.confidence > 0.0).count();
    guesses.truncate(credible.max(1));
    guesses
}

fn has_right_size(evidence: &Evidence, file_system: &FileSystem) -> bool {
    let (volume_bytes, needed_bytes) = (evidence.layout.size_bytes(), file_system.end());
    // The first half of a RAID 10 with far copies is a RAID 0.
    let may_be_far =
        evidence.layout.geometry().level == Level::Raid0 && needed_bytes <= volume_bytes / 2;
    needed_bytes <= volume_bytes && !may_be_far
}

//! The states that a power cut can leave. Nothing here does I/O.
//!
//! At any moment the writes since the last flush are *pending*, except FUA writes that have
//! completed. Each sector may hold its durable content, or that of any pending write since.

mod explain;
mod families;
mod name;
mod plan;
mod points;
mod shrink;

pub(crate) use explain::{Explanation, explain};
pub(crate) use name::StateName;
pub(crate) use plan::{Plan, Stage};
use raidcore::disk::Durability;
use rangemap::RangeSet;
pub(crate) use shrink::shrink;
use twox_hash::XxHash64;

use super::history::{Entry, History};
use super::image::{Image, Sectors};

/// The power goes at a moment, and some of the pending writes are lost.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct State {
    pub moment: usize,
    /// Disjoint, and ordered by entry and then by sector.
    pub lost: Vec<Loss>,
}

/// A write, or a part of one, that did not reach the medium.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Loss {
    /// Its index in the history.
    pub entry: usize,
    pub sectors: Sectors,
}

/// All that a check can see of a state.
pub(crate) struct Aftermath<'h> {
    pub image: Image,
    pub mark: Option<&'h str>,
}

impl Aftermath<'_> {
    /// The same for states that a check cannot tell apart.
    pub(crate) fn key(&self) -> u64 {
        XxHash64::oneshot(self.image.hash(), self.mark.unwrap_or("").as_bytes())
    }
}

impl State {
    pub(crate) fn aftermath<'h>(&self, history: &'h History) -> Aftermath<'h> {
        Aftermath { image: self.image(history), mark: history.mark(self.moment) }
    }

    /// Starts from the image with every write, and looks back for what else each lost sector holds.
    fn image(&self, history: &History) -> Image {
        let (mut moment, mut lost) = (self.moment, &self.lost[..]);
        // What is lost at the very end may as well not have happened.
        while let [earlier @ .., last] = lost {
            match history.write(moment - 1) {
                None => {}
                Some(write) if last.entry == moment - 1 && last.sectors == write.sectors => {
                    lost = earlier;
                }
                Some(_) => break,
            }
            moment -= 1;
        }
        let mut image = history.image(moment).clone();
        let Some(oldest) = lost.first().map(|loss| loss.entry) else { return image };
        let mut open: RangeSet<u64> = lost.iter().map(|loss| loss.sectors.clone()).collect();
        for entry in (oldest..moment).rev() {
            let write = history.write(entry).filter(|write| open.overlaps(&write.sectors));
            let Some(write) = write else { continue };
            let from = lost.partition_point(|loss| loss.entry < entry);
            let own = lost[from..].iter().take_while(|loss| loss.entry == entry);
            let own: RangeSet<u64> = own.map(|loss| loss.sectors.clone()).collect();
            for kept in own.gaps(&write.sectors) {
                for part in open.overlapping(&kept) {
                    let part = part.start.max(kept.start)..part.end.min(kept.end);
                    image.copy_from(history.image(entry + 1), &part);
                }
                open.remove(kept);
            }
        }
        open.iter().for_each(|part| image.copy_from(history.image(oldest), part));
        image
    }
}

/// The writes that a power cut at `moment` may lose, whole and in order. The last entry may still
/// be in flight, so even FUA does not make it safe.
fn pending(history: &History, moment: usize) -> Vec<Loss> {
    let at_risk = |entry| {
        let write = history.write(entry)?;
        let is_at_risk = write.durability == Durability::Cached || entry + 1 == moment;
        is_at_risk.then(|| Loss { entry, sectors: write.sectors.clone() })
    };
    (last_flush_ends(history, moment)..moment).filter_map(at_risk).collect()
}

/// The moment after the last flush.
fn last_flush_ends(history: &History, moment: usize) -> usize {
    let flush = history.entries()[..moment].iter().rposition(|entry| matches!(entry, Entry::Flush));
    flush.map_or(0, |index| index + 1)
}

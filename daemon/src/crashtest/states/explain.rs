//! A state in words: what was lost, and what overtook it.

use raidcore::SECTOR_BYTES;
use raidcore::disk::Durability;
use serde::Serialize;

use super::{Loss, State};
use crate::crashtest::history::{Entry, History};
use crate::crashtest::image::Sectors;
use crate::text;

/// The words leave out any more losses. The list has them all.
const MAX_TOLD_LOSSES: usize = 8;

#[derive(Debug, Serialize)]
pub(crate) struct Explanation {
    /// Sentences, one to a line.
    pub explanation: String,
    pub lost: Vec<WritePart>,
    /// The last write that reached the disk although an earlier one was lost.
    pub overtaken_by: Option<WritePart>,
}

/// A write, or a part of one.
#[derive(Debug, Serialize)]
pub(crate) struct WritePart {
    /// Among the workload's writes, flushes and marks, counted from 1.
    entry: usize,
    offset_bytes: u64,
    length_bytes: u64,
    /// The last mark before it.
    mark: Option<String>,
}

pub(crate) fn explain(state: &State, history: &History) -> Explanation {
    let place = |entry: usize, sectors: &Sectors| WritePart {
        entry: entry + 1,
        offset_bytes: sectors.start * SECTOR_BYTES,
        length_bytes: (sectors.end - sectors.start) * SECTOR_BYTES,
        mark: history.mark(entry).map(str::to_owned),
    };
    let oldest = state.lost.first().map_or(state.moment, |loss| loss.entry);
    let survivor = (oldest..state.moment).rev().find_map(|entry| {
        let is_lost = state.lost.binary_search_by_key(&entry, |loss| loss.entry).is_ok();
        history.write(entry).filter(|_| !is_lost).map(|write| (entry, &write.sectors))
    });

    let told = state.lost.iter().take(MAX_TOLD_LOSSES);
    let mut lines: Vec<_> = told.map(|loss| tell_loss(loss, history)).collect();
    if state.lost.len() > MAX_TOLD_LOSSES {
        lines.push(format!("It lost {} more.", state.lost.len() - MAX_TOLD_LOSSES));
    }
    if let Some((entry, _)) = survivor {
        let later = describe(entry, history);
        lines.push(format!("That was overtaken by {later}, with no flush in between."));
    }
    let last = state.moment.checked_sub(1).map(|index| (index, &history.entries()[index]));
    match last {
        None => lines.push("The power went before the workload had done anything.".to_owned()),
        Some((_, Entry::Mark(text))) => lines.push(match state.lost.is_empty() {
            true => format!(
                "The mark {text:?} was made before the disk had been sent what it promises."
            ),
            false => format!("The mark {text:?} was made before a flush had made that durable."),
        }),
        Some((index, _)) if state.lost.is_empty() => {
            lines.push(format!(
                "The power went after {}, and the disk lost nothing.",
                describe(index, history)
            ));
        }
        Some(_) => {}
    }
    Explanation {
        explanation: lines.join("\n"),
        lost: state.lost.iter().map(|loss| place(loss.entry, &loss.sectors)).collect(),
        overtaken_by: survivor.map(|(entry, sectors)| place(entry, sectors)),
    }
}

fn tell_loss(Loss { entry, sectors }: &Loss, history: &History) -> String {
    let write = describe(*entry, history);
    if history.write(*entry).is_some_and(|write| write.sectors == *sectors) {
        format!("The disk lost {write}.")
    } else {
        format!("The disk tore {write}, and lost {}.", extent(sectors))
    }
}

/// `write 41 (4 KiB at byte 8192, after mark "3")`.
fn describe(index: usize, history: &History) -> String {
    let number = index + 1;
    match &history.entries()[index] {
        Entry::Write(write) => {
            let fua = if write.durability == Durability::Stable { "FUA " } else { "" };
            let kind = if write.is_discard { "discard" } else { "write" };
            let mark = history.mark(index).map(|text| format!(", after mark {text:?}"));
            format!("{fua}{kind} {number} ({}{})", extent(&write.sectors), mark.unwrap_or_default())
        }
        Entry::Flush => format!("flush {number}"),
        Entry::Mark(text) => format!("the mark {text:?}"),
    }
}

fn extent(sectors: &Sectors) -> String {
    let len = text::bytes((sectors.end - sectors.start) * SECTOR_BYTES);
    format!("{len} at byte {}", sectors.start * SECTOR_BYTES)
}

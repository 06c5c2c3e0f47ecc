//! What one disk will be asked to read next, going by hints and by sequential streams.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use super::ledger::overlap;

const HINTS_MAX: usize = 64;
const STREAMS_MAX: usize = 8;
/// Reads in a row that make a stream.
const STREAM_READS_MIN: u32 = 3;
/// A hint or a stream that has seen no read for this long is forgotten.
const LIFETIME: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Foresight {
    /// Oldest first.
    hints: VecDeque<Guess>,
    /// Least recently read first, each with its number of reads. Among streams that take turns,
    /// that is the order in which they will be read again.
    streams: VecDeque<(Guess, u32)>,
}

/// A range that may be read soon.
#[derive(Clone)]
pub(super) struct Guess {
    pub range: Range<u64>,
    pub made_at: Duration,
}

impl Guess {
    fn is_live(&self, now: Duration) -> bool {
        now < self.made_at + LIFETIME
    }
}

impl Foresight {
    pub fn hint(&mut self, range: Range<u64>, now: Duration) {
        self.hints.retain(|hint| hint.is_live(now));
        if self.hints.len() < HINTS_MAX {
            self.hints.push_back(Guess { range, made_at: now });
        }
    }

    /// Notes the arrival of a read.
    pub fn read(&mut self, range: &Range<u64>, now: Duration) {
        // Hints come in the order of their reads, so those before this one have been skipped.
        if let Some(index) = self.hints.iter().position(|hint| overlap(&hint.range, range)) {
            let rest = range.end..self.hints[index].range.end;
            self.hints.drain(..=index);
            if !rest.is_empty() {
                self.hints.push_front(Guess { range: rest, made_at: now });
            }
        }
        let continued = self.streams.iter().position(|(next, _)| next.range.start == range.start);
        let reads = continued.and_then(|index| self.streams.remove(index)).map_or(0, |(_, n)| n);
        if self.streams.len() == STREAMS_MAX {
            self.streams.pop_front();
        }
        let next = Guess { range: range.end..2 * range.end - range.start, made_at: now };
        self.streams.push_back((next, reads.saturating_add(1)));
    }

    /// The likeliest next read. It may reach past the end of the disk.
    pub fn next(&self, now: Duration) -> Option<&Guess> {
        let streams = self.streams.iter().filter(|(_, reads)| *reads >= STREAM_READS_MIN);
        self.hints.iter().chain(streams.map(|(next, _)| next)).find(|guess| guess.is_live(now))
    }
}

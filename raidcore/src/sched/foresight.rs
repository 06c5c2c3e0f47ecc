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

pub(super) struct Foresight {
    follows_streams: bool,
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
    /// A guess is acted on once. Otherwise it would pull the arm away in every pause.
    is_loaded: bool,
}

impl Guess {
    fn new(range: Range<u64>, made_at: Duration) -> Self {
        Self { range, made_at, is_loaded: false }
    }

    fn is_live(&self, now: Duration) -> bool {
        now < self.made_at + LIFETIME
    }
}

impl Foresight {
    pub(crate) fn new(follows_streams: bool) -> Self {
        Self { follows_streams, hints: VecDeque::new(), streams: VecDeque::new() }
    }

    pub(crate) fn hint(&mut self, range: Range<u64>, now: Duration) {
        self.hints.retain(|hint| hint.is_live(now));
        if self.hints.len() < HINTS_MAX {
            self.hints.push_back(Guess::new(range, now));
        }
    }

    /// Notes the arrival of a read.
    pub(crate) fn read(&mut self, range: &Range<u64>, now: Duration) {
        // Hints come in the order of their reads, so those before this one have been skipped.
        if let Some(index) = self.hints.iter().position(|hint| overlap(&hint.range, range)) {
            let rest = range.end..self.hints[index].range.end;
            self.hints.drain(..=index);
            if !rest.is_empty() {
                self.hints.push_front(Guess::new(rest, now));
            }
        }
        if self.follows_streams {
            self.follow(range, now);
        }
    }

    fn follow(&mut self, range: &Range<u64>, now: Duration) {
        let continued = self.streams.iter().position(|(next, _)| next.range.start == range.start);
        let reads = continued.and_then(|index| self.streams.remove(index)).map_or(0, |(_, n)| n);
        if self.streams.len() == STREAMS_MAX {
            self.streams.pop_front();
        }
        let next = Guess::new(range.end..2 * range.end - range.start, now);
        self.streams.push_back((next, reads.saturating_add(1)));
    }

    /// Notes a prefetch from `offset`.
    pub(crate) fn loaded(&mut self, offset: u64) {
        let guesses = self.hints.iter_mut().chain(self.streams.iter_mut().map(|(next, _)| next));
        guesses.for_each(|guess| guess.is_loaded |= guess.range.start == offset);
    }

    /// The likeliest next read, unless it has been loaded. It may reach past the end of the disk.
    pub(crate) fn next(&self, now: Duration) -> Option<&Guess> {
        let streams = self.streams.iter().filter(|(_, reads)| *reads >= STREAM_READS_MIN);
        let mut guesses = self.hints.iter().chain(streams.map(|(next, _)| next));
        guesses.find(|guess| guess.is_live(now)).filter(|guess| !guess.is_loaded)
    }
}

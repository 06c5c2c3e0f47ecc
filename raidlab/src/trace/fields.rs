//! The columns of a line, with errors that say which one is wrong.

use std::str::SplitAsciiWhitespace;
use std::time::Duration;

use raidcore::SECTOR_BYTES;

pub(super) type Parsed<T> = Result<T, String>;

pub(super) struct Fields<'a>(SplitAsciiWhitespace<'a>);

impl<'a> Fields<'a> {
    pub fn new(line: &'a str) -> Self {
        Self(line.split_ascii_whitespace())
    }

    pub fn peek(&self) -> Option<&'a str> {
        self.0.clone().next()
    }

    pub fn word(&mut self, what: &str) -> Parsed<&'a str> {
        self.0.next().ok_or_else(|| format!("the line ends before {what}"))
    }

    pub fn last_word(&mut self, what: &str) -> Parsed<&'a str> {
        self.0.next_back().ok_or_else(|| format!("{what} is missing"))
    }

    pub fn rest(self) -> impl Iterator<Item = &'a str> {
        self.0
    }

    pub fn whole(&mut self, what: &str) -> Parsed<u64> {
        whole(self.word(what)?, what)
    }

    /// A number of sectors, as bytes.
    pub fn sectors(&mut self, what: &str) -> Parsed<u64> {
        let sectors = self.whole(what)?;
        sectors.checked_mul(SECTOR_BYTES).ok_or_else(|| format!("{what}, {sectors}, is too large"))
    }

    /// A time whose unit is `unit_ns` nanoseconds.
    pub fn time(&mut self, what: &str, unit_ns: u64) -> Parsed<Duration> {
        let word = self.word(what)?;
        // Nanoseconds since 1970 have more digits than a float keeps.
        let exact = word.parse::<u64>().ok().and_then(|count| count.checked_mul(unit_ns));
        let nanos = exact.or_else(|| {
            let nanos = word.parse::<f64>().ok()? * unit_ns as f64;
            (0.0..u64::MAX as f64).contains(&nanos).then_some((nanos + 0.5) as u64)
        });
        nanos.map(Duration::from_nanos).ok_or_else(|| wrong(word, what, "a time from 0 up"))
    }

    pub fn end(&mut self) -> Parsed<()> {
        match self.0.next() {
            Some(word) if !word.starts_with('#') => {
                Err(format!("{} is one column too many", shown(word)))
            }
            _ => Ok(()),
        }
    }
}

pub(super) fn whole(word: &str, what: &str) -> Parsed<u64> {
    word.parse().map_err(|_| wrong(word, what, "a whole number from 0 up"))
}

pub(super) fn wrong(word: &str, what: &str, expected: &str) -> String {
    format!("{what} is {}, but must be {expected}", shown(word))
}

/// The start of `text`, quoted, with nothing in it that could act on a terminal.
pub(super) fn shown(text: &str) -> String {
    format!("{:?}", text.chars().take(60).collect::<String>())
}

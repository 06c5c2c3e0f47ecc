//! The columns of a line, with errors that say which one is wrong.

use std::time::Duration;

use raidcore::SECTOR_BYTES;

pub(super) type Parsed<T> = Result<T, String>;

/// What is left of a line. It works on bytes, because parsing is a third of a replay's time.
#[derive(Clone, Copy)]
pub(super) struct Fields<'a>(&'a str);

impl<'a> Fields<'a> {
    pub fn new(line: &'a str) -> Self {
        Self(line)
    }

    pub fn peek(mut self) -> Option<&'a str> {
        self.next()
    }

    pub fn word(&mut self, what: &str) -> Parsed<&'a str> {
        self.next().ok_or_else(|| format!("the line ends before {what}"))
    }

    pub fn last_word(&mut self, what: &str) -> Parsed<&'a str> {
        let text = self.0.trim_ascii_end();
        let (rest, word) = text.rsplit_once([' ', '\t']).unwrap_or(("", text));
        self.0 = rest;
        if word.is_empty() { Err(format!("{what} is missing")) } else { Ok(word) }
    }

    /// All that is left, spaces included.
    pub fn rest(self, what: &str) -> Parsed<&'a str> {
        Some(self.0.trim_ascii())
            .filter(|rest| !rest.is_empty())
            .ok_or_else(|| format!("{what} is missing"))
    }

    #[inline]
    fn next(&mut self) -> Option<&'a str> {
        let text = self.0.trim_ascii_start();
        let len = text.bytes().position(|byte| byte == b' ' || byte == b'\t').unwrap_or(text.len());
        let (word, rest) = text.split_at(len);
        self.0 = rest;
        (len > 0).then_some(word)
    }

    /// Takes the next column if it is plain digits with at most one point, which nearly all are.
    /// Returns the digits as one number, and how many follow the point.
    #[inline]
    fn decimal(&mut self) -> Option<(u64, usize)> {
        /// More might not fit a `u64`.
        const MAX_DIGITS: usize = 19;
        let text = self.0.trim_ascii_start();
        let (mut digits, mut point, mut len) = (0u64, None, 0);
        for byte in text.bytes() {
            match byte {
                b'0'..=b'9' => digits = digits.wrapping_mul(10).wrapping_add((byte - b'0').into()),
                b'.' if point.is_none() && len > 0 => point = Some(len + 1),
                b' ' | b'\t' => break,
                _ => return None,
            }
            len += 1;
        }
        (1..=MAX_DIGITS).contains(&len).then(|| {
            self.0 = &text[len..];
            (digits, len - point.unwrap_or(len))
        })
    }

    pub fn whole(&mut self, what: &str) -> Parsed<u64> {
        let mut before = *self;
        match self.decimal() {
            Some((number, 0)) => Ok(number),
            _ => {
                let number = whole(before.word(what)?, what);
                *self = before;
                number
            }
        }
    }

    /// A number of sectors, as bytes.
    pub fn sectors(&mut self, what: &str) -> Parsed<u64> {
        let sectors = self.whole(what)?;
        sectors.checked_mul(SECTOR_BYTES).ok_or_else(|| format!("{what}, {sectors}, is too large"))
    }

    /// A time whose unit is `unit_ns` nanoseconds.
    pub fn time(&mut self, what: &str, unit_ns: u64) -> Parsed<Duration> {
        let before = *self;
        // Nanoseconds since 1970 have more digits than a float keeps.
        let exact = self.decimal().and_then(|(digits, decimals)| match decimals {
            0 => digits.checked_mul(unit_ns),
            _ => Some(digits.checked_mul(unit_ns)? / 10u64.pow(decimals as u32)),
        });
        if let Some(nanos) = exact {
            return Ok(Duration::from_nanos(nanos));
        }
        *self = before;
        let word = self.word(what)?;
        match word.parse::<f64>().map(|count| count * unit_ns as f64) {
            Ok(nanos @ 0.0..1.8e19) => Ok(Duration::from_nanos((nanos + 0.5) as u64)),
            _ => Err(wrong(word, what, "a time from 0 up")),
        }
    }

    pub fn end(&mut self) -> Parsed<()> {
        match self.next() {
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

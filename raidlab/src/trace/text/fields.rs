//! The columns of a line, with errors that say which one is wrong.

use std::time::Duration;

use raidcore::SECTOR_BYTES;

use crate::trace::{Parsed, TimeUnit};

/// What is left of a line. It works on bytes, because parsing is a third of a replay's time.
#[derive(Clone, Copy)]
pub(super) struct Fields<'a>(&'a str);

impl<'a> Fields<'a> {
    pub(crate) fn new(line: &'a str) -> Self {
        Self(line)
    }

    pub(crate) fn peek(mut self) -> Option<&'a str> {
        self.next()
    }

    pub(crate) fn word(&mut self, what: &str) -> Parsed<&'a str> {
        self.next().ok_or_else(|| format!("the line ends before {what}"))
    }

    pub(crate) fn last_word(&mut self, what: &str) -> Parsed<&'a str> {
        let text = self.0.trim_ascii_end();
        let (rest, word) = text.rsplit_once([' ', '\t']).unwrap_or(("", text));
        self.0 = rest;
        if word.is_empty() { Err(format!("{what} is missing")) } else { Ok(word) }
    }

    /// All that is left, spaces included.
    pub(crate) fn rest(self, what: &str) -> Parsed<&'a str> {
        Some(self.0.trim_ascii())
            .filter(|rest| !rest.is_empty())
            .ok_or_else(|| format!("{what} is missing"))
    }

    pub(crate) fn skip(&mut self) {
        self.next();
    }

    pub(crate) fn words(mut self) -> impl Iterator<Item = &'a str> {
        std::iter::from_fn(move || self.next())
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

    pub(crate) fn whole(&mut self, what: &str) -> Parsed<u64> {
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
    pub(crate) fn sectors(&mut self, what: &str) -> Parsed<u64> {
        let sectors = self.whole(what)?;
        sectors.checked_mul(SECTOR_BYTES).ok_or_else(|| format!("{what}, {sectors}, is too large"))
    }

    pub(crate) fn time(&mut self, what: &str, unit: TimeUnit) -> Parsed<Duration> {
        let (before, unit_ns) = (*self, unit.nanos());
        // Nanoseconds since 1970 have more digits than a float keeps.
        let plain = self.decimal().and_then(|(digits, decimals)| match decimals {
            0 => digits.checked_mul(unit_ns),
            _ => Some(digits.checked_mul(unit_ns)? / 10u64.pow(decimals as u32)),
        });
        if let Some(nanos) = plain {
            return Ok(Duration::from_nanos(nanos));
        }
        *self = before;
        let word = self.word(what)?;
        let problem = || wrong(word, what, &format!("a time in {unit}, from 0 up to 500 years"));
        scaled(word, unit_ns).map(Duration::from_nanos).ok_or_else(problem)
    }

    pub(crate) fn end(&mut self) -> Parsed<()> {
        match self.next() {
            Some(word) if !word.starts_with('#') => {
                Err(format!("{} is one column too many", shown(word)))
            }
            _ => Ok(()),
        }
    }
}

/// A number in any notation, times `factor`, rounded down.
fn scaled(word: &str, factor: u64) -> Option<u64> {
    let (mantissa, exponent) = word.split_once(['e', 'E']).unwrap_or((word, "0"));
    let (integer, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let fraction = fraction.get(..18).unwrap_or(fraction);
    let digits = format!("{integer}{fraction}").parse::<u128>().ok()?.checked_mul(factor.into())?;
    let exponent = i32::from(exponent.parse::<i8>().ok()?) - fraction.len() as i32;
    let power = 10u128.checked_pow(exponent.unsigned_abs())?;
    if exponent < 0 { digits / power } else { digits.checked_mul(power)? }.try_into().ok()
}

pub(super) fn whole(word: &str, what: &str) -> Parsed<u64> {
    // Programs that hold numbers as floats add decimals. Three zeros might be thousands.
    let is_padding = |decimals: &str| decimals.len() != 3 && decimals.bytes().all(|b| b == b'0');
    let digits = word.split_once('.').filter(|(_, decimals)| is_padding(decimals));
    let number = digits.map_or(word, |(digits, _)| digits).parse();
    number.map_err(|_| wrong(word, what, "a whole number from 0 up, in plain digits"))
}

pub(super) fn wrong(word: &str, what: &str, expected: &str) -> String {
    format!("{what} is {}, but must be {expected}", shown(word))
}

/// The start of `text`, quoted, with nothing in it that could act on a terminal.
pub(super) fn shown(text: &str) -> String {
    format!("{:?}", text.chars().take(60).collect::<String>())
}

//! The array distributions of High Performance Fortran, by the paper's names.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use serde::Serialize;

/// Whether the processors read or write the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Direction {
    Read,
    Write,
}

/// How the indices of one dimension are dealt out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Distribution {
    /// Everybody gets all.
    All,
    /// They are not dealt out.
    None,
    /// In one run each.
    Block,
    /// In turn.
    Cyclic,
}

const LETTERS: [(char, Distribution); 4] = [
    ('a', Distribution::All),
    ('n', Distribution::None),
    ('b', Distribution::Block),
    ('c', Distribution::Cyclic),
];

/// Which processor wants which record.
///
/// Its name is `r` or `w`, then a letter for a vector, or two for the rows and columns of a matrix:
/// `n` for none, `b` for block and `c` for cyclic. In `ra`, every processor reads everything.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(into = "String")]
pub struct Pattern {
    pub(super) direction: Direction,
    rows: Distribution,
    columns: Option<Distribution>,
}

/// A pattern over a file and a number of processors.
#[derive(Clone, Copy, Debug)]
pub(super) struct Matrix {
    rows: Dimension,
    columns: Dimension,
    record_bytes: u64,
    pub processors: usize,
}

#[derive(Clone, Copy, Debug)]
struct Dimension {
    distribution: Distribution,
    len: u64,
    /// How many processors it is dealt out to.
    parts: u64,
}

impl Pattern {
    /// Those of the paper's tables. The other names repeat one of these.
    pub fn all() -> impl Iterator<Item = Self> {
        let names = "ra rn rb rc rnb rbb rcb rbc rcc rcn wn wb wc wnb wbb wcb wbc wcc wcn";
        names.split(' ').map(|name| name.parse().expect("the names are valid"))
    }

    /// Whether the processors write the file.
    pub fn writes(self) -> bool {
        self.direction == Direction::Write
    }

    /// How many times over the file is delivered.
    pub fn copies(self, processors: usize) -> u64 {
        if self.rows == Distribution::All { processors as u64 } else { 1 }
    }

    /// A matrix is as square as a width that is a power of two allows, and so is the grid of
    /// processors. What does not fill a record or a row is left off the end of the file.
    pub(super) fn over(self, file_bytes: u64, record_bytes: u64, processors: usize) -> Matrix {
        let (records, count) = (file_bytes / record_bytes, processors as u64);
        let width = if self.columns.is_some() { 1 << records.isqrt().ilog2() } else { 1 };
        let columns = self.columns.unwrap_or(Distribution::None);
        let (row_parts, column_parts) = match (self.rows, columns) {
            (Distribution::None, Distribution::None) => (1, 1),
            (Distribution::None, _) => (1, count),
            (_, Distribution::None) => (count, 1),
            _ => {
                let mut divisors = (1..=count.isqrt()).filter(|&n| count.is_multiple_of(n));
                let side = divisors.next_back().unwrap_or(1);
                (count / side, side)
            }
        };
        Matrix {
            rows: Dimension { distribution: self.rows, len: records / width, parts: row_parts },
            columns: Dimension { distribution: columns, len: width, parts: column_parts },
            record_bytes,
            processors,
        }
    }
}

impl Matrix {
    pub(crate) fn file_bytes(&self) -> u64 {
        self.rows.len * self.columns.len * self.record_bytes
    }

    /// The longest runs of the file that `processor` wants. Its memory holds them back to back.
    pub(crate) fn runs(self, processor: usize) -> impl Iterator<Item = Range<u64>> {
        let Self { rows, columns, record_bytes, .. } = self;
        let (row, column) = (processor as u64 / columns.parts, processor as u64 % columns.parts);
        let byte = move |row: u64, column: u64| (row * columns.len + column) * record_bytes;
        let mut pieces = (rows.runs(row).flatten())
            .flat_map(move |row| {
                columns.runs(column).map(move |run| byte(row, run.start)..byte(row, run.end))
            })
            .peekable();
        std::iter::from_fn(move || {
            let mut run = pieces.next()?;
            while let Some(next) = pieces.next_if(|next| next.start == run.end) {
                run.end = next.end;
            }
            Some(run)
        })
    }
}

impl Dimension {
    fn runs(self, part: u64) -> impl Iterator<Item = Range<u64>> {
        let Self { len, parts, .. } = self;
        let share = len.div_ceil(parts);
        let (first, run, step) = match self.distribution {
            Distribution::All => (0, len, len),
            Distribution::None | Distribution::Block => (part * share, share, len),
            Distribution::Cyclic => (part, 1, parts),
        };
        (first..len).step_by(step as usize).map(move |start| start..len.min(start + run))
    }
}

impl FromStr for Pattern {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const HELP: &str = "use r or w, then one or two of n, b and c, as in rb or wcc; or ra";
        let named = |letter| LETTERS.iter().find(|(name, _)| *name == letter).map(|(_, d)| *d);
        let direction = match text.chars().next() {
            Some('r') => Direction::Read,
            Some('w') => Direction::Write,
            _ => return Err(HELP),
        };
        let letters: Vec<_> = text.chars().skip(1).map(named).collect::<Option<_>>().ok_or(HELP)?;
        match letters[..] {
            _ if letters.contains(&Distribution::All) && text != "ra" => Err(HELP),
            [rows] => Ok(Self { direction, rows, columns: None }),
            [rows, columns] => Ok(Self { direction, rows, columns: Some(columns) }),
            _ => Err(HELP),
        }
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let letter = |of| LETTERS.iter().find(|(_, named)| *named == of).map(|(name, _)| *name);
        let first = if self.writes() { 'w' } else { 'r' };
        let letters = [Some(first), letter(self.rows), self.columns.and_then(letter)];
        f.pad(&letters.into_iter().flatten().collect::<String>())
    }
}

impl From<Pattern> for String {
    fn from(pattern: Pattern) -> Self {
        pattern.to_string()
    }
}

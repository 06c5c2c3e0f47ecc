//! Cells as spreadsheets and CSV libraries write them, rewritten as plain columns.

/// Stands for a cell with nothing in it.
const EMPTY: &str = "(empty)";

/// What lies between the columns of a line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Separator {
    /// Any run of spaces and tabs.
    Blanks,
    /// One character, except inside quotes.
    Mark(char),
}

impl Separator {
    pub(crate) const ALL: [Self; 5] =
        [Self::Mark(';'), Self::Mark(','), Self::Mark('|'), Self::Blanks, Self::Mark('\t')];

    /// The line with one word for each cell. Empty cells at its end are dropped.
    #[inline]
    pub(crate) fn with_blanks<'a>(self, line: &'a str, words: &'a mut String) -> &'a str {
        let Self::Mark(mark) = self else { return line };
        words.clear();
        let (mut is_quoted, mut len) = (false, 0);
        let cells = line.split(|c| {
            is_quoted ^= c == '"';
            c == mark && !is_quoted
        });
        for cell in cells {
            let cell = cell.trim_matches(|c: char| c.is_whitespace() || matches!(c, '"' | '\''));
            push_word(words, cell, mark);
            len = if cell.is_empty() { len } else { words.len() };
            words.push(' ');
        }
        &words[..len]
    }
}

fn push_word(words: &mut String, cell: &str, mark: char) {
    if cell.is_empty() {
        words.push_str(EMPTY);
    } else if cell.bytes().all(|byte| byte.is_ascii_graphic() && !matches!(byte, b',' | b'\'')) {
        words.push_str(cell);
    } else if let Some(number) = plain_number(cell, mark) {
        words.push_str(&number);
    } else {
        words.extend(cell.chars().map(|c| if c.is_whitespace() { '_' } else { c }));
    }
}

/// A number without its thousands marks, and with a point for a decimal comma.
fn plain_number(cell: &str, mark: char) -> Option<String> {
    let is_spacing = |c: char| c.is_whitespace() || c == '\'';
    if !cell.chars().all(|c| c.is_ascii_digit() || matches!(c, ',' | '.') || is_spacing(c)) {
        return None;
    }
    let number = cell.replace(is_spacing, "");
    let (first, last) = number.split_once(',').zip(number.rsplit_once(',')).unzip();
    let (Some((lead, _)), Some((before, after))) = (first, last) else { return Some(number) };
    // Where commas separate the cells, they are not the decimal mark.
    let marks_thousands = before.contains(',')
        || after.contains('.')
        || mark == ',' && after.len() == 3 && lead != "0";
    let is_grouped = |group: &str| group.split('.').next().is_some_and(|digits| digits.len() == 3);
    if marks_thousands {
        number.split(',').skip(1).all(is_grouped).then(|| number.replace(',', ""))
    } else {
        Some(format!("{}.{after}", before.replace('.', "")))
    }
}

//! Telling the format, the separator and the unit of time from the first lines.

use super::blkparse::{self, Blkparse};
use super::columns::{self, Column, OpCode};
use super::disksim::Disksim;
use super::fields::{Fields, shown};
use super::fio::{self, Fio};
use super::separator::Separator;
use super::table::Table;
use super::{Dialect, Head, Parser};
use crate::trace::records::Records;
use crate::trace::time_unit::Stamps;
use crate::trace::{DoubtKind, Format, Known, TraceError};

/// More lines than this before the first that makes sense are no title.
const TITLE_LINES_MAX: usize = 20;

/// What the first line that makes sense says.
struct Start {
    format: Format,
    separator: Separator,
    /// Its columns, if it is a header.
    header: Option<Vec<Column>>,
}

/// Drops any title from `head`, which is not empty, and says how to read the rest.
pub(super) fn dialect(
    head: &mut Head,
    known: Known,
    records: &mut Records,
) -> Result<Dialect, TraceError> {
    let mut lines = head.iter().take(TITLE_LINES_MAX + 1).enumerate();
    let found = lines.find_map(|(index, (_, text))| Some((index, recognise(text, known.format)?)));
    let (title_lines, start) = found.map_or_else(|| unrecognised(head, known.format), Ok)?;
    drop_title(head, title_lines, &start, records);
    let Start { mut format, separator, .. } = start;
    let mut cells = String::new();
    let lines: Vec<_> =
        head.iter().map(|(_, text)| separator.with_blanks(text, &mut cells).to_owned()).collect();
    let lines: Vec<_> = lines.iter().map(|text| Fields::new(text)).collect();
    if known.format.is_none() && format == Format::Mqsim {
        format = five_numbers(&lines);
    }
    let parser: Box<dyn Parser> = match format {
        Format::Disksim => Box::new(Disksim::default()),
        Format::Fio => Box::new(Fio::new(known.time_unit)),
        Format::Blkparse => Box::new(Blkparse::new(lines.into_iter(), known.time_unit)),
        _ => {
            let columns = start.header.or_else(|| columns::of_format(format));
            let columns = columns.expect("a table is recognised by its header or its format");
            Box::new(table(format, columns, &lines, known, records))
        }
    };
    Ok(Dialect { format, separator, parser, cells })
}

fn drop_title(head: &mut Head, lines: usize, start: &Start, records: &mut Records) {
    // A line that has several numbers is a damaged request, and the parser will say how.
    let is_title = |(_, text): &&(u64, String)| {
        let mut cells = String::new();
        let words = Fields::new(start.separator.with_blanks(text, &mut cells)).words();
        let numbers = words.filter(|word| word.parse::<f64>().is_ok()).count();
        start.header.is_some() || start.format == Format::Fio || numbers < 3
    };
    let lines = head.iter().take(lines).take_while(is_title).count();
    for (line, text) in head.drain(..lines) {
        // Excel names its separator, and writes empty rows with separators in them.
        if !text.starts_with("sep=") && text.contains(char::is_alphanumeric) {
            records.line = line;
            records.doubt(DoubtKind::Title, || format!("{} is skipped, as a title", shown(&text)));
        }
    }
}

fn recognise(text: &str, wanted: Option<Format>) -> Option<Start> {
    let start = |format, separator, header| Some(Start { format, separator, header });
    let allows = |format| wanted.is_none_or(|wanted| wanted == format);
    let fields = Fields::new(text);
    if allows(Format::Fio) && fio::header(fields).is_some() {
        return start(Format::Fio, Separator::Blanks, None);
    } else if allows(Format::Blkparse)
        && (blkparse::is_event(fields) || text.starts_with("Input file "))
    {
        return start(Format::Blkparse, Separator::Blanks, None);
    }
    Separator::ALL.into_iter().find_map(|separator| {
        let mut cells = String::new();
        let words: Vec<_> = Fields::new(separator.with_blanks(text, &mut cells)).words().collect();
        let is_split = match separator {
            Separator::Mark(mark) => text.contains(mark),
            Separator::Blanks => true,
        };
        if !is_split {
            return None;
        } else if let Some((format, header)) = columns::of_header(&words) {
            // Under a header, a cell may be empty or hold spaces.
            if separator == Separator::Blanks && text.contains('\t') && !text.contains("\t\t") {
                return None;
            }
            let is_table = |format| format == Format::Csv || columns::of_format(format).is_some();
            let format = Some(wanted.unwrap_or(format)).filter(|&format| is_table(format))?;
            return start(format, separator, Some(header));
        }
        let format = match (shape(&words)?, wanted) {
            (Format::Mqsim, Some(wanted @ (Format::DisksimAscii | Format::Cloudphysics))) => wanted,
            (Format::Mqsim, Some(Format::Disksim)) => Format::DisksimAscii,
            (format, _) => Some(format).filter(|&format| allows(format))?,
        };
        start(format, separator, None)
    })
}

/// The format of a request's line, by where its operation stands. Five numbers count as MQSim's.
fn shape(words: &[&str]) -> Option<Format> {
    let is_op = |word: &str| OpCode::Word.decode(word).is_some();
    let is_number =
        |word: &str| word.starts_with(|c: char| c.is_ascii_digit()) && !word.contains(',');
    let are_numbers = |words: &[&str]| words.iter().all(|word| is_number(word));
    let words = words.split(|word| word.starts_with('#')).next()?;
    match *words {
        ["R" | "W" | "r" | "w", _, ref rest @ ..] if rest.len() == 4 && are_numbers(rest) => {
            Some(Format::Disksim)
        }
        [_, op, ref rest @ ..] if is_op(op) && rest.len() == 3 && are_numbers(rest) => {
            Some(Format::Alibaba)
        }
        [time, _, _, op, offset, len, _] if is_op(op) && are_numbers(&[time, offset, len]) => {
            Some(Format::Msr)
        }
        [unit, sector, len, op, time, ..]
            if is_op(op) && are_numbers(&[unit, sector, len, time]) =>
        {
            Some(Format::Spc)
        }
        [_, _, _, _, _] if are_numbers(words) => Some(Format::Mqsim),
        _ => None,
    }
}

/// Tells apart the three formats whose lines are five numbers.
fn five_numbers(lines: &[Fields]) -> Format {
    let column = |index| lines.iter().filter_map(move |fields| fields.words().nth(index));
    let transfers = column(2).filter(|word| matches!(OpCode::Scsi.decode(word), Some(Some(_))));
    if 2 * transfers.count() > lines.len() && column(4).any(|word| word.len() > 1) {
        Format::Cloudphysics
    } else if stamps(lines, 0).have_fractions() || column(0).all(has_disksims_decimals) {
        Format::DisksimAscii
    } else {
        Format::Mqsim
    }
}

/// A program that holds nanoseconds as floats writes `.0`. DiskSim's tools write more.
fn has_disksims_decimals(word: &str) -> bool {
    word.split_once('.')
        .is_some_and(|(_, decimals)| decimals.len() >= 3 && !word.contains(['e', 'E']))
}

fn stamps(lines: &[Fields], column: usize) -> Stamps {
    let stamps = lines.iter().filter_map(|fields| fields.words().nth(column)?.parse().ok());
    Stamps(stamps.filter(|stamp: &f64| stamp.is_finite()).collect())
}

fn table(
    format: Format,
    columns: Vec<Column>,
    lines: &[Fields],
    known: Known,
    records: &mut Records,
) -> Table {
    let time = columns.iter().enumerate().find_map(|(index, column)| match column {
        Column::Time(stated) => Some((stamps(lines, index), *stated)),
        _ => None,
    });
    let (stamps, stated) = time.expect("every table has a time");
    let time_unit = (known.time_unit.or(stated))
        .unwrap_or_else(|| stamps.choose_unit(format, &mut records.doubts));
    stamps.check_resolution(time_unit, &mut records.doubts);
    Table { columns, time_unit, allows_more: format == Format::Spc }
}

/// If a format was named or is likely, lets its parser say what is wrong with the first line.
fn unrecognised(head: &Head, wanted: Option<Format>) -> Result<(usize, Start), TraceError> {
    let (line, text) = &head[0];
    let likely = match Fields::new(text).peek() {
        Some("R" | "W" | "r" | "w") => Some(Format::Disksim),
        first => first.and_then(|word| word.parse::<f64>().ok()).map(|_| Format::Mqsim),
    };
    let Some(format) = wanted.or(likely).filter(|&format| format != Format::Csv) else {
        let problem = format!(
            "{} does not start a trace of any known format. For another table, put a header above \
             it that names the columns time_us, op, offset and length, in the table's order",
            shown(text)
        );
        return Err(TraceError::BadLine { line: *line, problem });
    };
    let has_commas = text.contains(',') && !matches!(format, Format::Blkparse | Format::Fio);
    let separator = if has_commas { Separator::Mark(',') } else { Separator::Blanks };
    Ok((0, Start { format, separator, header: None }))
}

//! One line of each format.

use std::collections::HashMap;
use std::mem;
use std::time::Duration;

use super::fields::{Fields, Parsed, shown, whole, wrong};
use super::{Format, Op, Record, Timing};

const MICROSECOND: u64 = 1000;
const SECOND: u64 = 1_000_000_000;
/// Keeps the table of names from growing with the trace.
const MAX_DEVICES: usize = 65_536;

#[derive(Default)]
pub(super) struct Parser {
    pub format: Option<Format>,
    /// The second request of a line that holds two.
    pub follow_up: Option<Record>,
    line: u64,
    /// The first timestamp of the present run, and when the previous run's last request came.
    first_time: Option<Duration>,
    run_start: Duration,
    latest: Duration,
    /// The pause before the next request of a closed loop.
    idle: Duration,
    fio_version: Option<u8>,
    devices: HashMap<String, u32>,
}

impl Parser {
    pub fn new(format: Option<Format>) -> Self {
        Self { format, ..Self::default() }
    }

    /// Returns the line's request, if it has one.
    pub fn parse(&mut self, line: u64, text: &str) -> Parsed<Option<Record>> {
        // Files that were joined, or saved under DOS, carry these marks in odd places.
        let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}' || c == '\x1a');
        if text.is_empty() || text.starts_with('#') {
            return Ok(None);
        }
        self.line = line;
        let format = match self.format {
            Some(format) => format,
            None => *self.format.insert(recognise(text)?),
        };
        let fields = Fields::new(text);
        let (parsed, shape) = match format {
            Format::Disksim => (
                self.disksim(fields),
                "a disksim line is R|W TAG SECTOR SECTORS SERVICE_US IDLE_US",
            ),
            Format::Mqsim => {
                (self.mqsim(fields), "an mqsim line is TIME_NS DEVICE SECTOR SECTORS 1|0")
            }
            Format::Fio => (self.fio(text), "a fio line is [TIME_US] FILE ACTION [OFFSET LENGTH]"),
            Format::Blkparse => (
                self.blkparse(fields),
                "a blkparse line is MAJOR,MINOR CPU SEQUENCE SECONDS PID ACTION FLAGS SECTOR + SECTORS",
            ),
        };
        parsed.map_err(|problem| format!("{problem} ({shape})"))
    }

    fn disksim(&mut self, mut fields: Fields) -> Parsed<Option<Record>> {
        let op = match fields.word("the operation")? {
            "R" | "r" => Op::Read,
            "W" | "w" => Op::Write,
            other => return Err(wrong(other, "the operation", "R or W")),
        };
        fields.word("the tag")?;
        let (offset, len) = (fields.sectors("the sector")?, fields.sectors("the length")?);
        let measured = Some(fields.time("the service time", MICROSECOND)?);
        let idle = mem::replace(&mut self.idle, fields.time("the idle time", MICROSECOND)?);
        fields.end()?;
        let record = self.record(Timing::AfterPrevious(idle), 0, op, offset, len)?;
        Ok(Some(Record { measured, ..record }))
    }

    fn mqsim(&mut self, mut fields: Fields) -> Parsed<Option<Record>> {
        let time = fields.time("the arrival time", 1)?;
        let device =
            fields.whole("the device")?.try_into().map_err(|_| "the device is too large")?;
        let (offset, len) = (fields.sectors("the sector")?, fields.sectors("the length")?);
        let op = match fields.word("the operation")? {
            "1" => Op::Read,
            "0" => Op::Write,
            other => return Err(wrong(other, "the operation", "1 (read) or 0 (write)")),
        };
        fields.end()?;
        let timing = self.at(time);
        self.record(timing, device, op, offset, len).map(Some)
    }

    fn fio(&mut self, text: &str) -> Parsed<Option<Record>> {
        // fio appends to an existing log, so a header may come again, and time starts over.
        if let Some(version) = fio_header(text) {
            self.fio_version = Some(version?);
            (self.first_time, self.run_start) = (None, self.latest);
            return Ok(None);
        }
        let version =
            self.fio_version.ok_or("the log must start with `fio version 2 iolog`, or 3")?;
        let mut fields = Fields::new(text);
        let time =
            if version == 3 { Some(fields.time("the timestamp", MICROSECOND)?) } else { None };
        // A file's name may hold spaces, so the other columns are taken from the end.
        let last = fields.last_word("the action")?;
        if matches!(last, "add" | "open" | "close") {
            return fields.word("the file").map(|_| None);
        }
        let len = whole(last, "the length")?;
        let offset = whole(fields.last_word("the offset")?, "the offset")?;
        let op = match fields.last_word("the action")? {
            "read" => Op::Read,
            "write" => Op::Write,
            "trim" => Op::Trim,
            "sync" | "datasync" | "sync_file_range" => Op::Flush,
            "wait" => {
                self.idle = self.idle.saturating_add(Duration::from_micros(offset));
                return Ok(None);
            }
            other => return Err(wrong(other, "the action", "read, write, trim, sync or wait")),
        };
        let device = self.device(fields.rest("the file")?)?;
        let timing = match time {
            Some(time) => self.at(time),
            None => Timing::AfterPrevious(mem::take(&mut self.idle)),
        };
        self.record(timing, device, op, offset, len).map(Some)
    }

    fn blkparse(&mut self, mut fields: Fields) -> Parsed<Option<Record>> {
        let name = fields.word("the device")?;
        if is_blkparse_summary(name) {
            return Ok(None);
        } else if !is_device_number(name) {
            return Err(wrong(name, "the device", "two numbers such as 8,0"));
        }
        fields.whole("the CPU")?;
        fields.whole("the sequence number")?;
        let time = fields.time("the time", SECOND)?;
        fields.word("the process id")?;
        if fields.word("the action")? != "Q" {
            return Ok(None);
        }
        let flags = fields.word("the flags")?;
        let (flush_first, op) = blkparse_flags(flags)?;
        let (offset, len) = blkparse_extent(fields)?;
        let op = op.filter(|_| len > 0);
        if op.is_none() && !flush_first {
            return Ok(None);
        }
        let (timing, device) = (self.at(time), self.device(name)?);
        let request = op.map(|op| self.record(timing, device, op, offset, len)).transpose()?;
        if !flush_first {
            return Ok(request);
        }
        self.follow_up = request;
        self.record(timing, device, Op::Flush, 0, 0).map(Some)
    }

    fn record(&self, timing: Timing, device: u32, op: Op, offset: u64, len: u64) -> Parsed<Record> {
        let (offset, len) = match op {
            Op::Flush => (0, 0),
            _ if len == 0 => return Err("the length is 0".into()),
            _ if offset.saturating_add(len) > i64::MAX as u64 => {
                return Err("the request ends beyond 8 EiB".into());
            }
            _ => (offset, len),
        };
        Ok(Record { line: self.line, timing, device, op, offset, len, measured: None })
    }

    fn at(&mut self, time: Duration) -> Timing {
        let in_run = time.saturating_sub(*self.first_time.get_or_insert(time));
        self.latest = self.run_start.saturating_add(in_run);
        Timing::At(self.latest)
    }

    fn device(&mut self, name: &str) -> Parsed<u32> {
        if let Some(&number) = self.devices.get(name) {
            return Ok(number);
        }
        let number = self.devices.len();
        if number == MAX_DEVICES {
            return Err(format!("the trace names more than {MAX_DEVICES} files or devices"));
        }
        self.devices.insert(name.into(), number as u32);
        Ok(number as u32)
    }
}

fn recognise(text: &str) -> Parsed<Format> {
    let first = Fields::new(text).peek().unwrap_or_default();
    match first {
        "R" | "W" | "r" | "w" => Ok(Format::Disksim),
        _ if fio_header(text).is_some() => Ok(Format::Fio),
        _ if is_device_number(first) || text.starts_with("Input file ") => Ok(Format::Blkparse),
        _ if first.parse::<f64>().is_ok() => Ok(Format::Mqsim),
        _ => Err(format!(
            "{} does not start a disksim, mqsim, fio or blkparse trace; \
             put # before a title, and separate columns by spaces",
            shown(text)
        )),
    }
}

fn fio_header(text: &str) -> Option<Parsed<u8>> {
    let version = text.strip_prefix("fio version ")?.strip_suffix(" iolog")?;
    Some(match version {
        "2" => Ok(2),
        "3" => Ok(3),
        other => Err(wrong(other, "the version", "2 or 3")),
    })
}

fn is_device_number(word: &str) -> bool {
    word.split_once(',')
        .is_some_and(|(major, minor)| major.parse::<u32>().and(minor.parse::<u32>()).is_ok())
}

fn is_blkparse_summary(first_word: &str) -> bool {
    const STARTS: [&str; 12] = [
        "CPU",
        "Total",
        "Read",
        "Write",
        "Discard",
        "PC",
        "IO",
        "Timer",
        "Throughput",
        "Events",
        "Skips",
        "Input",
    ];
    STARTS.iter().any(|start| first_word.starts_with(start))
}

/// Whether a flush comes first, and the operation. `F` means flush before the operation's letter,
/// and FUA after it.
fn blkparse_flags(flags: &str) -> Parsed<(bool, Option<Op>)> {
    let rest = flags.strip_prefix('F');
    let op = match rest.unwrap_or(flags).as_bytes() {
        [b'R', ..] => Some(Op::Read),
        [b'W', b'F', ..] => Some(Op::WriteStable),
        [b'W', ..] => Some(Op::Write),
        [b'D', ..] => Some(Op::Trim),
        [b'N' | b'F', ..] | [] => None,
        _ => return Err(wrong(flags, "the flags column", "letters such as R, WS or FWS")),
    };
    Ok((rest.is_some(), op))
}

/// The offset and length. A flush or a pass-through command has none, which gives length 0.
fn blkparse_extent(mut fields: Fields) -> Parsed<(u64, u64)> {
    let is_past_extent = |word: Option<&str>| word.is_some_and(|word| word.starts_with(['[', '(']));
    if fields.peek().is_none() || is_past_extent(fields.peek()) {
        return Ok((0, 0));
    }
    let sector = fields.word("the sector")?;
    whole(sector, "the sector")?;
    if is_past_extent(fields.peek()) {
        return Ok((0, 0));
    }
    let plus = fields.word("the +")?;
    if plus != "+" {
        return Err(wrong(plus, "the column after the sector", "+"));
    }
    let len = fields.sectors("the length")?;
    // A flush may carry any sector, -1 included.
    Ok((if len == 0 { 0 } else { Fields::new(sector).sectors("the sector")? }, len))
}

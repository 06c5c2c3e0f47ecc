//! The default output of blkparse.

use super::Parser;
use super::fields::{Fields, whole, wrong};
use crate::trace::block_event::{Event, Stage, StageFilter};
use crate::trace::records::Records;
use crate::trace::{Op, Parsed, TimeUnit};

pub(super) struct Blkparse {
    filter: StageFilter,
    time_unit: TimeUnit,
}

impl Blkparse {
    /// Finds out from the first `lines` which events the trace has.
    pub(crate) fn new<'a>(
        lines: impl Iterator<Item = Fields<'a>>,
        time_unit: Option<TimeUnit>,
    ) -> Self {
        let mut filter = StageFilter::default();
        let events = lines.filter(|&fields| is_event(fields));
        for stage in events.filter_map(|fields| Stage::of_letter(fields.words().nth(5)?)) {
            filter.see(stage);
        }
        Self { filter, time_unit: time_unit.unwrap_or(TimeUnit::Second) }
    }
}

impl Parser for Blkparse {
    fn parse(&mut self, mut fields: Fields, records: &mut Records) -> Parsed<()> {
        let (line, device) = (fields, fields.word("the device")?);
        if !is_device_number(device) {
            let problem = || wrong(device, "the device", "two numbers such as 8,0");
            return is_summary(line).then_some(()).ok_or_else(problem);
        }
        fields.whole("the CPU")?;
        fields.whole("the sequence number")?;
        let time = fields.time("the time", self.time_unit)?;
        fields.word("the process id")?;
        let stage = Stage::of_letter(fields.word("the action")?);
        if !stage.is_some_and(|stage| self.filter.admits(stage, records)) {
            return Ok(());
        }
        let (flushes_first, op) = decode_flags(fields.word("the flags")?)?;
        let (offset, len) = extent(fields)?;
        Event { time, flushes_first, op, offset, len }.add_to(records, device)
    }

    fn time_unit(&self) -> Option<TimeUnit> {
        Some(self.time_unit)
    }
}

/// Whether the line starts as an event does.
pub(super) fn is_event(fields: Fields) -> bool {
    let mut words = fields.words();
    words.next().is_some_and(is_device_number)
        && words.nth(4).is_some_and(|action| action.starts_with(char::is_alphabetic))
}

fn is_device_number(word: &str) -> bool {
    word.split_once(',')
        .is_some_and(|(major, minor)| major.parse::<u32>().and(minor.parse::<u32>()).is_ok())
}

/// Whether it is one of the lines that blkparse prints around the events.
pub(super) fn is_summary(fields: Fields) -> bool {
    const STARTS: &str = "CPU Total Read Write Discard PC IO Timer Throughput Events Skips Input \
                          Allocation Dispatch Completion";
    let first = fields.peek().unwrap_or_default();
    // `blkparse -s` heads each process's figures with `NAME (PID)` or `NAME (PID, ...)`.
    let is_process = |line: &str| {
        let pid = line.strip_suffix(')').and_then(|line| Some(line.rsplit_once(" (")?.1));
        pid.is_some_and(|pid| pid.trim_end_matches(", ...").parse::<u32>().is_ok())
    };
    STARTS.split(' ').any(|start| first.starts_with(start)) || fields.rest("").is_ok_and(is_process)
}

/// Whether a flush comes first, and the operation. `F` means flush before the operation's letter,
/// and FUA after it.
fn decode_flags(flags: &str) -> Parsed<(bool, Option<Op>)> {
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
fn extent(mut fields: Fields) -> Parsed<(u64, u64)> {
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

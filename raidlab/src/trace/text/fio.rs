//! fio's iolog.

use std::mem;
use std::time::Duration;

use super::Parser;
use super::fields::{Fields, whole, wrong};
use crate::trace::records::Records;
use crate::trace::{Op, Parsed, TimeUnit, Timing};

pub(super) struct Fio {
    version: Option<u8>,
    time_unit: TimeUnit,
    /// The pause before the next request, in version 2.
    idle: Duration,
}

impl Fio {
    pub(crate) fn new(time_unit: Option<TimeUnit>) -> Self {
        let time_unit = time_unit.unwrap_or(TimeUnit::Microsecond);
        Self { version: None, time_unit, idle: Duration::ZERO }
    }
}

/// The version that a header names, if the line is one.
pub(super) fn header(fields: Fields<'_>) -> Option<&str> {
    let mut words = fields.words();
    let is_header = words.next()? == "fio" && words.next()? == "version";
    words.next().filter(|_| is_header && words.eq(["iolog"]))
}

impl Parser for Fio {
    fn parse(&mut self, mut fields: Fields, records: &mut Records) -> Parsed<()> {
        // fio appends to an existing log, so a header may come again, and time starts over.
        if let Some(version) = header(fields) {
            let known = version.parse().ok().filter(|version| matches!(version, 2 | 3));
            self.version = Some(known.ok_or_else(|| wrong(version, "the version", "2 or 3"))?);
            records.start_recording();
            return Ok(());
        }
        let version = self.version.ok_or("the log must start with `fio version 2 iolog`, or 3")?;
        let time = (version == 3).then(|| fields.time("the timestamp", self.time_unit));
        let time = time.transpose()?;
        // A file's name may hold spaces, so the other columns are taken from the end.
        let last = fields.last_word("the action")?;
        if matches!(last, "add" | "open" | "close" | "unlink") {
            return fields.word("the file").map(drop);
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
                return Ok(());
            }
            other => return Err(wrong(other, "the action", "read, write, trim, sync or wait")),
        };
        let device = records.device(fields.rest("the file")?)?;
        let timing = match time {
            Some(time) => records.at(time),
            None => Timing::AfterPrevious(mem::take(&mut self.idle)),
        };
        records.push(timing, device, op, offset, len).map(drop)
    }

    fn time_unit(&self) -> Option<TimeUnit> {
        (self.version == Some(3)).then_some(self.time_unit)
    }
}

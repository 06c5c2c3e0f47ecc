//! DiskSim's validation traces.

use std::mem;
use std::time::Duration;

use super::Parser;
use super::fields::{Fields, wrong};
use crate::trace::records::Records;
use crate::trace::{Op, Parsed, TimeUnit, Timing};

#[derive(Default)]
pub(super) struct Disksim {
    /// The pause before the next request.
    idle: Duration,
}

impl Parser for Disksim {
    fn parse(&mut self, mut fields: Fields, records: &mut Records) -> Parsed<()> {
        let op = match fields.word("the operation")? {
            "R" | "r" => Op::Read,
            "W" | "w" => Op::Write,
            other => return Err(wrong(other, "the operation", "R or W")),
        };
        fields.word("the tag")?;
        let (offset, len) = (fields.sectors("the sector")?, fields.sectors("the length")?);
        let measured = Some(fields.time("the service time", TimeUnit::Microsecond)?);
        let idle = fields.time("the idle time", TimeUnit::Microsecond)?;
        fields.end()?;
        let timing = Timing::AfterPrevious(mem::replace(&mut self.idle, idle));
        records.push(timing, 0, op, offset, len)?.measured = measured;
        Ok(())
    }

    fn time_unit(&self) -> Option<TimeUnit> {
        None
    }
}

//! Formats with one request on each line, in fixed columns.

use std::time::Duration;

use super::Parser;
use super::columns::{self, Column};
use super::fields::{Fields, wrong};
use crate::trace::records::Records;
use crate::trace::{DoubtKind, Op, Parsed, TimeUnit};

pub(super) struct Table {
    pub columns: Vec<Column>,
    pub time_unit: TimeUnit,
    /// SPC allows columns of any kind after its own.
    pub allows_more: bool,
}

#[derive(Default)]
struct Row {
    time: Duration,
    device: u32,
    op: Option<Op>,
    offset: u64,
    len: u64,
    measured: Option<Duration>,
}

impl Table {
    #[inline]
    fn row(&self, mut fields: Fields, records: &mut Records) -> Parsed<Row> {
        let mut row = Row::default();
        for column in &self.columns {
            match column {
                Column::Time(_) => row.time = fields.time("the arrival time", self.time_unit)?,
                Column::Device => {
                    let name = fields.word("the device")?;
                    row.device = name.parse().or_else(|_| records.device(name))?;
                }
                Column::Op(code) => {
                    let word = fields.word("the operation")?;
                    let op = code.decode(word);
                    row.op = op.ok_or_else(|| wrong(word, "the operation", code.expected()))?;
                }
                Column::Offset => row.offset = fields.whole("the offset")?,
                Column::Sector => row.offset = fields.sectors("the sector")?,
                Column::Length => row.len = fields.whole("the length")?,
                Column::Sectors => row.len = fields.sectors("the length")?,
                Column::Response => {
                    row.measured = Some(fields.time("the response time", self.time_unit)?);
                }
                Column::Ignored => fields.skip(),
            }
        }
        if self.allows_more { Ok(row) } else { fields.end().map(|()| row) }
    }

    /// Files that were joined have their header again.
    fn is_header(&self, fields: Fields) -> bool {
        let words: Vec<_> = fields.words().collect();
        columns::of_header(&words).is_some_and(|(_, columns)| columns == self.columns)
    }
}

impl Parser for Table {
    fn parse(&mut self, fields: Fields, records: &mut Records) -> Parsed<()> {
        let row = match self.row(fields, records) {
            Err(_) if self.is_header(fields) => return Ok(()),
            row => row?,
        };
        match row.op.filter(|&op| op == Op::Flush || row.len > 0) {
            Some(op) => {
                let timing = records.at(row.time);
                records.push(timing, row.device, op, row.offset, row.len)?.measured = row.measured;
            }
            None => records.doubt(DoubtKind::Skipped, || {
                "the request reads and writes nothing, and is left out".into()
            }),
        }
        Ok(())
    }

    fn time_unit(&self) -> Option<TimeUnit> {
        Some(self.time_unit)
    }
}

//! What the columns of a table mean: by its format, or by the names in its header.

use crate::trace::{Format, Op, TimeUnit};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Column {
    /// With its unit, if the header states one.
    Time(Option<TimeUnit>),
    Device,
    Op(OpCode),
    Offset,
    Sector,
    Length,
    Sectors,
    /// MSR's response time.
    Response,
    Ignored,
}

/// How operations are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum OpCode {
    /// A word, or its first letter.
    Word,
    /// 1 for a read, and 0 for a write.
    ReadFlag,
    /// DiskSim's flags in hex, of which the lowest is set for a read.
    Flags,
    /// A SCSI opcode in hex.
    Scsi,
}

impl OpCode {
    /// `Some(None)` for a command that moves no data to or from the medium.
    #[inline]
    pub(crate) fn decode(self, word: &str) -> Option<Option<Op>> {
        let hex = || u32::from_str_radix(word.strip_prefix("0x").unwrap_or(word), 16).ok();
        let op = match self {
            Self::ReadFlag | Self::Flags if word == "1" => Op::Read,
            Self::ReadFlag | Self::Flags if word == "0" => Op::Write,
            Self::ReadFlag => return None,
            Self::Flags if hex()? & 1 == 1 => Op::Read,
            Self::Flags => Op::Write,
            Self::Scsi => match hex() {
                Some(0x08 | 0x28 | 0xa8 | 0x88) => Op::Read,
                Some(0x0a | 0x2a | 0xaa | 0x8a) => Op::Write,
                Some(0x2e | 0xae | 0x8e) => Op::WriteStable,
                Some(0x35 | 0x91) => Op::Flush,
                Some(0x42) => Op::Trim,
                Some(0..=0xff) => return Some(None),
                _ => return Self::Word.decode(word),
            },
            Self::Word => {
                const WORDS: [(Op, &[&str]); 5] = [
                    (Op::Read, &["r", "read"]),
                    (Op::Write, &["w", "write"]),
                    (Op::WriteStable, &["fua"]),
                    (Op::Flush, &["f", "flush", "sync"]),
                    (Op::Trim, &["d", "discard", "trim", "unmap"]),
                ];
                let is_word = |name: &&str| name.eq_ignore_ascii_case(word);
                WORDS.into_iter().find(|(_, names)| names.iter().any(is_word))?.0
            }
        };
        Some(Some(op))
    }

    pub(crate) fn expected(self) -> &'static str {
        match self {
            Self::Word => "read, write, fua, flush or discard, or R, W, F or D",
            Self::ReadFlag => "1 (read) or 0 (write)",
            Self::Flags => "flags in hex, such as 1 (read) or 0 (write)",
            Self::Scsi => "a SCSI opcode in hex, such as 28 (read) or 2a (write)",
        }
    }
}

/// The columns of a format that needs no header.
pub(super) fn of_format(format: Format) -> Option<Vec<Column>> {
    use Column::*;
    let (time, word) = (Time(None), Op(OpCode::Word));
    Some(match format {
        Format::Mqsim => vec![time, Device, Sector, Sectors, Op(OpCode::ReadFlag)],
        Format::DisksimAscii => vec![time, Device, Sector, Sectors, Op(OpCode::Flags)],
        Format::Msr => vec![time, Ignored, Device, word, Offset, Length, Response],
        Format::Alibaba => vec![Device, word, Offset, Length, time],
        Format::Spc => vec![Device, Sector, Length, word, time],
        Format::Cloudphysics => vec![Ignored, time, Op(OpCode::Scsi), Length, Sector],
        _ => return None,
    })
}

/// The format and columns that a header names. `None` unless it names one time, operation, place
/// and length.
pub(super) fn of_header(words: &[&str]) -> Option<(Format, Vec<Column>)> {
    let letters = |word: &&str| word.replace(|c: char| !c.is_alphanumeric(), "").to_lowercase();
    let names: Vec<_> = words.iter().map(letters).collect();
    let has = |name: &str| names.iter().any(|found| found == name);
    let format = match () {
        _ if has("hostname") || has("host") && has("disk") => Format::Msr,
        _ if has("lbn") && has("op") => Format::Cloudphysics,
        _ if has("asu") => Format::Spc,
        _ if has("deviceid") && has("opcode") => Format::Alibaba,
        _ => Format::Csv,
    };
    let columns: Vec<_> = names.iter().map(|name| named(name, format)).collect();
    let needed: [fn(&&Column) -> bool; 4] = [
        |column| matches!(column, Column::Time(_)),
        |column| matches!(column, Column::Op(_)),
        |column| matches!(column, Column::Offset | Column::Sector),
        |column| matches!(column, Column::Length | Column::Sectors),
    ];
    needed
        .iter()
        .all(|is_it| columns.iter().filter(is_it).count() == 1)
        .then_some((format, columns))
}

fn named(name: &str, format: Format) -> Column {
    let mut after_time = ["timestamp", "time"].iter().filter_map(|time| name.strip_prefix(time));
    match name {
        "time" | "timestamp" | "ts" => Column::Time(None),
        "op" if format == Format::Cloudphysics => Column::Op(OpCode::Scsi),
        "op" | "opcode" | "operation" | "type" | "iotype" | "rw" => Column::Op(OpCode::Word),
        "offset" | "offsetbytes" => Column::Offset,
        "lba" | "lbn" | "sector" | "firstsector" => Column::Sector,
        "size" | "length" | "len" | "bytes" | "sizebytes" | "lengthbytes" => Column::Length,
        "sectors" => Column::Sectors,
        "device" | "deviceid" | "disk" | "disknumber" | "asu" | "unit" | "lun" => Column::Device,
        "responsetime" if format == Format::Msr => Column::Response,
        _ => after_time
            .find_map(|unit| unit.parse().ok())
            .map_or(Column::Ignored, |unit| Column::Time(Some(unit))),
    }
}

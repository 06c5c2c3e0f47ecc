//! The ways in which traces are written.

use std::fmt;
use std::str::FromStr;

/// How a trace is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Format {
    /// DiskSim's validation traces: a closed loop, with measured service times.
    Disksim,
    /// MQSim's ASCII traces.
    Mqsim,
    /// fio's iolog, version 2 or 3.
    Fio,
    /// The default output of blkparse, under any filter.
    Blkparse,
    /// The binary files of blktrace.
    Blktrace,
    /// DiskSim's ASCII input: MQSim's columns, with times in milliseconds.
    DisksimAscii,
    /// The CSV of Microsoft Research Cambridge.
    Msr,
    /// The CSV of Alibaba's block traces.
    Alibaba,
    /// The CSV of the Storage Performance Council, as at UMass.
    Spc,
    /// The CSV of CloudPhysics.
    Cloudphysics,
    /// Any table whose header names its columns.
    Csv,
}

impl Format {
    /// Every format.
    pub const ALL: &[Self] = &[
        Self::Blkparse,
        Self::Blktrace,
        Self::Fio,
        Self::Msr,
        Self::Alibaba,
        Self::Spc,
        Self::Cloudphysics,
        Self::Csv,
        Self::Mqsim,
        Self::DisksimAscii,
        Self::Disksim,
    ];

    fn name(self) -> &'static str {
        match self {
            Self::Disksim => "disksim",
            Self::Mqsim => "mqsim",
            Self::Fio => "fio",
            Self::Blkparse => "blkparse",
            Self::Blktrace => "blktrace",
            Self::DisksimAscii => "disksim-ascii",
            Self::Msr => "msr",
            Self::Alibaba => "alibaba",
            Self::Spc => "spc",
            Self::Cloudphysics => "cloudphysics",
            Self::Csv => "csv",
        }
    }

    /// What one of its lines looks like.
    pub(super) fn shape(self) -> &'static str {
        match self {
            Self::Disksim => "R|W TAG SECTOR SECTORS SERVICE_US IDLE_US",
            Self::Mqsim => "TIME_NS DEVICE SECTOR SECTORS 1|0",
            Self::Fio => "[TIME_US] FILE ACTION [OFFSET LENGTH]",
            Self::Blkparse | Self::Blktrace => {
                "MAJOR,MINOR CPU SEQUENCE SECONDS PID ACTION FLAGS SECTOR + SECTORS"
            }
            Self::DisksimAscii => "TIME_MS DEVICE SECTOR SECTORS FLAGS",
            Self::Msr => "TIME_100NS,HOST,DISK,Read|Write,OFFSET,LENGTH,RESPONSE_100NS",
            Self::Alibaba => "DEVICE,R|W,OFFSET,LENGTH,TIME_US",
            Self::Spc => "UNIT,SECTOR,LENGTH,r|w,SECONDS",
            Self::Cloudphysics => "VERSION,TIME,OPCODE,LENGTH,SECTOR",
            Self::Csv => "as its header says, such as time_us,op,offset,length",
        }
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl FromStr for Format {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::ALL.iter().copied().find(|format| format.name().eq_ignore_ascii_case(text)).ok_or(
            "use blkparse, blktrace, fio, msr, alibaba, spc, cloudphysics, csv, mqsim, \
             disksim-ascii or disksim",
        )
    }
}

//! The options by which `advise` and `sim replay` read a trace.

use std::path::Path;

use anyhow::Context;
use raidlab::trace::{Doubt, Format, Known, Reader, TimeUnit};

use crate::cli::output;

#[derive(Debug, clap::Args)]
pub(crate) struct TraceOptions {
    /// blkparse, blktrace, fio, msr, alibaba, spc, cloudphysics, csv, mqsim, disksim-ascii or
    /// disksim [default: told from the first lines]
    #[arg(long, requires = "trace")]
    format: Option<Format>,
    /// The unit of the trace's arrival times: s, ms, us, 100ns or ns [default: told from the
    /// format and the first lines]
    #[arg(long, value_name = "UNIT", requires = "trace")]
    time_unit: Option<TimeUnit>,
}

impl TraceOptions {
    /// Lets `consume` read the trace, and warns of every doubt about it, even if that fails.
    pub(crate) fn read<T, E: Into<anyhow::Error>>(
        &self,
        path: &Path,
        consume: impl FnOnce(&mut Reader) -> Result<T, E>,
    ) -> anyhow::Result<(T, Reader)> {
        let name = || output::printable(&path.to_string_lossy());
        let mut known = Known::default();
        (known.format, known.time_unit) = (self.format, self.time_unit);
        let mut reader = Reader::open_with(path, known).with_context(name)?;
        let result = consume(&mut reader);
        reader.doubts().iter().for_each(warn);
        Ok((result.map_err(Into::into).with_context(name)?, reader))
    }
}

pub(crate) fn warn(doubt: &Doubt) {
    output::note(format_args!("warning: {doubt}"));
}

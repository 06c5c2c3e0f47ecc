//! `raidd record`.

use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use raidlab::trace::Op;
use serde::Serialize;

use super::output;
use super::target::Served;
use crate::control::Client;
use crate::control::protocol::Command;
use crate::monitor::{Recording, Taped};
use crate::service::{runtime, signals};

const HEADER: &str = "time_us,op,offset,length";
const COLLECT_INTERVAL: Duration = Duration::from_millis(100);

/// Save the requests that a running array gets, as a trace
///
/// The trace has each request's time, kind, place and size, and none of its data. `advise --trace`
/// and `sim replay` read it.
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:
  raidd record --control raidd.sock --seconds 60 load.csv
  raidd advise --rig sata-7200 --disks 6 --trace load.csv")]
pub(crate) struct Args {
    #[command(flatten)]
    daemon: Served,
    /// Stop after this long [default: at Ctrl-C]
    #[arg(long, value_name = "N", value_parser = seconds)]
    seconds: Option<Duration>,
    /// Replace an earlier recording at FILE
    #[arg(long)]
    force: bool,
    /// Print the summary as JSON
    #[arg(long)]
    json: bool,
    /// Where to save it, or `-` for standard output
    file: PathBuf,
}

#[derive(Default, Serialize)]
pub(super) struct Summary {
    pub requests: u64,
    seconds: f64,
    /// How often requests were lost, because they came faster than they were collected.
    gaps: u64,
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let is_piped = args.file == Path::new("-");
    ensure!(!(is_piped && args.json), "the trace takes standard output; name a file for --json");
    let recorder = Recorder::start(args.daemon.client())?;
    let trace: Box<dyn Write> =
        if is_piped { Box::new(io::stdout()) } else { Box::new(create(&args.file, args.force)?) };
    let summary = runtime::block_on(async {
        let stop = signals::stop_requests()?;
        output::note("recording; Ctrl-C stops it");
        let limit = args.seconds.unwrap_or(Duration::MAX);
        recorder.run(BufWriter::new(trace), limit, |_| stop.is_cancelled())
    })?;
    let text = match summary.requests {
        0 => format!("No request came in {:.1} s. Record while clients are busy.", summary.seconds),
        count => format!("Recorded {count} requests in {:.1} s.", summary.seconds),
    };
    if is_piped {
        output::note(text);
    } else {
        output::report(args.json, &summary, || text)?;
    }
    Ok(ExitCode::SUCCESS)
}

pub(super) fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().and_then(|number| Duration::try_from_secs_f64(number).ok());
    seconds.filter(|time| !time.is_zero()).ok_or("use a number of seconds above 0, such as 30")
}

/// A slip of the hand must not put a trace over a member, even with `--force`.
fn create(path: &Path, force: bool) -> anyhow::Result<File> {
    if fs::metadata(path).is_ok_and(|it| !it.is_file() || it.len() > 0) {
        let mut start = [0; HEADER.len()];
        let is_recording = path.is_file()
            && File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok()
            && start == HEADER.as_bytes();
        ensure!(is_recording, "{path:?} exists and is not a recording; choose another file");
        ensure!(force, "{path:?} exists; choose another file, or add --force");
    }
    File::create(path).with_context(|| format!("cannot write the trace to {path:?}"))
}

/// A recording that the daemon has begun.
pub(super) struct Recorder<'a> {
    client: Client<'a>,
    began: Instant,
    next: u64,
}

impl<'a> Recorder<'a> {
    pub(crate) fn start(client: Client<'a>) -> anyhow::Result<Self> {
        let Recording { next, .. } = client.call(Command::Record { from: None })?;
        Ok(Self { client, began: Instant::now(), next })
    }

    /// Writes the trace until `limit` has passed, or until it `is_enough`.
    pub(crate) fn run(
        mut self,
        mut trace: impl Write,
        limit: Duration,
        is_enough: impl Fn(&Summary) -> bool,
    ) -> anyhow::Result<Summary> {
        const UNWRITABLE: &str = "cannot write the trace";
        let (mut summary, mut first_micros) = (Summary::default(), None);
        writeln!(trace, "{HEADER}").context(UNWRITABLE)?;
        loop {
            std::thread::sleep(COLLECT_INTERVAL.min(limit.saturating_sub(self.began.elapsed())));
            let is_last = self.began.elapsed() >= limit || is_enough(&summary);
            summary.seconds = self.began.elapsed().as_secs_f64();
            let recording = self.client.call(Command::Record { from: Some(self.next) });
            let Recording { requests, next, has_gap } = recording.with_context(|| {
                format!("the recording ends after {} requests", summary.requests)
            })?;
            for &Taped(micros, op, offset, len) in &requests {
                let micros = micros - *first_micros.get_or_insert(micros);
                writeln!(trace, "{micros},{},{offset},{len}", name(op)).context(UNWRITABLE)?;
            }
            trace.flush().context(UNWRITABLE)?;
            self.next = next;
            summary.requests += requests.len() as u64;
            summary.gaps += u64::from(has_gap);
            if has_gap && summary.gaps == 1 {
                output::note(
                    "warning: requests came faster than they were saved; some are left out",
                );
            }
            if is_last {
                return Ok(summary);
            }
        }
    }
}

fn name(op: Op) -> &'static str {
    match op {
        Op::Read => "read",
        Op::Write => "write",
        Op::WriteStable => "fua",
        Op::Trim => "discard",
        Op::Flush => "flush",
    }
}

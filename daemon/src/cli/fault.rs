//! `raidd fault`.

use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, ensure};
use emudisk::faults::Fault;

use super::status::Report;
use super::target::Served;
use super::{manage, parse};
use crate::control::protocol::{Command, Injection};

const DEFAULT_FACTOR: f64 = 3.0;
const DEFAULT_LENGTH_BYTES: u64 = 4096;

/// Inject a fault into the emulated disks of a served array
///
/// The array must be served with --emulate. Faults add up, and last until `clear`.
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES, alias = "inject")]
pub struct Args {
    /// What goes wrong
    kind: Kind,
    /// The disks, by any path that leads to them
    #[arg(value_name = "MEMBER", required_unless_present = "all")]
    members: Vec<String>,
    /// Every disk of the array
    #[arg(long, conflicts_with = "members")]
    all: bool,
    /// For slow: how many times as long seeks, rotation and overheads take [default: 3]
    #[arg(long, value_name = "N", value_parser = factor, conflicts_with = "delay")]
    factor: Option<f64>,
    /// For slow: hold each command up for this long instead
    #[arg(long, value_name = "TIME", value_parser = parse::duration)]
    delay: Option<Duration>,
    /// For slow: the most that is added to the delay, at random
    #[arg(long, value_name = "TIME", value_parser = parse::duration, requires = "delay")]
    jitter: Option<Duration>,
    /// For unreadable and corrupt: where the damage begins, from the start of the member
    #[arg(long, value_name = "SIZE", value_parser = parse::size_or_zero)]
    offset: Option<u64>,
    /// For unreadable and corrupt: how much is damaged [default: 4K]
    #[arg(long, value_name = "SIZE", value_parser = parse::size)]
    length: Option<u64>,
    #[command(flatten)]
    daemon: Served,
    /// Print the resulting status as JSON
    #[arg(long)]
    json: bool,
}

const EXAMPLES: &str = "Examples:
  raidd fault slow b.img --factor 3 --control raidd.sock
  raidd fault corrupt b.img --offset 100M --length 1M --control raidd.sock
  raidd fault clear --all --control raidd.sock";

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Kind {
    /// The disk is gone
    Dead,
    /// Every command fails, as behind a loose cable
    Failing,
    /// Every command takes longer
    Slow,
    /// Commands get no answer, and are carried out late when the fault is cleared
    Hung,
    /// Reads of a range fail, until it is written again
    Unreadable,
    /// A range reads wrongly with no error, until it is written again
    Corrupt,
    /// Writes fail
    FailWrites,
    /// The next flush fails, and drops the volatile cache
    FailFlush,
    /// Writes to holes find the file system full
    NoSpace,
    /// A random part of the volatile cache is lost, and then the disk is gone
    PowerCut,
    /// End every fault
    Clear,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let command =
        Command::Inject { members: manage::absolute(&args.members)?, fault: args.fault()? };
    let client = args.daemon.client();
    Report::of_served(client.call(command)?, client).print(args.json)?;
    Ok(ExitCode::SUCCESS)
}

impl Args {
    fn fault(&self) -> anyhow::Result<Injection> {
        ensure!(
            matches!(self.kind, Kind::Slow) || (self.delay.is_none() && self.factor.is_none()),
            "--factor and --delay are only for `slow`"
        );
        ensure!(
            matches!(self.kind, Kind::Unreadable | Kind::Corrupt)
                || self.offset.or(self.length).is_none(),
            "--offset and --length are only for `unreadable` and `corrupt`"
        );
        let offset = self.offset.context("say where the damage begins, with --offset");
        let len = self.length.unwrap_or(DEFAULT_LENGTH_BYTES);
        Ok(Injection::Fault(match self.kind {
            Kind::Dead => Fault::Dead,
            Kind::Failing => Fault::Failing,
            Kind::Slow => match self.delay {
                Some(delay) => Fault::Slow { delay, jitter: self.jitter.unwrap_or_default() },
                None => return Ok(Injection::Slowdown(self.factor.unwrap_or(DEFAULT_FACTOR))),
            },
            Kind::Hung => Fault::Hung,
            Kind::Unreadable => Fault::Unreadable { offset: offset?, len },
            Kind::Corrupt => Fault::Corrupt { offset: offset?, len },
            Kind::FailWrites => Fault::FailWrites,
            Kind::FailFlush => Fault::FailFlush,
            Kind::NoSpace => Fault::NoSpace,
            Kind::PowerCut => Fault::PowerCut,
            Kind::Clear => Fault::Clear,
        }))
    }
}

fn factor(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|factor: &f64| factor.is_finite()).ok_or("write a number, such as 3")
}

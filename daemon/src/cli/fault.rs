//! `raidd fault`.

use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use emudisk::faults::{Aim, Fault, Operation};

use super::status::Report;
use super::target::Served;
use super::{manage, parse};
use crate::control::protocol::{AimedFault, Command, Injection};

const DEFAULT_FACTOR: f64 = 3.0;
const DEFAULT_LENGTH_BYTES: u64 = 4096;

/// Inject a fault into the emulated disks of a served array
///
/// The array must be served with --emulate. Faults add up, and last until `clear` unless they are
/// aimed otherwise.
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES, alias = "inject")]
pub(crate) struct Args {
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
    /// For misdirected-write: where it lands [default: up to 1M further on, at random]
    #[arg(long, value_name = "SIZE", value_parser = parse::size_or_zero)]
    to: Option<u64>,
    /// On a plain disk: fail the client's request with EIO, and go on
    #[arg(long)]
    pass_through: bool,
    #[command(flatten)]
    daemon: Served,
    /// Print the resulting status as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    aiming: Aiming,
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Aiming")]
struct Aiming {
    /// Start with the Nth read, write or flush from now on, such as write:5
    #[arg(long, value_name = "KIND:N", value_parser = start)]
    at: Option<(Operation, u64)>,
    /// Wait for this range, and strike only there; from the start of the member
    #[arg(long, value_name = "SIZE", value_parser = parse::size_or_zero)]
    offset: Option<u64>,
    /// The length of the range [default: 4K]
    #[arg(long, value_name = "SIZE", value_parser = parse::size, requires = "offset")]
    length: Option<u64>,
    /// End after striking this many commands
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// End this long after the start
    #[arg(long = "for", value_name = "TIME", value_parser = parse::duration)]
    time: Option<Duration>,
    /// Strike a command only with this probability, by the --seed of `serve`
    #[arg(long, value_name = "P", value_parser = chance)]
    chance: Option<f64>,
}

const EXAMPLES: &str = "Examples:
  raidd fault slow b.img --factor 3 --control raidd.sock
  raidd fault corrupt b.img --offset 100M --length 1M --control raidd.sock
  raidd fault write-error disk.img --at write:5 --pass-through --control raidd.sock
  raidd fault power-cut --all --at flush:3 --for 2s --control raidd.sock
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
    /// One read fails
    ReadError,
    /// One write fails
    WriteError,
    /// One write succeeds, and changes nothing
    LostWrite,
    /// One write succeeds, and lands in the wrong place
    MisdirectedWrite,
    /// Writes fail
    FailWrites,
    /// The next flush fails, and drops the volatile cache
    FailFlush,
    /// Flushes and FUA succeed, and leave the data in the volatile cache
    IgnoreFlushes,
    /// Writes to holes find the file system full
    NoSpace,
    /// A random part of the volatile cache is lost, and then the disk is gone
    PowerCut,
    /// The power comes back after a power-cut
    PowerOn,
    /// End every fault
    Clear,
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let command = args.command()?;
    let client = args.daemon.client();
    Report::of_served(client.call(command)?, client).print(args.json)?;
    Ok(ExitCode::SUCCESS)
}

impl Args {
    fn command(&self) -> anyhow::Result<Command> {
        let members = manage::absolute(&self.members)?;
        let (injection, aim, passes_through) = (self.fault()?, self.aim()?, self.pass_through);
        let is_aimed = aim != Aim::default() || passes_through;
        let fault = match injection {
            Injection::Fault(Fault::Clear | Fault::PowerOn) if is_aimed => {
                bail!(
                    "`clear` and `power-on` act at once; to end a fault later, give it --for or --count"
                )
            }
            Injection::Fault(fault) if is_aimed || fault == Fault::PowerOn => fault,
            _ if is_aimed => {
                bail!("--factor slows the whole drive until `clear`; to aim `slow`, use --delay")
            }
            _ => return Ok(Command::Inject { members, fault: injection }),
        };
        use Fault::{FailFlush, FailReads, FailWrites, Failing, Unreadable};
        ensure!(
            !passes_through
                || matches!(
                    fault,
                    Failing | FailReads | FailWrites | FailFlush | Unreadable { .. }
                ),
            "--pass-through is only for the faults that give an I/O error; the others need nothing"
        );
        Ok(Command::Aim { members, fault: AimedFault { fault, aim, passes_through } })
    }

    fn aim(&self) -> anyhow::Result<Aim> {
        use Kind::*;
        let Aiming { at, offset, length, count, time, chance } = self.aiming;
        ensure!(
            chance.is_none() || !matches!(self.kind, Dead | PowerCut),
            "a disk that is gone is gone for every command; for --chance, use `failing`"
        );
        // Damage has its range in the fault.
        let offset = offset.filter(|_| !matches!(self.kind, Unreadable | Corrupt));
        let mut aim = Aim::default();
        aim.range = offset.map(|offset| offset..offset + length.unwrap_or(DEFAULT_LENGTH_BYTES));
        (aim.start, aim.commands, aim.time, aim.chance) = (at, count, time, chance);
        let strikes_once = match self.kind {
            ReadError | WriteError | LostWrite | MisdirectedWrite => true,
            FailFlush => aim != Aim::default() || self.pass_through,
            _ => false,
        };
        if strikes_once && time.is_none() && chance.is_none() {
            aim.commands.get_or_insert(1);
        }
        Ok(aim)
    }

    fn fault(&self) -> anyhow::Result<Injection> {
        ensure!(
            matches!(self.kind, Kind::Slow) || (self.delay.is_none() && self.factor.is_none()),
            "--factor and --delay are only for `slow`"
        );
        ensure!(
            matches!(self.kind, Kind::MisdirectedWrite) || self.to.is_none(),
            "--to is only for `misdirected-write`"
        );
        let offset = self.aiming.offset.context("say where the damage begins, with --offset");
        let len = self.aiming.length.unwrap_or(DEFAULT_LENGTH_BYTES);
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
            Kind::ReadError => Fault::FailReads,
            Kind::WriteError | Kind::FailWrites => Fault::FailWrites,
            Kind::LostWrite => Fault::LoseWrites,
            Kind::MisdirectedWrite => Fault::MisdirectWrites { to: self.to },
            Kind::FailFlush => Fault::FailFlush,
            Kind::IgnoreFlushes => Fault::IgnoreFlushes,
            Kind::NoSpace => Fault::NoSpace,
            Kind::PowerCut => Fault::PowerCut,
            Kind::PowerOn => Fault::PowerOn,
            Kind::Clear => Fault::Clear,
        }))
    }
}

fn start(text: &str) -> Result<(Operation, u64), &'static str> {
    const HINT: &str = "write read:N, write:N or flush:N, where the next one is 1";
    let (operation, nth) = text.split_once(':').unwrap_or((text, "1"));
    let operation = match operation {
        "read" => Operation::Read,
        "write" => Operation::Write,
        "flush" => Operation::Flush,
        _ => return Err(HINT),
    };
    Ok((operation, nth.parse().ok().filter(|&nth| nth > 0).ok_or(HINT)?))
}

fn chance(text: &str) -> Result<f64, &'static str> {
    let chance = text.parse().ok().filter(|chance| (0.0..=1.0).contains(chance));
    chance.ok_or("write a number from 0 to 1, such as 0.01")
}

fn factor(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|factor: &f64| factor.is_finite()).ok_or("write a number, such as 3")
}

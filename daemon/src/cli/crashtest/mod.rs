//! `raidd crashtest`.

mod report;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::ArgGroup;
use raidcore::SECTOR_BYTES;

use super::{output, parse};
use crate::crashtest::{Effort, FileSystem, FileSystemKind, MAX_VOLUME_BYTES, StateName, Test};
use crate::service::{runtime, signals};

pub(crate) const COULD_NOT_TEST: u8 = 2;

/// Check a program after every power cut that could have hit it
///
/// Runs the setup and then the workload once, on a volume in memory, and records every write, flush
/// and FUA. Then it serves each state that a power cut could leave to the check, the simplest first.
/// A state that fails is shrunk and explained.
///
/// The commands run in /bin/sh. They find the volume at $uri (NBD), at $file (where FUSE is
/// there) and with --fs mounted at $dir. The check finds the last `raidd mark` in $mark.
///
/// Exits with 0 if every state passed, 1 if one failed, and 2 if it could not test.
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
#[command(group(ArgGroup::new("source").args(["workload", "log", "state"]).multiple(true).required(true)))]
pub(crate) struct Args {
    /// The size of the volume; only what is written takes memory
    #[arg(long, value_parser = sectors, required_unless_present_any = ["log", "state"])]
    size: Option<u64>,
    /// Make this file system, and mount it for each command; needs root, FUSE and loop devices
    #[arg(long, value_name = "TYPE")]
    fs: Option<FileSystemKind>,
    /// For --fs: options for mount, such as barrier=0
    #[arg(long, value_name = "OPTIONS", requires = "fs")]
    mount_options: Option<String>,
    /// For --fs: after each check, have e2fsck or xfs_repair judge the state too
    #[arg(long, requires = "fs")]
    fsck: bool,
    /// Prepares the volume; what it writes is never lost
    #[arg(long, value_name = "COMMAND")]
    setup: Option<String>,
    /// The program that loses power
    #[arg(long, value_name = "COMMAND")]
    workload: Option<String>,
    /// Recovers, and exits with 0 if all is well; what it writes is thrown away
    #[arg(long, value_name = "COMMAND", required_unless_present = "state")]
    check: Option<String>,
    /// The most states to try [default: each single loss, up to 10000, and 1000 more]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    states: Option<u64>,
    /// Stop once this many states have failed
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = clap::value_parser!(u64).range(1..))]
    max_failures: u64,
    /// Decides which states are tried, if not all are
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// A check that takes longer has hung
    #[arg(long, value_name = "TIME", value_parser = parse::duration, default_value = "30s")]
    timeout: Duration,
    /// A dm-log-writes log: written if there is a workload, and otherwise tested in its place
    #[arg(long, value_name = "FILE")]
    log: Option<PathBuf>,
    /// For a log that is read: never lose what it has before this mark
    #[arg(long, value_name = "TEXT", requires = "log", conflicts_with = "workload")]
    start_mark: Option<String>,
    /// Serve only this state of an earlier failure: to the check, or with none until Ctrl-C
    #[arg(long, value_name = "NAME")]
    state: Option<StateName>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

const EXAMPLES: &str = r#"Examples:
  raidd crashtest --size 16M --workload './store "$file"' --check './verify "$file" "$mark"'
  sudo raidd crashtest --size 64M --fs ext4 \
      --workload 'echo new >"$dir/a" && raidd mark saved' \
      --check '[ -z "$mark" ] || grep new "$dir/a"'
  raidd crashtest --size 1G --log qemu.log --check 'e2fsck -fp "$file"'"#;

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let Args { mount_options, fsck: runs_fsck, json, .. } = args;
    runtime::block_on(async {
        let test = Test {
            sectors: args.size,
            file_system: args.fs.map(|kind| FileSystem { kind, mount_options, runs_fsck }),
            setup: args.setup,
            workload: args.workload,
            log: args.log,
            start_mark: args.start_mark,
            time_limit: args.timeout,
            stop: signals::stop_requests()?,
        };
        let report = match (&args.state, &args.check) {
            (Some(name), Some(check)) => test.check_again(name, check).await?,
            (Some(name), None) => {
                test.serve_again(name, |addresses| report::announce(addresses, json)).await?;
                return Ok(ExitCode::SUCCESS);
            }
            (None, Some(check)) => {
                let effort =
                    Effort { states: args.states, failures: args.max_failures, seed: args.seed };
                test.search(check, effort, report::meter()).await?
            }
            (None, None) => unreachable!("one of the two is required"),
        };
        let is_search = args.state.is_none();
        output::report(json, &report, || report::text(&report, args.timeout, is_search))?;
        if let Some(error) = &report.error {
            output::note(format_args!("error: {}", output::printable(error)));
        }
        Ok(match report.failures.is_empty() {
            true if report.error.is_some() => COULD_NOT_TEST.into(),
            true => ExitCode::SUCCESS,
            false => ExitCode::FAILURE,
        })
    })
}

fn sectors(text: &str) -> Result<u64, String> {
    match parse::size(text)? {
        bytes if bytes > MAX_VOLUME_BYTES => Err("the volume can have at most 1 PiB".to_owned()),
        bytes if bytes.is_multiple_of(SECTOR_BYTES) => Ok(bytes / SECTOR_BYTES),
        _ => Err(format!("the size must be a multiple of {SECTOR_BYTES} bytes")),
    }
}

//! `raidd reload` and `raidd sync-rate`: changes to a running daemon's settings.

use std::path::PathBuf;
use std::process::ExitCode;

use super::target::Served;
use super::{output, parse};
use crate::control::Client;
use crate::control::protocol::{ArrayStatus, Command, Reloaded};

/// Have a daemon read its configuration file again
///
/// All of the changes are applied, or none: if the file is wrong, or a change takes a restart, the
/// daemon says why and runs on as before. Clients stay connected.
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  raidd reload --control /run/raidd/control.sock")]
pub(crate) struct Reload {
    /// The daemon's control socket, as given to `raidd serve`
    #[arg(long, value_name = "PATH")]
    control: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// Change the cap on resyncs, rebuilds and scrubs, also while they run
///
/// It holds until the next reload or restart.
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  raidd sync-rate 20M --control raidd.sock")]
pub(crate) struct SyncRate {
    /// Bytes of each member a second, or `none`
    #[arg(value_name = "SIZE", value_parser = parse::rate)]
    rate: u64,
    #[command(flatten)]
    daemon: Served,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Reload {
    pub(crate) fn run(self) -> anyhow::Result<ExitCode> {
        let reloaded: Reloaded =
            Client { socket: &self.control, array: None }.call(Command::Reload)?;
        output::report(self.json, &reloaded, || reloaded.to_string())?;
        Ok(ExitCode::SUCCESS)
    }
}

impl SyncRate {
    pub(crate) fn run(self) -> anyhow::Result<ExitCode> {
        let command = Command::SyncRate { bytes_per_second: self.rate };
        let _: Vec<ArrayStatus> = self.daemon.client().call(command)?;
        let rate = Some(self.rate).filter(|&rate| rate > 0);
        let report = serde_json::json!({ "sync_bytes_per_second": rate });
        output::report(self.json, &report, || match rate {
            Some(rate) => format!("Background work is capped at {}/s.", output::bytes(rate)),
            None => "Background work is not capped.".to_owned(),
        })?;
        Ok(ExitCode::SUCCESS)
    }
}

//! How a command is told which array it is about.

use std::path::PathBuf;

use serde::de::DeserializeOwned;

use super::progress::{Meter, POLL_INTERVAL};
use crate::control::Client;
use crate::control::protocol::{ArrayStatus, Command};

/// A running daemon.
#[derive(Debug, clap::Args)]
pub(crate) struct Served {
    /// The daemon's control socket, as given to `raidd serve`
    #[arg(long, value_name = "PATH")]
    control: PathBuf,
    /// Which array, if the daemon serves several
    #[arg(long, value_name = "NAME")]
    array: Option<String>,
}

impl Served {
    pub(crate) fn client(&self) -> Client<'_> {
        Client { socket: &self.control, array: self.array.as_deref() }
    }
}

/// A running daemon, or else an array's members.
#[derive(Debug, clap::Args)]
pub(crate) struct ServedOrStopped {
    /// The array's members
    #[arg(value_name = "MEMBER", required_unless_present = "control", conflicts_with = "control")]
    pub members: Vec<String>,
    /// The daemon's control socket, as given to `raidd serve`
    #[arg(long, value_name = "PATH")]
    control: Option<PathBuf>,
    /// Which array, if the daemon serves several
    #[arg(long, value_name = "NAME", conflicts_with = "members")]
    array: Option<String>,
}

impl ServedOrStopped {
    pub(crate) fn client(&self) -> Option<Client<'_>> {
        Some(Client { socket: self.control.as_deref()?, array: self.array.as_deref() })
    }
}

/// Has the daemon carry out a long `command`, and shows its progress meanwhile.
pub(crate) fn call_with_progress<T: DeserializeOwned + Send>(
    client: Client,
    command: Command,
) -> anyhow::Result<T> {
    std::thread::scope(|scope| {
        let (sender, answer) = std::sync::mpsc::channel();
        scope.spawn(move || sender.send(client.call(command)));
        let mut meter = Meter::new();
        loop {
            if let Ok(answer) = answer.recv_timeout(POLL_INTERVAL) {
                return answer;
            }
            // If the daemon has gone, the call itself is about to say so.
            let arrays = client.status().unwrap_or_default();
            meter.show(arrays.iter().find_map(|array| array.status.progress));
        }
    })
}

/// Waits until `array` has no resync, rebuild or reshape left to run.
pub(crate) fn settle(client: Client, array: &ArrayStatus) -> anyhow::Result<ArrayStatus> {
    let client = Client { array: Some(&array.export), ..client };
    let [settled] = call_with_progress(client, Command::Settle)?;
    Ok(settled)
}

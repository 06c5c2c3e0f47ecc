//! The commands' end of the control socket.

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use serde::de::DeserializeOwned;

use super::protocol::{ArrayStatus, Command, Reply, Request};

/// `status` never waits for a disk, so a daemon that is silent for this long is stuck.
const STATUS_DEADLINE: Duration = Duration::from_secs(20);

/// A daemon, and which of its arrays is meant.
#[derive(Clone, Copy)]
pub struct Client<'a> {
    pub socket: &'a Path,
    pub array: Option<&'a str>,
}

impl Client<'_> {
    /// The array that is meant, or else all of them.
    pub fn status(&self) -> anyhow::Result<Vec<ArrayStatus>> {
        self.call(Command::Status)
    }

    /// Has the daemon carry out `command`, and waits for its answer.
    pub fn call<T: DeserializeOwned>(&self, command: Command) -> anyhow::Result<T> {
        let socket = self.socket.display();
        let is_quick =
            matches!(command, Command::Status | Command::Record { .. } | Command::Conditions);
        let deadline = is_quick.then_some(STATUS_DEADLINE);
        let request = Request { array: self.array.map(str::to_owned), command };
        let stream = UnixStream::connect(self.socket).map_err(|error| self.unreachable(&error))?;
        let line = exchange(&stream, &request, deadline)
            .with_context(|| format!("no answer on {socket}; is it a raidd control socket?"))?;
        if line.is_empty() {
            bail!("the daemon on {socket} stopped before it answered; see its log");
        }
        let reply = serde_json::from_slice(&line)
            .with_context(|| format!("{socket} is not the control socket of this raidd version"))?;
        match reply {
            Reply::Done(value) => Ok(value),
            Reply::Refused(reason) => Err(anyhow!(reason)),
        }
    }

    fn unreachable(&self, error: &io::Error) -> anyhow::Error {
        let next_step = match error.kind() {
            ErrorKind::PermissionDenied => "only the user who runs the daemon can manage it",
            _ => "check that `raidd serve` is running with this --control",
        };
        anyhow!("cannot reach a daemon at {}: {error}; {next_step}", self.socket.display())
    }
}

fn exchange(
    mut stream: &UnixStream,
    request: &Request,
    deadline: Option<Duration>,
) -> io::Result<Vec<u8>> {
    stream.set_read_timeout(deadline)?;
    stream.write_all((serde_json::to_string(request)? + "\n").as_bytes())?;
    let mut reader = BufReader::new(stream);
    if reader.fill_buf()?.starts_with(b"NBD") {
        return Err(io::Error::other("it speaks NBD"));
    }
    let mut line = Vec::new();
    reader.read_until(b'\n', &mut line)?;
    Ok(line)
}

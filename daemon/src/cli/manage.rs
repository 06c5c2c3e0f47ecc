//! `raidd fail`, `remove`, `add` and `replace`: changes to the members of a served array.

use std::process::ExitCode;

use anyhow::bail;
use raidcore::array::MemberState::{self, Active, Rebuilding, Replacing, Spare};
use raidcore::array::Status;

use super::new_files::NewFiles;
use super::status::Report;
use super::target::{self, Served};
use super::{output, parse};
use crate::control::protocol::{ArrayStatus, Command};
use crate::names;

/// Drop members from a served array
///
/// A spare takes over if there is one. A member that the array cannot do without is refused.
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  raidd fail b.img --control raidd.sock")]
pub(crate) struct Fail {
    /// The members, by any path that leads to them
    #[arg(value_name = "MEMBER", required = true)]
    members: Vec<String>,
    #[command(flatten)]
    common: Common,
}

/// Let go of failed members or spares
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  raidd remove b.img --control raidd.sock")]
pub(crate) struct Remove {
    /// The disks, by any path that leads to them
    #[arg(value_name = "MEMBER", required = true)]
    members: Vec<String>,
    #[command(flatten)]
    common: Common,
}

/// Add disks to a served array
///
/// A disk fills an empty role, or else waits as a spare. A former member catches up on only what
/// it missed.
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Example:\n  raidd add d.img --member-size 256M --wait --control raidd.sock"
)]
pub(crate) struct Add {
    /// Files, block devices or NBD URIs
    #[arg(value_name = "MEMBER", required = true)]
    members: Vec<String>,
    #[command(flatten)]
    new: NewDisk,
    #[command(flatten)]
    common: Common,
}

/// Put a new disk in a member's place
///
/// A working member stays in use until its copy is complete, so redundancy is never lost.
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  raidd replace b.img d.img --wait --control raidd.sock")]
pub(crate) struct Replace {
    /// The member to take out
    #[arg(value_name = "MEMBER")]
    member: String,
    /// The disk to put in [default: a spare]
    #[arg(value_name = "NEW")]
    successor: Option<String>,
    #[command(flatten)]
    new: NewDisk,
    #[command(flatten)]
    common: Common,
}

#[derive(Debug, clap::Args)]
struct NewDisk {
    /// If the new disk does not exist, make it as a sparse file of this size
    #[arg(long, value_name = "SIZE", value_parser = parse::size)]
    member_size: Option<u64>,
    /// Destroy whatever the new disk holds
    #[arg(long)]
    force: bool,
}

#[derive(Debug, clap::Args)]
struct Common {
    #[command(flatten)]
    daemon: Served,
    /// Wait for any rebuild to end, and show its progress
    #[arg(long)]
    wait: bool,
    /// Print the resulting status as JSON
    #[arg(long)]
    json: bool,
}

impl Fail {
    pub(crate) fn run(self) -> anyhow::Result<ExitCode> {
        let command = Command::Fail { members: absolute(&self.members)? };
        self.common.finish(self.common.daemon.client().call(command)?, &[])
    }
}

impl Remove {
    pub(crate) fn run(self) -> anyhow::Result<ExitCode> {
        let command = Command::Remove { members: absolute(&self.members)? };
        self.common.finish(self.common.daemon.client().call(command)?, &[])
    }
}

impl Add {
    pub(crate) fn run(self) -> anyhow::Result<ExitCode> {
        let members = absolute(&self.members)?;
        let command = Command::Add { members: members.clone(), force: self.new.force };
        self.common.admit(command, &members, self.new.member_size)
    }
}

impl Replace {
    pub(crate) fn run(self) -> anyhow::Result<ExitCode> {
        let member = names::absolute(&self.member)?;
        let with = self.successor.as_deref().map(names::absolute).transpose()?;
        let command = Command::Replace { member, with: with.clone(), force: self.new.force };
        self.common.admit(command, with.as_slice(), self.new.member_size)
    }
}

impl Common {
    /// Runs a command that brings in `newcomers`.
    fn admit(
        &self,
        command: Command,
        newcomers: &[String],
        size_bytes: Option<u64>,
    ) -> anyhow::Result<ExitCode> {
        let client = self.daemon.client();
        let files = NewFiles::make(newcomers, size_bytes)?;
        let array = match client.call(command) {
            Ok(array) => array,
            Err(error) => {
                // The disks before the refused one have been taken.
                let arrays = client.status().unwrap_or_default();
                let in_use = [Active, Rebuilding, Replacing, Spare];
                files.keep_if(|name| {
                    arrays.iter().any(|array| has_state(&array.status, name, &in_use))
                });
                return Err(error);
            }
        };
        files.keep();
        if !newcomers.is_empty() {
            output::note(
                "Remember to list the new disk among the members when you next run `serve`.",
            );
        }
        self.finish(array, newcomers)
    }

    fn finish(&self, array: ArrayStatus, newcomers: &[String]) -> anyhow::Result<ExitCode> {
        let client = self.daemon.client();
        // A spare may take over a moment after the command has been answered.
        let filling = with_state(&array.status, &[Spare, Rebuilding, Replacing]);
        let filling: Vec<_> = filling.chain(newcomers).cloned().collect();
        let array = if self.wait { target::settle(client, &array)? } else { array };
        let is_done = |name: &&String| has_state(&array.status, name, &[Active, Spare]);
        let unfinished = filling.iter().find(|name| !is_done(name)).filter(|_| self.wait);
        Report::of_served(array, client).print(self.json)?;
        if let Some(name) = unfinished {
            bail!("the rebuild onto {name} did not finish; see the daemon's log");
        }
        Ok(ExitCode::SUCCESS)
    }
}

pub(crate) fn absolute(members: &[String]) -> anyhow::Result<Vec<String>> {
    members.iter().map(|name| names::absolute(name)).collect()
}

fn has_state(status: &Status, name: &str, states: &[MemberState]) -> bool {
    with_state(status, states).any(|path| names::same_disk(path, name))
}

fn with_state<'a>(status: &'a Status, states: &[MemberState]) -> impl Iterator<Item = &'a String> {
    let members = status.members.iter().filter(|member| states.contains(&member.state));
    members.filter_map(|member| member.path.as_ref())
}

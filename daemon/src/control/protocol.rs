//! What crosses the control socket: one line of JSON each way, on a connection of its own.

use std::fmt;

use emudisk::rig::Rig;
use raidcore::array::{DamageList, ScrubMode, ScrubReport};
use raidcore::sched::Policy;
use serde::{Deserialize, Serialize};

pub use crate::service::volume::{AimedFault, ArrayStatus, Injection, Prospect, ReshapeOrder};

#[derive(Debug, Serialize, Deserialize)]
pub struct Request {
    /// Needed where the daemon has several arrays and the command names no member.
    pub array: Option<String>,
    #[serde(flatten)]
    pub command: Command,
}

/// Members are absolute paths or URIs. Unless it says otherwise, a command is answered with the
/// [`ArrayStatus`] that follows it.
#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case")]
pub enum Command {
    /// Answered with a list of [`ArrayStatus`].
    Status,
    /// As `Status`, once no resync, rebuild or reshape is running.
    Settle,
    Fail {
        members: Vec<String>,
    },
    Remove {
        members: Vec<String>,
    },
    Add {
        members: Vec<String>,
        force: bool,
    },
    Replace {
        member: String,
        with: Option<String>,
        force: bool,
    },
    /// Answered with [`Scrubbed`], or with `null` once a background scrub has begun.
    Scrub {
        mode: ScrubMode,
        background: bool,
    },
    Grow,
    /// With no members, every member gets the fault.
    Inject {
        members: Vec<String>,
        fault: Injection,
    },
    /// Answered as `Scrub` is.
    ResumeScrub {
        background: bool,
    },
    PauseScrub,
    CancelScrub,
    /// For every array, unless one is named; 0 is no cap. Answered as `Status` is.
    SyncRate {
        bytes_per_second: u64,
    },
    /// Answered with [`Reloaded`].
    Reload,
    /// As `Inject`, for a fault that waits for its moment, ends by itself, or passes through.
    Aim {
        members: Vec<String>,
        fault: AimedFault,
    },
    /// Answered with a `Recording` of the clients' requests, from the position that the last one
    /// gave. Without a position, a recording begins.
    Record {
        from: Option<u64>,
    },
    /// Answered with the array's [`Conditions`].
    Conditions,
    /// Answered with a [`Prospect`].
    Reshape {
        #[serde(flatten)]
        order: ReshapeOrder,
        dry_run: bool,
    },
}

/// What a simulation of an array needs besides its status.
#[derive(Debug, Serialize, Deserialize)]
pub struct Conditions {
    pub status: ArrayStatus,
    pub member_bytes: u64,
    pub scheduler: Policy,
    /// Absent if it has none, or a mix.
    pub rig: Option<Rig>,
    /// How many reads and writes have been outstanding of late.
    pub concurrency: Option<f64>,
}

/// What a scrub found, and where.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Scrubbed {
    #[serde(flatten)]
    pub report: ScrubReport,
    #[serde(flatten)]
    pub damage: DamageList,
}

/// What a reload did.
#[derive(Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Reloaded {
    pub changed: bool,
    /// The names of the arrays that are served from now on.
    pub started: Vec<String>,
    /// The names of those that no longer are.
    pub stopped: Vec<String>,
}

impl fmt::Display for Reloaded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.changed { "Reloaded." } else { "Reloaded; nothing has changed." })?;
        self.started.iter().try_for_each(|name| write!(f, " Started {name:?}."))?;
        self.stopped.iter().try_for_each(|name| write!(f, " Stopped {name:?}."))
    }
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Reply<T> {
    Done(T),
    Refused(String),
}

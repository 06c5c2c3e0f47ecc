//! What crosses the control socket: one line of JSON each way, on a connection of its own.

use raidcore::array::ScrubMode;
use serde::{Deserialize, Serialize};

pub use crate::service::volume::{ArrayStatus, Injection};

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
    /// As `Status`, once no resync or rebuild is running.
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
    /// Answered with a `ScrubReport`, or with `null` once a background scrub has begun.
    Scrub {
        #[serde(with = "ScrubModeName")]
        mode: ScrubMode,
        background: bool,
    },
    Grow,
    /// With no members, every member gets the fault.
    Inject {
        members: Vec<String>,
        fault: Injection,
    },
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "ScrubMode", rename_all = "kebab-case")]
enum ScrubModeName {
    Check,
    Repair,
    TrustData,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Reply<T> {
    Done(T),
    Refused(String),
}

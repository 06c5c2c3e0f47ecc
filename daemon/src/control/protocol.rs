//! What crosses the control socket: one line of JSON each way, on a connection of its own.

use std::collections::BTreeMap;

use emudisk::faults::Fault;
use raidcore::array::{ScrubMode, Status};
use serde::{Deserialize, Serialize};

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

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Injection {
    Fault(Fault),
    /// The drive's mechanism takes this many times as long.
    Slowdown(f64),
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Reply<T> {
    Done(T),
    Refused(String),
}

/// An array's status, with what only the daemon knows.
#[derive(Debug, Serialize, Deserialize)]
pub struct ArrayStatus {
    /// The name that NBD clients ask for.
    pub export: String,
    #[serde(flatten)]
    pub status: Status,
    /// By member, the faults injected since the last `clear`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub injected_faults: BTreeMap<String, Vec<String>>,
}

impl From<Status> for ArrayStatus {
    fn from(status: Status) -> Self {
        Self { export: String::new(), status, injected_faults: BTreeMap::new() }
    }
}

//! What an array's condition is, and what to do about it.
//!
//! [`assess`] is pure. `status`, the page, the log, the events and the alerts' metrics all show its
//! result, so they cannot disagree.

mod advice;
mod kind;
mod notices;

use std::path::Path;

pub(crate) use kind::{Kind, Severity};
use raidcore::array::Status;
use serde::{Deserialize, Serialize};

use crate::text::word;

/// Where a status came from, which decides what can be done about it.
#[derive(Clone, Copy)]
pub(crate) enum Source<'a> {
    /// A daemon, with its control socket if it has one, and the name that it serves the array by.
    Daemon { socket: Option<&'a Path>, export: &'a str },
    /// The members of a stopped array.
    Stopped,
    /// Members that some process is using.
    InUse,
}

/// Something that the operator should know.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Notice {
    pub kind: Kind,
    pub severity: Severity,
    pub text: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub member: Option<String>,
}

/// What a daemon sees of an array, beyond what the array says of itself.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Signs {
    /// What puts the data at risk although every member works.
    pub warnings: Vec<Notice>,
    /// Requests that the array could not do, since the start.
    pub failed_requests: u64,
    /// Whether any of those was in the last few seconds.
    pub requests_failing: bool,
    /// Requests that wait, if none has been answered for some seconds.
    pub stuck_requests: u64,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Assessment {
    /// The gravest notice or warning in a word, or `healthy`.
    pub condition: String,
    pub severity: Severity,
    /// The notices as one text.
    pub summary: String,
    pub notices: Vec<Notice>,
    /// What to do about it.
    pub action: Option<String>,
    /// The command that does it. `NEW_DISK` stands for a path that only the user knows.
    pub next_command: Option<String>,
}

pub(crate) fn assess(status: &Status, signs: &Signs, source: Source) -> Assessment {
    let notices = notices::find(status, signs, source);
    let all = notices.iter().chain(&signs.warnings);
    let gravest = all.map(|notice| notice.kind).filter(|kind| kind.condition().is_some()).min();
    let (action, next_command) = advice::next_step(status, &notices, source).unzip();
    Assessment {
        condition: gravest.and_then(Kind::condition).map_or(word(status.health), str::to_owned),
        severity: gravest.map_or(Severity::Info, Kind::severity),
        summary: notices::summary(status, &notices, source),
        notices,
        action,
        next_command: next_command.flatten(),
    }
}

impl Notice {
    pub fn new(kind: Kind, text: impl Into<String>) -> Self {
        Self { kind, severity: kind.severity(), text: text.into(), member: None }
    }

    /// `what` goes on from the member's name.
    pub fn of_member(kind: Kind, member: &str, what: &str) -> Self {
        Self { member: Some(member.to_owned()), ..Self::new(kind, format!("{member} {what}")) }
    }

    /// Those of `now` that `before` does not have, however their figures have moved.
    pub fn news<'a>(before: &'a [Self], now: &'a [Self]) -> impl Iterator<Item = &'a Self> {
        now.iter().filter(|new| {
            !before.iter().any(|old| old.kind == new.kind && old.member == new.member)
        })
    }
}

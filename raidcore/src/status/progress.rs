//! How far background work has come.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Kinds of background work.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Task {
    /// Making redundancy, and any checksums, match the data.
    Resync,
    /// Filling a new member or a replacement.
    Rebuild,
    /// Comparing data with its redundancy.
    Scrub,
}

/// How far background work has come.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(from = "Named", into = "Named")]
#[non_exhaustive]
pub struct Progress {
    /// What is being done.
    pub task: Task,
    /// Whether it is a reshape, which [`Task`] counts as a resync.
    pub is_reshape: bool,
    /// Bytes of each member that are behind it.
    pub done_bytes: u64,
    /// Bytes of each member in all.
    pub total_bytes: u64,
    /// The mean rate since it started or resumed.
    pub bytes_per_second: f64,
}

impl Progress {
    /// What is being done: `resync`, `rebuild`, `scrub` or `reshape`.
    pub fn name(&self) -> &'static str {
        match self.task {
            _ if self.is_reshape => "reshape",
            Task::Resync => "resync",
            Task::Rebuild => "rebuild",
            Task::Scrub => "scrub",
        }
    }

    /// The time left at the rate so far.
    pub fn remaining(&self) -> Option<Duration> {
        let left_bytes = self.total_bytes.saturating_sub(self.done_bytes);
        Duration::try_from_secs_f64(left_bytes as f64 / self.bytes_per_second).ok()
    }
}

/// [`Progress`] as JSON has it, where a reshape is a task like the others.
#[derive(Serialize, Deserialize)]
struct Named {
    task: String,
    done_bytes: u64,
    total_bytes: u64,
    bytes_per_second: f64,
}

impl From<Progress> for Named {
    fn from(progress: Progress) -> Self {
        let Progress { done_bytes, total_bytes, bytes_per_second, .. } = progress;
        Self { task: progress.name().to_owned(), done_bytes, total_bytes, bytes_per_second }
    }
}

impl From<Named> for Progress {
    fn from(Named { task, done_bytes, total_bytes, bytes_per_second }: Named) -> Self {
        let is_reshape = task == "reshape";
        let task = match task.as_str() {
            "rebuild" => Task::Rebuild,
            "scrub" => Task::Scrub,
            _ => Task::Resync,
        };
        Self { task, is_reshape, done_bytes, total_bytes, bytes_per_second }
    }
}

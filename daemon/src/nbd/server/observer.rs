//! The hook through which metrics see requests.

use std::time::Instant;

use crate::nbd::protocol::request::Command;

/// Watches one export. It is called on the request path, so it must be quick and never wait.
pub trait RequestObserver: Send + Sync + 'static {
    /// A request has its answer. Calls for one connection never overlap.
    fn finished(&self, record: &RequestRecord);

    /// A client has opened the export.
    fn connected(&self, _connection: ConnectionId) {}

    /// That client has gone, and all its requests have finished.
    fn disconnected(&self, _connection: ConnectionId) {}
}

/// Connections are numbered in the order they were accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ConnectionId(pub u64);

/// One request, from start to end.
#[derive(Clone, Copy, Debug)]
pub struct RequestRecord {
    pub op: Op,
    pub offset: u64,
    pub len: u32,
    pub connection: ConnectionId,
    /// When its last byte was read from the socket.
    pub start: Instant,
    /// When its reply was ready to send.
    pub end: Instant,
    pub outcome: Outcome,
}

/// How a request ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Done,
    /// It never reached the array: it was invalid or forbidden, or the server is stopping.
    Refused,
    /// The array could not do it.
    Failed,
}

/// What a request asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Op {
    Read,
    Write,
    Flush,
    Trim,
    WriteZeroes,
    Cache,
    BlockStatus,
}

impl Op {
    /// Every operation, each at the index `op as usize`.
    pub const ALL: [Self; 7] = [
        Self::Read,
        Self::Write,
        Self::Flush,
        Self::Trim,
        Self::WriteZeroes,
        Self::Cache,
        Self::BlockStatus,
    ];

    /// Its label in metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Flush => "flush",
            Self::Trim => "trim",
            Self::WriteZeroes => "write_zeroes",
            Self::Cache => "cache",
            Self::BlockStatus => "block_status",
        }
    }

    pub(super) fn of(command: Command) -> Option<Self> {
        match command {
            Command::Read => Some(Self::Read),
            Command::Write => Some(Self::Write),
            Command::Flush => Some(Self::Flush),
            Command::Trim => Some(Self::Trim),
            Command::WriteZeroes => Some(Self::WriteZeroes),
            Command::Cache => Some(Self::Cache),
            Command::BlockStatus => Some(Self::BlockStatus),
            Command::Disconnect | Command::Unknown => None,
        }
    }
}

//! The hook through which metrics see requests.

use std::time::Duration;

use raidcore::disk::Durability;

/// Watches one export.
pub trait RequestObserver: Send + Sync + 'static {
    /// A client has opened the export. The result is dropped once the client has gone and all its
    /// requests have finished.
    fn connect(&self) -> Box<dyn ConnectionObserver>;
}

/// Watches one connection. It is called on the request path, so it must be quick and never wait.
/// Calls never overlap.
pub trait ConnectionObserver: Send + Sync {
    /// A request is handed to the array. These come in the order that the client sent them.
    fn started(&self, op: Op, offset: u64, len: u32);

    /// A request has its answer. It was `started` before, unless it is [`Outcome::Refused`].
    fn finished(&self, record: &RequestRecord);

    /// What a front end calls for [`started`](Self::started). `durability` is what the request
    /// will get. The result comes back in [`ended`](Self::ended), which pairs the two.
    fn began(&self, op: Op, offset: u64, len: u32, _durability: Durability) -> u64 {
        self.started(op, offset, len);
        0
    }

    /// What a front end calls for [`finished`](Self::finished). A refused request has no ticket.
    fn ended(&self, _ticket: Option<u64>, record: &RequestRecord) {
        self.finished(record);
    }
}

/// A request that has its answer.
#[derive(Clone, Copy, Debug)]
pub struct RequestRecord {
    pub op: Op,
    pub len: u32,
    /// From reading its last byte to having its reply ready.
    pub elapsed: Duration,
    pub outcome: Outcome,
}

/// How a request ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Done,
    /// It never reached the array: it was invalid or declined.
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
}

//! What a server offers, and within which limits.

use std::time::Duration;

use crate::export::{Export, MIN_BUDGET_BYTES};

/// The protocol's advice. It also keeps a line of LIST within what nbd-client can print.
const MAX_TEXT_BYTES: usize = 256;

/// What clients may take of a server.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub max_connections: usize,
    /// Request data in memory, over all connections.
    pub in_flight_bytes: usize,
    /// For the whole handshake, TLS included.
    pub handshake_timeout: Duration,
    /// How long a client may sit on memory that another is waiting for.
    pub stall_timeout: Duration,
    /// How long a stopping server waits for clients to take their replies.
    pub drain_timeout: Duration,
}

impl Limits {
    /// Fails if no server could work within them.
    pub fn check(&self) -> Result<(), ServerError> {
        if self.max_connections == 0 {
            return Err(ServerError::NoConnections);
        }
        if self.in_flight_bytes < MIN_BUDGET_BYTES {
            return Err(ServerError::SmallBudget(self.in_flight_bytes));
        }
        Ok(())
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_connections: 256,
            in_flight_bytes: 256 << 20,
            handshake_timeout: Duration::from_secs(10),
            stall_timeout: Duration::from_secs(4),
            drain_timeout: Duration::from_secs(5),
        }
    }
}

/// Why a server cannot start.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ServerError {
    #[error("there is nothing to serve; name at least one array")]
    NoExports,
    #[error("two exports are named {0:?}; rename one")]
    DuplicateName(String),
    #[error("the empty name reaches the first export; give the others a name")]
    Unnamed,
    #[error(
        "{0:?} cannot name or describe an export; use at most {MAX_TEXT_BYTES} bytes, with no control characters"
    )]
    BadText(String),
    #[error("a limit of 0 connections lets no client in; allow at least 1")]
    NoConnections,
    #[error("{0} bytes in flight leave no room for the largest request; allow at least {min} MiB", min = MIN_BUDGET_BYTES >> 20)]
    SmallBudget(usize),
}

pub(super) fn check_exports(exports: &[Export]) -> Result<(), ServerError> {
    if exports.is_empty() {
        return Err(ServerError::NoExports);
    }
    for (index, export) in exports.iter().enumerate() {
        for text in [&export.name, &export.description] {
            if text.len() > MAX_TEXT_BYTES || text.contains(char::is_control) {
                return Err(ServerError::BadText(text.clone()));
            }
        }
        if index > 0 && export.name.is_empty() {
            return Err(ServerError::Unnamed);
        }
        if exports[..index].iter().any(|earlier| earlier.name == export.name) {
            return Err(ServerError::DuplicateName(export.name.clone()));
        }
    }
    Ok(())
}

//! The Network Block Device protocol: a server for arrays, and a client for remote members.

pub mod client;
pub mod fuzz;
mod protocol;
mod server;
mod transport;

pub use protocol::DEFAULT_PORT;
pub use server::{Limits, Listener, Server, ServerError};
pub use transport::tls::{ServerTls, TlsError};

pub use crate::compat::nbd::*;

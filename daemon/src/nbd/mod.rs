//! The Network Block Device protocol: a server for arrays, a client for remote members, and the
//! means to make an export a device of this host.

pub mod client;
pub mod fuzz;
pub(crate) mod kernel;
mod protocol;
mod server;
mod transport;

pub use protocol::DEFAULT_PORT;
pub(crate) use server::{Exports, KernelConnector};
pub use server::{Limits, Listener, Server, ServerError};
pub use transport::tls::{ServerTls, TlsError};

pub use crate::compat::nbd::*;

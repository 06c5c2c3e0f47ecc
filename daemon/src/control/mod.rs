//! Managing a running daemon over a Unix socket that only its owner can open.

mod client;
mod dispatch;
pub mod protocol;
mod server;

pub use client::Client;
pub use server::serve;
pub(crate) use server::{Managed, Reload, serve_managed};

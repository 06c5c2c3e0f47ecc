//! The running daemon.

pub mod runtime;

//! The parts of the `raidd` binary. This is not a public API: it exists for tests and fuzzers.
#![doc(hidden)]
#![allow(missing_docs)]

pub mod cli;
pub mod config;
pub mod control;
pub mod disks;
pub mod monitor;
pub mod nbd;
pub mod service;

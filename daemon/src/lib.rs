//! The parts of the `raidd` binary. This is not a public API: it exists for tests and fuzzers. To
//! build on raidd, use the crates `raidcore`, `emudisk` and `raidlab`.
//!
//! Each module uses only those in the rows above its own.
//!
//! | modules | what they are |
//! |---|---|
//! | `text`, `clock` | values as people type and read them; the time that deadlines count |
//! | `disks` | files and block devices as members, and write logs |
//! | `images` | partitions, map files, overlays, and arrays as disks |
//! | `guess` | an array's geometry, from its data alone |
//! | `export` | what any front end needs of an array |
//! | `nbd` | the server, and the client for remote members |
//! | `fuse` | an export as a file |
//! | `names` | members' names, and when two mean one disk |
//! | `config` | what to serve, and where |
//! | `health` | what an array's condition is, and what to do about it |
//! | `monitor` | metrics and the status page |
//! | `service` | running arrays, and their sockets |
//! | `control` | the management socket |
//! | `crashtest` | other software under every power cut |
//! | `daemon` | the life of the process |
//! | `cli` | the commands |
#![doc(hidden)]
#![allow(missing_docs)]

pub mod cli;
mod clock;
mod compat;
pub mod config;
pub mod control;
pub mod crashtest;
mod daemon;
pub mod disks;
mod export;
mod fuse;
pub mod guess;
mod health;
pub mod images;
pub mod monitor;
mod names;
pub mod nbd;
pub mod service;
mod text;

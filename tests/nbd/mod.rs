//! The NBD server and client: on the wire, and against other implementations.
//!
//! "Case N" refers to the table of failure cases in `docs/nbd.md`.

mod commands;
mod crashes;
mod garbage;
mod handshake;
mod limits;
mod ordering;
mod remote_disk;
mod remote_members;
mod support;
mod tls;

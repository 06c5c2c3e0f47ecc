//! The running daemon: arrays (`volume`), where they are reached (`endpoints`), and the life of
//! the process that joins the two (`daemon`).

mod child;
pub mod daemon;
pub mod endpoints;
pub mod host;
pub mod load;
pub mod member;
pub mod names;
pub mod runtime;
pub mod scrub_schedule;
pub mod signals;
pub mod sockets;
pub mod volume;

//! What a running daemon is made of: arrays (`volume`), where they are reached (`endpoints`), and
//! what it asks of its host.

pub(crate) mod attachment;
pub mod endpoints;
pub(crate) mod events;
pub mod host;
pub mod load;
pub mod member;
pub mod runtime;
pub mod scrub_schedule;
pub mod signals;
pub mod sockets;
pub mod volume;

pub use crate::compat::service::*;

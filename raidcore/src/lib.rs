//! Software RAID in Linux md's on-disk format.
//!
//! The crate has no runtime, socket, file or clock of its own. It is plain `async` code over
//! [`Disk`] and [`Runtime`], so the same array runs on tokio and in virtual time.

mod address;
pub mod array;
mod assembly;
pub mod buffer;
pub mod collective;
mod consistency;
pub mod disk;
mod format;
pub mod layout;
mod maintenance;
mod member;
pub mod model;
mod overlay;
pub mod parity;
mod payload;
pub mod runtime;
pub mod sched;
mod stripe;

pub use address::{ArrayOffset, MemberOffset, Role, SECTOR_BYTES};
pub use array::Array;
pub use disk::Disk;
pub use payload::Payload;
pub use runtime::{Clock, Runtime};

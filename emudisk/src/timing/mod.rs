//! The timing of drives, buses and host adapters.
//!
//! [`Channel`] is the model: one bus with its adapter and drives, as a state machine that is told
//! the time. The drives have platters, or flash, or lie on a server, or take no time.
//! [`Emulator`] runs channels on a [`Runtime`](raidcore::Runtime), virtual or real, and
//! lays their timing over disks that hold the data.

mod adapter;
mod bus;
mod channel;
mod command;
mod device;
mod disk;
mod drive;
mod driver;
mod emulator;
mod flash;
mod geometry;
mod instant;
mod lag;
mod mechanism;
mod rounds;
mod server;
mod stats;
mod timeline;

use std::time::Duration;

use raidcore::SECTOR_BYTES;

pub use channel::Channel;
pub use command::{Finished, Op, Request};
pub use emulator::{Emulator, SlowdownError};
pub use lag::Lag;
pub use rounds::RoundWindow;
pub use stats::{BusStats, DiskStats, Lateness, Stats};
pub use timeline::{Activity, Span};

/// A moment or a duration of the model, in nanoseconds.
type Nanos = u64;

/// The time of an event that is not going to happen.
const NEVER: Nanos = Nanos::MAX;

fn from_ms(ms: f64) -> Nanos {
    (ms * 1e6 + 0.5) as Nanos
}

fn transfer_time(sectors: u64, mb_per_s: f64) -> Nanos {
    ((sectors * SECTOR_BYTES) as f64 * 1e3 / mb_per_s) as Nanos
}

fn nanos(time: Duration) -> Nanos {
    time.as_nanos().try_into().unwrap_or(NEVER)
}

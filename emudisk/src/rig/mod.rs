//! A rig: the description of a drive, its bus and the host, as data.
//!
//! Times are milliseconds, a sector is 512 bytes and MB is 10^6 bytes.

mod builtin;
mod check;
mod drive;
mod flash;
mod kinds;
mod load;
mod seek;
mod text;
mod write_cache;

use std::str::FromStr;

use serde::{Deserialize, Serialize};

pub use check::BadValue;
pub use drive::{Drive, Spares, Zone};
pub use flash::{Flash, Instant};
pub use kinds::Unsuited;
pub use load::RigError;
pub use seek::{Seek, SeekPiece};
pub use text::{TextError, TextReader, decode_text};
pub use write_cache::WriteCache;

/// Identical drives on identical buses, or a mix of several such [kinds](Rig::kinds).
///
/// The fields may be changed freely. Call [`Rig::check`] after putting a user's value in one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "kinds::Written")]
#[non_exhaustive]
pub struct Rig {
    /// What reports call it.
    pub name: String,
    /// One line on what it is.
    pub description: String,
    /// Whether its timing has been compared with measurements of the real hardware.
    pub validated: bool,
    /// The computer and its adapter.
    pub host: Host,
    /// What connects the drives to the host.
    pub bus: Bus,
    /// The drive's command handling.
    pub controller: Controller,
    /// The drive's buffer.
    pub cache: Cache,
    /// The drive's mechanism. Without [platters](Rig::has_platters) it is a stand-in, which has
    /// the right capacity and is not emulated.
    pub drive: Drive,
    /// A large write cache in front of the platters.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub write_cache: Option<WriteCache>,
    /// The insides of a solid-state drive, in place of platters.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub flash: Option<Flash>,
    /// A drive that takes no time, in place of platters.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub instant: Option<Instant>,
    #[serde(skip)]
    mix: Vec<Rig>,
}

/// The computer and its adapter. Each bus has one of its own.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Host {
    /// When the adapter competes for the bus.
    pub adapter: Adapter,
    /// Processor time per command, before the adapter has it.
    pub request_ms: f64,
    /// Processor time per prefetch, in place of `request_ms`.
    pub prefetch_ms: f64,
    /// How much later than other commands a flush reaches the adapter. They may overtake it.
    pub flush_delay_ms: f64,
    /// Longer requests go to the drive as several commands, one after another.
    pub max_transfer_sectors: Option<u32>,
}

/// When a host adapter competes for the bus. Whenever it does, it wins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Adapter {
    /// Only while no disk wants the bus, as every adapter that Barve et al. tested.
    #[default]
    Polite,
    /// Whenever it has a command to send.
    Eager,
}

impl FromStr for Adapter {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "polite" => Ok(Self::Polite),
            "eager" => Ok(Self::Eager),
            _ => Err("use polite or eager"),
        }
    }
}

/// A bus that carries one command or one transfer at a time.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Bus {
    /// The sustained rate from a drive's cache to the host.
    pub mb_per_s: f64,
    /// How many disks share a bus. Further disks go on further buses.
    pub disks_per_bus: u32,
    /// Bus time to send a command.
    #[serde(default)]
    pub command_ms: f64,
    /// Bus time each time that a drive lets go of an unfinished command: after taking any but a
    /// cache hit, and when it runs dry.
    #[serde(default)]
    pub disconnect_ms: f64,
    /// Bus time each time that a drive reconnects, before any data moves.
    #[serde(default)]
    pub reconnect_ms: f64,
}

impl Bus {
    /// The sustained rate.
    pub fn bytes_per_s(&self) -> f64 {
        self.mb_per_s * 1e6
    }
}

/// How a drive handles commands. It decodes one at a time, while the arm and the bus work on.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Controller {
    /// Overhead of a read that starts in the cache.
    pub read_hit_ms: f64,
    /// Overhead of any other read.
    pub read_miss_ms: f64,
    /// Overhead of a write.
    pub write_ms: f64,
    /// How many commands it holds. It serves them by shortest positioning time.
    pub queue_depth: u32,
    /// Whether a flush is queued like any command. Otherwise, as on SATA, it waits for those
    /// before it to end, and those behind it wait for it.
    pub queues_flush: bool,
    /// A read reconnects once this many 256ths of it are in the cache.
    pub fence: u8,
    /// The fence never asks for less than this, unless the read ends first.
    pub fence_min_sectors: u32,
    /// The fence never asks for more than this.
    pub fence_max_sectors: Option<u32>,
    /// Whether a read whose cache runs dry keeps the bus, and goes on at the head's rate to the
    /// end of the track. Otherwise it disconnects until the fence is reached again.
    pub follows_head: bool,
    /// Whether it has SCSI's PRE-FETCH.
    pub prefetch_command: bool,
}

impl Default for Controller {
    fn default() -> Self {
        Self {
            read_hit_ms: 0.0,
            read_miss_ms: 0.0,
            write_ms: 0.0,
            queue_depth: 1,
            queues_flush: true,
            fence: 0,
            fence_min_sectors: 1,
            fence_max_sectors: None,
            follows_head: true,
            prefetch_command: false,
        }
    }
}

/// A drive's buffer: segments that each hold one run of sectors.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Cache {
    /// How many there are. With 0, one buffer matches speeds and keeps nothing.
    pub segments: u32,
    /// The size of each.
    pub segment_sectors: u32,
    /// How far the drive reads on after a read.
    pub read_ahead: ReadAhead,
    /// Whether a read that is served wholly from the cache restarts a finished read-ahead.
    pub resume_on_hit: bool,
    /// Whether a write without FUA is acknowledged once it is in the buffer.
    pub write_back: bool,
    /// How many segments may hold unwritten data.
    pub write_segments: u32,
}

impl Default for Cache {
    fn default() -> Self {
        Self {
            segments: 0,
            segment_sectors: 2048,
            read_ahead: ReadAhead::Off,
            resume_on_hit: false,
            write_back: false,
            write_segments: 1,
        }
    }
}

/// How far a drive reads on after a read, while it has nothing else to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ReadAhead {
    /// Not at all.
    Off,
    /// Until the segment is full or the cylinder ends.
    Cylinder,
    /// Until the segment is full.
    Segment,
}

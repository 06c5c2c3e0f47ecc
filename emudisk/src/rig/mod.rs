//! A rig: the description of a drive, its bus and the host, as data.
//!
//! Times are milliseconds, a sector is 512 bytes and MB is 10^6 bytes.

mod builtin;
mod check;
mod controller;
mod disksim;
mod drive;
mod flash;
mod kinds;
mod load;
mod seek;
mod server;
mod text;
mod write_cache;

use std::str::FromStr;

use serde::{Deserialize, Serialize};

pub use check::BadValue;
pub use controller::{AfterWrite, Cache, Controller, ReadAhead};
pub use disksim::{DisksimError, DisksimImport};
pub use drive::{Drive, Spares, Zone, ZoneLayout};
pub use flash::{Flash, Instant};
pub use kinds::Unsuited;
pub use load::RigError;
pub use seek::{Seek, SeekPiece};
pub use server::{Server, Throttle};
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
    /// A virtual disk or a remote export, in place of platters.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub server: Option<Server>,
    /// A drive that takes no time, in place of platters.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub instant: Option<Instant>,
    #[serde(skip)]
    mix: Vec<Rig>,
}

impl Rig {
    /// A rig with the defaults of a rig file for everything else.
    fn new(name: String, bus: Bus, drive: Drive) -> Self {
        Self {
            name,
            description: String::new(),
            validated: false,
            host: Host::default(),
            bus,
            controller: Controller::default(),
            cache: Cache::default(),
            drive,
            write_cache: None,
            flash: None,
            server: None,
            instant: None,
            mix: Vec::new(),
        }
    }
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
    /// What serving a client costs. The emulator ignores it, and the twin of a running array adds it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub serving: Option<Serving>,
}

/// The processor time of a client's request. Requests take the first free processor, in turn.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Serving {
    /// How many processors there are.
    pub processors: u32,
    /// The time for a request, besides its bytes.
    pub request_ms: f64,
    /// The time for each MB that it reads or writes.
    #[serde(default)]
    pub ms_per_mb: f64,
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
    /// The rate the other way, if it differs.
    pub write_mb_per_s: Option<f64>,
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

    pub(crate) fn mb_per_s_of(&self, is_write: bool) -> f64 {
        self.write_mb_per_s.filter(|_| is_write).unwrap_or(self.mb_per_s)
    }
}

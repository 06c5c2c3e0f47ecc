//! A disk that software serves: a virtual disk, or an export across a network.

use serde::{Deserialize, Serialize};

/// Workers behind a link, which is the rig's bus. The disks on one bus share both.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Server {
    /// The capacity of a disk.
    pub sectors: u64,
    /// The round trip, which holds up no other command.
    #[serde(default)]
    pub latency_ms: f64,
    /// How many commands it works on at once.
    pub workers: u32,
    /// A worker's time for a read, besides its bytes.
    pub read_ms: f64,
    /// The same for a write.
    pub write_ms: f64,
    /// The same for a flush.
    #[serde(default)]
    pub flush_ms: f64,
    /// The rate at which one worker moves bytes, if that takes time.
    pub worker_mb_per_s: Option<f64>,
    /// The rate at which a flush stores what was written since the last, if that takes time.
    pub flush_mb_per_s: Option<f64>,
    /// The share of a worker's time that is exponentially distributed. The rest is fixed.
    #[serde(default)]
    pub variation: f64,
    /// A limit on its rate.
    pub throttle: Option<Throttle>,
}

/// A token bucket, which delays nothing until it is empty.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Throttle {
    /// The rate at which it fills.
    pub mb_per_s: f64,
    /// What it holds.
    #[serde(default)]
    pub burst_mb: f64,
}

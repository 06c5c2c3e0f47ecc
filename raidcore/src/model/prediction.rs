//! The one question that every model of a running array answers.

use std::fmt;

use serde::Serialize;

use super::{Hardware, Sizes, Workload, bus, combined, lee};
use crate::Role;
use crate::array::{Consistency, OpenOptions};
use crate::layout::{Geometry, Layout, Level};
use crate::sched::Policy;

/// An array and the way that it is run.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Setup {
    /// Its shape.
    pub geometry: Geometry,
    /// The bytes that each member holds of it.
    pub member_bytes: u64,
    /// What keeps its redundancy right.
    pub consistency: Consistency,
    /// How its disks' commands are ordered.
    pub scheduler: Policy,
    /// The members that are lost.
    pub missing: Vec<Role>,
    /// See [`OpenOptions::write_cache_bytes`].
    pub write_cache_bytes: usize,
    /// See [`OpenOptions::checksum_cache_bytes`].
    pub checksum_cache_bytes: usize,
}

impl Setup {
    /// A healthy array with no metadata, run with the default options.
    pub fn new(geometry: Geometry, member_bytes: u64) -> Self {
        let options = OpenOptions::default();
        Self {
            geometry,
            member_bytes,
            consistency: Consistency::None,
            scheduler: options.scheduler,
            missing: Vec::new(),
            write_cache_bytes: options.write_cache_bytes,
            checksum_cache_bytes: options.checksum_cache_bytes,
        }
    }

    pub(super) fn is_present(&self, role: Role) -> bool {
        !self.missing.contains(&role)
    }
}

/// What holds throughput down.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Bottleneck {
    /// Nothing is saturated: more outstanding requests would get more done.
    Concurrency,
    /// The disks, mostly by seeking and waiting for the platter.
    Positioning,
    /// The disks, mostly by moving data under the head.
    Transfer,
    /// A bus.
    Bus,
}

impl Bottleneck {
    /// Every bottleneck.
    pub const ALL: [Self; 4] = [Self::Concurrency, Self::Positioning, Self::Transfer, Self::Bus];

    /// One word, for labels.
    pub fn name(self) -> &'static str {
        match self {
            Self::Concurrency => "concurrency",
            Self::Positioning => "positioning",
            Self::Transfer => "transfer",
            Self::Bus => "bus",
        }
    }

    /// Judges by the share of time that the busiest disk positions and transfers, and that the
    /// busiest bus is held.
    pub(super) fn among(positioning: f64, transfer: f64, bus: f64) -> Self {
        const SATURATED: f64 = 0.6;
        match positioning + transfer {
            disk if disk.max(bus) < SATURATED => Self::Concurrency,
            disk if bus > disk => Self::Bus,
            _ if positioning > transfer => Self::Positioning,
            _ => Self::Transfer,
        }
    }
}

impl fmt::Display for Bottleneck {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// The steady state that a model expects.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Prediction {
    /// Requests completed each second.
    pub requests_per_s: f64,
    /// Their bytes.
    pub bytes_per_s: f64,
    /// The mean latency of all requests.
    pub latency_s: f64,
    /// The mean latency of reads, if there are any.
    pub read_latency_s: Option<f64>,
    /// The mean latency of writes, if there are any.
    pub write_latency_s: Option<f64>,
    /// The share of time that a present disk has a command outstanding.
    pub disk_utilization: f64,
    /// The share of time that a bus is held.
    pub bus_utilization: f64,
    /// The mean time for which one command keeps a disk busy.
    pub disk_service_s: f64,
    /// What holds throughput down.
    pub bottleneck: Bottleneck,
}

impl Prediction {
    /// The start of one that comes from a measurement, whose rates and times are yet to be filled in.
    /// The shares of time are those for which a disk is busy, a disk transfers, and a bus is held.
    pub fn of_utilizations(disk: f64, transferring: f64, bus: f64) -> Self {
        let transferring = transferring.min(disk);
        Self {
            requests_per_s: 0.0,
            bytes_per_s: 0.0,
            latency_s: 0.0,
            read_latency_s: None,
            write_latency_s: None,
            disk_utilization: disk,
            bus_utilization: bus,
            disk_service_s: 0.0,
            bottleneck: Bottleneck::among(disk - transferring, transferring, bus),
        }
    }
}

/// A model that predicts a whole array.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Model {
    /// Ours: queueing, the bus, the scheduler, parity, the journal and lost members.
    Combined,
    /// [`lee`]: reads of a healthy array, in arrival order, with no bus.
    Lee,
    /// [`bus`]: reads of a healthy array, with as many disks in each round as [`lee`] keeps busy.
    Bus,
}

impl Model {
    /// Every model.
    pub const ALL: [Self; 3] = [Self::Combined, Self::Lee, Self::Bus];

    /// One word, for labels.
    pub fn name(self) -> &'static str {
        match self {
            Self::Combined => "combined",
            Self::Lee => "lee",
            Self::Bus => "bus",
        }
    }

    /// `None` if the model does not cover the case, the array has failed, or the description
    /// makes no sense. `hardware` must describe the cylinders under the workload's span.
    pub fn predict(
        self,
        hardware: &Hardware,
        setup: &Setup,
        workload: &Workload,
    ) -> Option<Prediction> {
        Layout::new(setup.geometry, setup.member_bytes).ok()?;
        if !workload.is_valid() || !setup.geometry.survives(|role| setup.is_present(role)) {
            return None;
        }
        let prediction = match self {
            Self::Combined => combined::predict(hardware, setup, workload),
            _ if workload.read_share < 1.0 || !setup.missing.is_empty() => return None,
            Self::Lee | Self::Bus => self.published(hardware, &setup.geometry, workload),
        };
        (prediction.requests_per_s.is_finite() && prediction.latency_s > 0.0).then_some(prediction)
    }

    fn published(
        self,
        hardware: &Hardware,
        geometry: &Geometry,
        workload: &Workload,
    ) -> Prediction {
        let (sizes, clients) = (&workload.read_sizes, workload.concurrency.max(1.0));
        let (disks, chunk_bytes) = match geometry.level {
            Level::Raid1 => (geometry.members, u64::MAX),
            Level::Raid4 => (geometry.members - 1, geometry.chunk_bytes),
            _ => (geometry.members, geometry.chunk_bytes),
        };
        let array = lee::solve(&hardware.drive, disks, chunk_bytes, clients, sizes);
        let busy_disks = array.utilization * disks as f64;
        let piece_bytes = array.bytes_per_s * array.service_s / busy_disks;
        let buses = disks.div_ceil(hardware.bus.disks.max(1)) as f64;
        let service_s = match self {
            Self::Bus => {
                let in_round = (busy_disks / buses).round() as usize;
                bus::read_duration_s(hardware, in_round, &Sizes::fixed(piece_bytes as u64))
            }
            _ => array.service_s,
        };
        let latency_s = array.response_s * service_s / array.service_s;
        let bytes_per_s = clients * sizes.mean_bytes() / latency_s;
        let bus_utilization = (bytes_per_s / buses / hardware.bus.bytes_per_s).min(1.0);
        let positioning = array.utilization * hardware.drive.positioning_s() / service_s;
        let transfer = bytes_per_s / disks as f64 / hardware.drive.bytes_per_s();
        Prediction {
            requests_per_s: clients / latency_s,
            bytes_per_s,
            latency_s,
            read_latency_s: Some(latency_s),
            write_latency_s: None,
            disk_utilization: busy_disks / geometry.members as f64,
            bus_utilization,
            disk_service_s: service_s,
            bottleneck: Bottleneck::among(positioning, transfer, bus_utilization),
        }
    }
}

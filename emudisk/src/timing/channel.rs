//! A bus with drives of whichever model the rig describes.

use std::time::Duration;

use super::bus::Bus;
use super::command::{Finished, Request};
use super::drive::Drive;
use super::flash::FlashDrive;
use super::instant::InstantDrive;
use super::server::Link;
use super::timeline::Span;
use super::{BusStats, DiskStats, NEVER, nanos};
use crate::rig::Rig;

/// A host adapter, a bus and the drives on it, as a state machine without a clock.
///
/// Every event happens at its own exact time, however late [`advance`](Self::advance) is called.
#[derive(Debug)]
pub struct Channel(Model);

/// The model is chosen once for each call, and not for each event.
#[derive(Debug)]
enum Model {
    Platters(Bus<Drive>),
    Flash(Bus<FlashDrive>),
    Server(Box<Link>),
    Instant(Bus<InstantDrive>),
}

macro_rules! on_bus {
    ($model:expr, $bus:ident => $call:expr) => {
        match $model {
            Model::Platters($bus) => $call,
            Model::Flash($bus) => $call,
            Model::Server($bus) => $call,
            Model::Instant($bus) => $call,
        }
    };
}

impl Channel {
    /// Bus number `bus` of `rig`, with no drives yet. Of a mix, it takes the first kind.
    ///
    /// # Panics
    /// If the rig fails [`Rig::check`].
    pub fn new(rig: &Rig, bus: u32) -> Self {
        Self::starting_at(rig.kind(0), bus as usize * rig.bus.disks_per_bus as usize)
    }

    /// Adds a drive that holds at least `sectors`, and returns its number on this bus.
    pub fn add_drive(&mut self, sectors: u64) -> usize {
        on_bus!(&mut self.0, bus => bus.add_drive(sectors))
    }

    /// Hands a request to the host at `now`, or at the model's time if that is later.
    ///
    /// # Panics
    /// If it is empty or not on the drive.
    pub fn submit(&mut self, now: Duration, drive: usize, request: Request) {
        on_bus!(&mut self.0, bus => bus.submit(nanos(now), drive, request));
    }

    /// When something next happens, unless the channel has nothing to do.
    pub fn next_event(&self) -> Option<Duration> {
        let at = on_bus!(&self.0, bus => bus.next_event_at());
        (at != NEVER).then(|| Duration::from_nanos(at))
    }

    /// Runs every event up to `now`.
    pub fn advance(&mut self, now: Duration) {
        on_bus!(&mut self.0, bus => bus.advance(nanos(now)));
    }

    /// Takes the earliest completion that has happened and has not been taken yet.
    pub fn pop_finished(&mut self) -> Option<Finished> {
        on_bus!(&mut self.0, bus => bus.pop_finished())
    }

    /// Runs on to the next completion, however far off. `None` if no request is outstanding.
    pub fn run_to_finish(&mut self) -> Option<Finished> {
        on_bus!(&mut self.0, bus => bus.run_to_finish())
    }
}

/// What the [`Emulator`](super::Emulator) needs besides.
impl Channel {
    /// A bus whose first disk is number `first_disk` among all disks.
    pub(super) fn starting_at(rig: &Rig, first_disk: usize) -> Self {
        if let Err(bad) = rig.check() {
            panic!("the rig was not checked: {bad}");
        }
        Self(match (&rig.flash, &rig.server, &rig.instant) {
            (Some(_), ..) => Model::Flash(Bus::new(rig, first_disk)),
            (_, Some(server), _) => Model::Server(Link::new(&rig.bus, server, first_disk).into()),
            (.., Some(_)) => Model::Instant(Bus::new(rig, first_disk)),
            _ => Model::Platters(Bus::new(rig, first_disk)),
        })
    }

    pub(super) fn is_idle(&self, drive: usize) -> bool {
        on_bus!(&self.0, bus => bus.is_idle(drive))
    }

    /// Puts a new drive in the place of an idle one.
    pub(super) fn replace_drive(&mut self, drive: usize, sectors: u64) {
        on_bus!(&mut self.0, bus => bus.replace_drive(drive, sectors));
    }

    pub(super) fn set_slowdown(&mut self, drive: usize, factor: f64) {
        on_bus!(&mut self.0, bus => bus.set_slowdown(drive, factor));
    }

    pub(super) fn start_recording(&mut self) {
        on_bus!(&mut self.0, bus => bus.start_recording());
    }

    pub(super) fn take_spans(&mut self) -> Vec<Span> {
        on_bus!(&mut self.0, bus => bus.take_spans())
    }

    pub(super) fn bus_stats(&self) -> BusStats {
        on_bus!(&self.0, bus => bus.bus_stats())
    }

    pub(super) fn disk_stats(&mut self, drive: usize) -> DiskStats {
        on_bus!(&mut self.0, bus => bus.disk_stats(drive))
    }
}

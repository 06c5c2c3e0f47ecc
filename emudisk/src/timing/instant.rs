//! A drive that answers at once.

use std::sync::Arc;

use super::command::Command;
use super::device::{Device, Release};
use super::timeline::Recorder;
use super::{DiskStats, NEVER, Nanos};
use crate::rig::Rig;

/// It never lets go of the bus with a command unanswered.
#[derive(Debug)]
pub(super) struct InstantDrive {
    sectors: u64,
    command: Option<Command>,
    commands: u64,
    recorder: Recorder,
}

impl Device for InstantDrive {
    fn new(rig: Arc<Rig>, sectors: u64, _disk: usize) -> Self {
        let sectors = rig.instant.as_ref().map_or(0, |instant| instant.sectors).max(sectors);
        Self { sectors, command: None, commands: 0, recorder: Recorder::default() }
    }

    fn sectors(&self) -> u64 {
        self.sectors
    }

    fn accept(&mut self, now: Nanos, command: Command) -> Option<Nanos> {
        self.command = Some(command);
        Some(now)
    }

    fn wants_bus_at(&self) -> Nanos {
        NEVER
    }

    fn reconnect(&mut self, now: Nanos) -> Nanos {
        now
    }

    fn end_burst(&mut self, _now: Nanos) -> Release {
        self.commands += 1;
        Release::Complete(self.command.take().expect("it holds the bus only for a command"))
    }

    fn next_event_at(&self) -> Nanos {
        NEVER
    }

    fn advance(&mut self, _now: Nanos) {}

    fn set_slowdown(&mut self, _factor: f64) {}

    fn stats(&self, _now: Nanos) -> DiskStats {
        DiskStats { commands: self.commands, ..DiskStats::default() }
    }

    fn recorder(&mut self) -> &mut Recorder {
        &mut self.recorder
    }
}

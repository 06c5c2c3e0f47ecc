//! One bus: who gets it, and what happens when they let go.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use raidcore::SECTOR_BYTES;

use super::adapter::HostAdapter;
use super::command::{Command, Finished, Op, Request};
use super::device::{Device, Release};
use super::timeline::{Activity, Recorder, Span};
use super::{BusStats, DiskStats, NEVER, Nanos, RoundWindow, from_ms};
use crate::rig::{Adapter, Rig};

/// The state behind a [`Channel`](super::Channel).
#[derive(Debug)]
pub(super) struct Bus<D> {
    rig: Arc<Rig>,
    /// The number of this bus's first disk among all disks.
    first_disk: usize,
    now: Nanos,
    next_event_at: Nanos,
    host: HostAdapter,
    drives: Vec<D>,
    tenure: Option<Tenure>,
    finished: VecDeque<Finished>,
    busy: Nanos,
    data_sectors: u64,
    rounds: RoundWindow,
}

/// One device's hold on the bus.
#[derive(Debug)]
struct Tenure {
    drive: usize,
    phase: Phase,
    since: Nanos,
    until: Nanos,
}

#[derive(Debug)]
enum Phase {
    /// The host sends this to the drive.
    Command(Command),
    /// The drive moves data, or sends its status.
    Connected,
    /// The drive says that it will come back.
    Disconnecting,
}

impl<D: Device> Bus<D> {
    pub(crate) fn new(rig: &Rig, first_disk: usize) -> Self {
        Self {
            rig: Arc::new(rig.clone()),
            first_disk,
            now: 0,
            next_event_at: NEVER,
            host: HostAdapter::new(rig),
            drives: Vec::new(),
            tenure: None,
            finished: VecDeque::new(),
            busy: 0,
            data_sectors: 0,
            rounds: RoundWindow::default(),
        }
    }

    pub(crate) fn add_drive(&mut self, sectors: u64) -> usize {
        self.host.add_drive();
        self.drives.push(self.new_drive(self.drives.len(), sectors));
        self.drives.len() - 1
    }

    pub(crate) fn submit(&mut self, now: Nanos, drive: usize, request: Request) {
        let end = request.sector.saturating_add(request.sectors);
        let is_on_drive = request.sectors > 0 && end <= self.drives[drive].sectors();
        assert!(
            request.op == Op::Flush || is_on_drive,
            "{request:?} is empty or outside the drive"
        );
        self.advance(now);
        self.host.submit(self.now, drive, request);
        self.next_event_at = self.find_next_event();
    }

    pub(crate) fn next_event_at(&self) -> Nanos {
        self.next_event_at
    }

    pub(crate) fn advance(&mut self, now: Nanos) {
        while self.next_event_at <= now {
            self.step();
        }
        self.now = self.now.max(now);
    }

    pub(crate) fn pop_finished(&mut self) -> Option<Finished> {
        self.finished.pop_front()
    }

    pub(crate) fn run_to_finish(&mut self) -> Option<Finished> {
        while self.finished.is_empty() && self.next_event_at != NEVER {
            self.step();
        }
        self.pop_finished()
    }

    fn step(&mut self) {
        self.now = self.next_event_at;
        for drive in &mut self.drives {
            drive.advance(self.now);
        }
        if let Some(tenure) = self.tenure.take_if(|tenure| tenure.until <= self.now) {
            self.end_tenure(tenure);
        }
        if self.tenure.is_none() {
            self.arbitrate();
        }
        self.next_event_at = self.find_next_event();
    }

    fn find_next_event(&self) -> Nanos {
        let bus_at = match &self.tenure {
            Some(tenure) => tenure.until,
            None => {
                self.drives.iter().map(D::wants_bus_at).fold(self.host.wants_bus_at(), Nanos::min)
            }
        };
        self.drives.iter().map(D::next_event_at).fold(bus_at, Nanos::min).max(self.now)
    }

    /// The host has the highest id, so it wins whenever its policy lets it take part.
    fn arbitrate(&mut self) {
        let now = self.now;
        let wanting =
            (0..self.drives.len()).filter(|&drive| self.drives[drive].wants_bus_at() <= now);
        let winner = wanting.max_by_key(|&drive| priority(drive));
        let host_takes_part = winner.is_none() || self.rig.host.adapter == Adapter::Eager;
        if host_takes_part
            && self.host.wants_bus_at() <= now
            && let Some((drive, command)) = self.host.take(now)
        {
            self.signal(drive, Phase::Command(command), now + from_ms(self.rig.bus.command_ms));
        } else if let Some(drive) = winner {
            let until = self.drives[drive].reconnect(now);
            self.hold(drive, Phase::Connected, until);
        }
    }

    fn end_tenure(&mut self, Tenure { drive, phase, since, .. }: Tenure) {
        let now = self.now;
        self.busy += now - since;
        match phase {
            Phase::Command(command) => match self.drives[drive].accept(now, command) {
                Some(decoded_at) => self.signal(drive, Phase::Connected, decoded_at),
                None => self.disconnect(drive),
            },
            Phase::Connected => match self.drives[drive].end_burst(now) {
                Release::HoldUntil(until) => self.hold(drive, Phase::Connected, until),
                Release::Disconnect => self.disconnect(drive),
                Release::Complete(command) => self.complete(drive, command),
            },
            Phase::Disconnecting => {}
        }
    }

    fn disconnect(&mut self, drive: usize) {
        if self.rig.bus.disconnect_ms > 0.0 {
            self.signal(
                drive,
                Phase::Disconnecting,
                self.now + from_ms(self.rig.bus.disconnect_ms),
            );
        }
    }

    /// Holds the bus for something other than data.
    fn signal(&mut self, drive: usize, phase: Phase, until: Nanos) {
        self.drives[drive].recorder().note(Activity::Command, self.now, until);
        self.hold(drive, phase, until);
    }

    fn hold(&mut self, drive: usize, phase: Phase, until: Nanos) {
        self.tenure = Some(Tenure { drive, phase, since: self.now, until });
    }

    fn complete(&mut self, drive: usize, command: Command) {
        if command.op.moves_data() {
            self.data_sectors += command.sectors();
        }
        let Some(request) = self.host.complete(self.now, drive, command) else { return };
        if request.op == Op::Read {
            self.rounds.observe(drive, self.drives.len());
        }
        self.finished.push_back(Finished { tag: request.tag, at: Duration::from_nanos(self.now) });
    }

    fn new_drive(&self, drive: usize, sectors: u64) -> D {
        D::new(self.rig.clone(), sectors, self.first_disk + drive)
    }

    pub(crate) fn is_idle(&self, drive: usize) -> bool {
        self.host.is_idle(drive)
    }

    pub(crate) fn replace_drive(&mut self, drive: usize, sectors: u64) {
        self.drives[drive] = self.new_drive(drive, sectors);
        self.next_event_at = self.find_next_event();
    }

    pub(crate) fn set_slowdown(&mut self, drive: usize, factor: f64) {
        self.drives[drive].set_slowdown(factor);
    }

    pub(crate) fn start_recording(&mut self) {
        for (index, drive) in self.drives.iter_mut().enumerate() {
            *drive.recorder() = Recorder::on(self.first_disk + index);
        }
    }

    pub(crate) fn take_spans(&mut self) -> Vec<Span> {
        self.drives.iter_mut().flat_map(|drive| drive.recorder().take()).collect()
    }

    pub(crate) fn bus_stats(&self) -> BusStats {
        let held = self.tenure.as_ref().map_or(0, |tenure| self.now - tenure.since);
        BusStats {
            busy: Duration::from_nanos(self.busy + held),
            data_bytes: self.data_sectors * SECTOR_BYTES,
            reads: self.rounds.seen(),
            reads_in_rounds: self.rounds.in_order(),
        }
    }

    pub(crate) fn disk_stats(&mut self, drive: usize) -> DiskStats {
        self.drives[drive].advance(self.now);
        self.drives[drive].stats(self.now)
    }
}

/// Drives take SCSI ids 0 to 6 and then 8 upwards, round the host's 7. A higher id wins, except
/// that the ids of a wide bus rank below all narrow ones.
fn priority(drive: usize) -> (bool, usize) {
    (drive < 7, drive)
}

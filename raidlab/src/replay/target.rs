//! What a trace is replayed on.

use std::sync::Arc;
use std::time::Duration;

use emudisk::rig::Rig;
use emudisk::store::NullDisk;
use emudisk::timing::{self, Channel, Emulator, Request};
use emudisk::virtual_time::Simulation;
use futures_channel::mpsc;
use futures_util::StreamExt;
use raidcore::array::{IoError, OpenOptions};
use raidcore::disk::Durability;
use raidcore::layout::{Geometry, LayoutError};
use raidcore::sched::Policy;
use raidcore::{Array, ArrayOffset, SECTOR_BYTES, buffer};

use crate::trace::{Op, Record};

pub(super) struct Done {
    pub tag: u64,
    pub at: Duration,
}

pub(super) trait Target {
    fn size_bytes(&self) -> u64;

    /// Issues a request, which is not a trim, at `now`.
    fn submit(&mut self, now: Duration, record: &Record, tag: u64);

    /// The next completion. A request must be outstanding.
    fn next_done(&mut self) -> Result<Done, IoError>;
}

/// The bare model, with no executor and no data in between.
pub(super) struct OneDrive {
    channel: Channel,
    size_bytes: u64,
}

impl OneDrive {
    pub fn new(rig: &Rig) -> Self {
        let (mut channel, size_bytes) = (Channel::new(rig, 0), rig.drive.capacity_bytes());
        channel.add_drive(size_bytes / SECTOR_BYTES);
        Self { channel, size_bytes }
    }
}

impl Target for OneDrive {
    fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    fn submit(&mut self, now: Duration, record: &Record, tag: u64) {
        let op = match record.op {
            Op::Read => timing::Op::Read,
            Op::Write => timing::Op::Write,
            Op::WriteStable => timing::Op::WriteStable,
            Op::Flush | Op::Trim => timing::Op::Flush,
        };
        let sector = record.offset / SECTOR_BYTES;
        let sectors = (record.offset + record.len).div_ceil(SECTOR_BYTES) - sector;
        self.channel.submit(now, 0, Request { op, sector, sectors, tag });
    }

    fn next_done(&mut self) -> Result<Done, IoError> {
        let finished = self.channel.run_to_finish().expect("a request is outstanding");
        Ok(Done { tag: finished.tag, at: finished.at })
    }
}

pub(super) struct ThroughArray {
    simulation: Simulation,
    array: Array,
    sender: mpsc::UnboundedSender<Result<Done, IoError>>,
    receiver: mpsc::UnboundedReceiver<Result<Done, IoError>>,
}

impl ThroughArray {
    pub fn new(rig: &Rig, geometry: Geometry, scheduler: Policy) -> Result<Self, LayoutError> {
        let size_bytes = rig.drive.capacity_bytes();
        raidcore::layout::Layout::new(geometry, size_bytes)?;
        let simulation = Simulation::new();
        let emulator = Emulator::new(rig, simulation.runtime());
        let disk =
            |role| emulator.attach(Arc::new(NullDisk::new(format!("disk{role}"), size_bytes)));
        let mut options = OpenOptions::default();
        options.scheduler = scheduler;
        // A trace may overload the array, and then a slow answer is no sign of a sick disk.
        options.read_deadline = super::MAX_TIME;
        options.write_deadline = super::MAX_TIME;
        let disks = (0..geometry.members).map(disk).map(Some).collect();
        let array = Array::bare(geometry, disks, options, simulation.runtime())?;
        let (sender, receiver) = mpsc::unbounded();
        Ok(Self { simulation, array, sender, receiver })
    }
}

impl Target for ThroughArray {
    fn size_bytes(&self) -> u64 {
        self.array.size_bytes()
    }

    fn submit(&mut self, now: Duration, record: &Record, tag: u64) {
        let runtime = self.simulation.runtime();
        self.simulation.block_on(runtime.sleep_until(now));
        let (array, sender, record) = (self.array.clone(), self.sender.clone(), *record);
        runtime.clone().spawn(async move {
            let done = perform(&array, record).await.map(|()| Done { tag, at: runtime.now() });
            // After an error, the replay no longer listens.
            let _ = sender.unbounded_send(done);
        });
    }

    fn next_done(&mut self) -> Result<Done, IoError> {
        self.simulation.block_on(self.receiver.next()).expect("we hold a sender")
    }
}

async fn perform(array: &Array, record: Record) -> Result<(), IoError> {
    /// As much as one NBD request may carry.
    const PIECE_BYTES: u64 = 32 << 20;
    let durability = match record.op {
        Op::Flush | Op::Trim => return array.flush().await,
        Op::WriteStable => Durability::Stable,
        Op::Read | Op::Write => Durability::Cached,
    };
    let end = record.offset + record.len;
    for start in (record.offset..end).step_by(PIECE_BYTES as usize) {
        let (offset, len) = (ArrayOffset(start), (end - start).min(PIECE_BYTES) as usize);
        match record.op {
            Op::Read => drop(array.read(offset, len).await?),
            _ => array.write(offset, buffer::zeros(len), durability).await?,
        }
    }
    Ok(())
}

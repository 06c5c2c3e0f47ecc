//! What a trace is replayed on.

use std::time::Duration;

use emudisk::rig::Rig;
use emudisk::timing::{self, Channel, Request};
use futures_channel::mpsc;
use futures_util::StreamExt;
use raidcore::SECTOR_BYTES;
use raidcore::array::IoError;
use raidcore::model::Setup;

use crate::simulated::{ExperimentError, SimulatedArray};
use crate::trace::{Op, Record};

pub(super) struct Done {
    pub tag: u64,
    pub at: Duration,
}

pub(super) trait Target {
    fn size_bytes(&self) -> u64;

    /// Whether a discard does anything.
    fn discards(&self) -> bool;

    /// Issues a request at `now`, which counts from the start of the replay.
    fn submit(&mut self, now: Duration, record: &Record, tag: u64);

    /// The next completion. A request must be outstanding.
    fn next_done(&mut self) -> Result<Done, IoError>;
}

/// The bare model, with no executor and no data in between.
pub(super) struct OneDrive {
    channel: Channel,
    size_bytes: u64,
    discards: bool,
}

impl OneDrive {
    pub(crate) fn new(rig: &Rig) -> Self {
        let (mut channel, size_bytes) = (Channel::new(rig, 0), rig.drive.capacity_bytes());
        channel.add_drive(size_bytes / SECTOR_BYTES);
        Self { channel, size_bytes, discards: rig.flash.is_some() }
    }
}

impl Target for OneDrive {
    fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    fn discards(&self) -> bool {
        self.discards
    }

    fn submit(&mut self, now: Duration, record: &Record, tag: u64) {
        let op = match record.op {
            Op::Read => timing::Op::Read,
            Op::Write => timing::Op::Write,
            Op::WriteStable => timing::Op::WriteStable,
            Op::Flush => timing::Op::Flush,
            Op::Trim => timing::Op::Trim,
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
    simulated: SimulatedArray,
    /// When the array was ready.
    origin: Duration,
    sender: mpsc::UnboundedSender<Result<Done, IoError>>,
    receiver: mpsc::UnboundedReceiver<Result<Done, IoError>>,
}

impl ThroughArray {
    pub(crate) fn new(rig: &Rig, setup: &Setup) -> Result<Self, ExperimentError> {
        let simulated = SimulatedArray::new(rig, setup, 1)?;
        let (origin, (sender, receiver)) =
            (simulated.simulation.runtime().now(), mpsc::unbounded());
        Ok(Self { simulated, origin, sender, receiver })
    }
}

impl Target for ThroughArray {
    fn size_bytes(&self) -> u64 {
        self.simulated.client().size_bytes()
    }

    fn discards(&self) -> bool {
        self.simulated.client().discards()
    }

    fn submit(&mut self, now: Duration, record: &Record, tag: u64) {
        let (runtime, origin) = (self.simulated.simulation.runtime(), self.origin);
        self.simulated.simulation.block_on(runtime.sleep_until(origin + now));
        let (client, sender) = (self.simulated.client(), self.sender.clone());
        let Record { op, offset, len, .. } = *record;
        runtime.clone().spawn(async move {
            let result = client.perform(op, offset, len).await;
            // After an error, the replay no longer listens.
            let _ =
                sender.unbounded_send(result.map(|()| Done { tag, at: runtime.now() - origin }));
        });
    }

    fn next_done(&mut self) -> Result<Done, IoError> {
        self.simulated.simulation.block_on(self.receiver.next()).expect("we hold a sender")
    }
}

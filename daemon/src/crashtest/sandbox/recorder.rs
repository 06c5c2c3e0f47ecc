//! From clients' requests to a history.
//!
//! It watches the front ends and not the disk. So a request stays one entry however the array cuts
//! it up, and the flush that the server adds after a disconnect is not taken for the client's.
//!
//! A write is entered when it completes and a flush when it arrives, so a flush covers just the
//! writes that its client can have waited for.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use emudisk::faults::{Fault, FaultyDisk};
use parking_lot::Mutex;
use raidcore::SECTOR_BYTES;
use raidcore::disk::Durability;
use tokio_util::sync::CancellationToken;

use super::disk::{self, ImageDisk};
use crate::crashtest::history::{Entry, History, MAX_DATA_BYTES, TooLong, Write};
use crate::crashtest::image::{Image, Sectors};
use crate::export::{
    ConnectionObserver, Export, MAX_TRANSFER_BYTES, Op, Outcome, RequestObserver, RequestRecord,
};

/// With none, a write would be over before a flush that did not wait for it could arrive.
const SERVICE_TIME: Duration = Duration::from_micros(200);

#[derive(Clone)]
pub(crate) struct Recorder(Arc<Shared>);

struct Shared {
    disk: Arc<ImageDisk>,
    /// The same disk, as the array has it.
    slowed: Arc<FaultyDisk>,
    tape: Mutex<Tape>,
    overflowed: CancellationToken,
}

struct Tape {
    phase: Phase,
    changes_in_flight: HashMap<u64, Change>,
    tickets: u64,
}

enum Phase {
    /// With the last mark.
    SettingUp(Option<String>),
    Recording(History),
    Overflowed(TooLong),
}

struct Change {
    op: Op,
    bytes: Range<u64>,
    durability: Durability,
}

impl Recorder {
    /// Over a blank volume. Until [`start`](Self::start), all that is written counts as durable.
    pub(crate) fn new(sectors: u64) -> anyhow::Result<Self> {
        let disk = Arc::new(ImageDisk::new(Image::blank(sectors)));
        let timers = emudisk::real_time::runtime().context("cannot start a thread")?;
        let slowed = Arc::new(FaultyDisk::new(disk.clone(), timers, 0));
        let phase = Phase::SettingUp(None);
        let tape = Mutex::new(Tape { phase, changes_in_flight: HashMap::new(), tickets: 0 });
        Ok(Self(Arc::new(Shared { disk, slowed, tape, overflowed: CancellationToken::new() })))
    }

    pub(crate) fn export(&self) -> Export {
        let mut export = disk::export(self.0.slowed.clone());
        export.observer = Some(Arc::new(self.clone()));
        export
    }

    pub(crate) fn start(&self) -> anyhow::Result<()> {
        self.0.slowed.inject(Fault::Slow { delay: SERVICE_TIME, jitter: Duration::ZERO });
        let (phase, base) = (&mut self.0.tape.lock().phase, self.0.disk.snapshot());
        let limit_gib = MAX_DATA_BYTES >> 30;
        ensure!(
            base.stored_bytes() <= MAX_DATA_BYTES,
            "the setup stores more than {limit_gib} GiB; store less"
        );
        if let Phase::SettingUp(mark) = phase {
            *phase = Phase::Recording(History::new(base, mark.take()));
        }
        Ok(())
    }

    pub(crate) fn mark(&self, text: String) {
        match &mut self.0.tape.lock().phase {
            Phase::SettingUp(mark) => *mark = Some(text),
            phase => self.enter(phase, Entry::Mark(text)),
        }
    }

    /// Completes if the history outgrows its limits.
    pub(crate) async fn overflowed(&self) {
        self.0.overflowed.cancelled().await;
    }

    /// What has been recorded since the start.
    pub(crate) fn finish(&self) -> Result<History, TooLong> {
        match std::mem::replace(&mut self.0.tape.lock().phase, Phase::SettingUp(None)) {
            Phase::SettingUp(mark) => Ok(History::new(self.0.disk.snapshot(), mark)),
            Phase::Recording(history) => Ok(history),
            Phase::Overflowed(error) => Err(error),
        }
    }

    fn enter(&self, phase: &mut Phase, entry: Entry) {
        if let Phase::Recording(history) = phase
            && let Err(error) = history.push(entry, &self.0.disk.snapshot())
        {
            *phase = Phase::Overflowed(error);
            self.0.overflowed.cancel();
        }
    }
}

impl Change {
    /// A log has no way to say "zeros", so those are data unless they are very many.
    fn writes(&self) -> impl Iterator<Item = Write> {
        let Range { start, end } = self.bytes;
        let touched = start / SECTOR_BYTES..end.div_ceil(SECTOR_BYTES);
        let covered = start.div_ceil(SECTOR_BYTES)..end / SECTOR_BYTES;
        let is_discard = self.op == Op::Trim || end - start > MAX_TRANSFER_BYTES.into();
        let discarded =
            if is_discard && !covered.is_empty() { covered } else { touched.end..touched.end };
        let write = |sectors: Sectors, is_discard| {
            (!sectors.is_empty()).then_some(Write {
                sectors,
                durability: self.durability,
                is_discard,
            })
        };
        let (head, tail) = (touched.start..discarded.start, discarded.end..touched.end);
        [write(head, false), write(discarded, true), write(tail, false)].into_iter().flatten()
    }
}

impl RequestObserver for Recorder {
    fn connect(&self) -> Box<dyn ConnectionObserver> {
        Box::new(self.clone())
    }
}

impl ConnectionObserver for Recorder {
    fn started(&self, _: Op, _: u64, _: u32) {}

    fn finished(&self, _: &RequestRecord) {}

    fn began(&self, op: Op, offset: u64, len: u32, durability: Durability) -> u64 {
        let Tape { phase, changes_in_flight, tickets } = &mut *self.0.tape.lock();
        *tickets += 1;
        match op {
            Op::Flush => self.enter(phase, Entry::Flush),
            Op::Write | Op::WriteZeroes | Op::Trim if len > 0 => {
                let bytes = offset..offset + u64::from(len);
                changes_in_flight.insert(*tickets, Change { op, bytes, durability });
            }
            _ => {}
        }
        *tickets
    }

    fn ended(&self, ticket: Option<u64>, record: &RequestRecord) {
        let Tape { phase, changes_in_flight, .. } = &mut *self.0.tape.lock();
        let change = ticket.and_then(|ticket| changes_in_flight.remove(&ticket));
        if let Some(change) = change.filter(|_| record.outcome == Outcome::Done) {
            change.writes().for_each(|write| self.enter(phase, Entry::Write(write)));
        }
    }
}

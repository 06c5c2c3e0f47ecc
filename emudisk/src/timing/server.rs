//! A link to a server: a command passes a throttle, the link and a worker, and travels back.
//!
//! Each stage takes commands in their order, so a command's end is known when it is submitted.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::time::Duration;

use raidcore::SECTOR_BYTES;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::command::{Finished, Op, Request};
use super::device::BusyTime;
use super::timeline::{Activity, Recorder, Span};
use super::{BusStats, DiskStats, NEVER, Nanos, from_ms, transfer_time};
use crate::rig::{Bus, Server};

/// What a [`Channel`](super::Channel) has in place of a bus, with the same methods.
#[derive(Debug)]
pub(super) struct Link {
    bus: Bus,
    server: Server,
    first_disk: usize,
    now: Nanos,
    volumes: Vec<Volume>,
    /// When the throttle's bucket will be full again.
    bucket_full_at: Nanos,
    link_free_at: Nanos,
    workers_free_at: BinaryHeap<Reverse<Nanos>>,
    /// The end, the volume and the tag of each command.
    running: BinaryHeap<Reverse<(Nanos, usize, u64)>>,
    finished: VecDeque<Finished>,
    chance: ChaCha8Rng,
    stats: BusStats,
}

#[derive(Debug, Default)]
struct Volume {
    sectors: u64,
    slowdown: f64,
    /// Absent while a flush would have nothing to do.
    unflushed_sectors: Option<u64>,
    /// When the last flush ends.
    flushed_at: Nanos,
    outstanding: usize,
    busy: BusyTime,
    commands: u64,
    recorder: Recorder,
}

impl Link {
    pub(crate) fn new(bus: &Bus, server: &Server, first_disk: usize) -> Self {
        Self {
            bus: bus.clone(),
            server: server.clone(),
            first_disk,
            now: 0,
            volumes: Vec::new(),
            bucket_full_at: 0,
            link_free_at: 0,
            workers_free_at: vec![Reverse(0); server.workers as usize].into(),
            running: BinaryHeap::new(),
            finished: VecDeque::new(),
            chance: ChaCha8Rng::seed_from_u64(first_disk as u64),
            stats: BusStats::default(),
        }
    }

    pub(crate) fn add_drive(&mut self, sectors: u64) -> usize {
        self.volumes.push(Volume::default());
        self.replace_drive(self.volumes.len() - 1, sectors);
        self.volumes.len() - 1
    }

    pub(crate) fn replace_drive(&mut self, drive: usize, sectors: u64) {
        let sectors = sectors.max(self.server.sectors);
        self.volumes[drive] = Volume { sectors, slowdown: 1.0, ..Volume::default() };
    }

    pub(crate) fn submit(&mut self, now: Nanos, drive: usize, request: Request) {
        let Request { op, sector, sectors, tag } = request;
        let is_inside = sector.saturating_add(sectors) <= self.volumes[drive].sectors;
        assert!(
            op == Op::Flush || sectors > 0 && is_inside,
            "{request:?} is empty or outside the drive"
        );
        self.advance(now);
        let moved = if op.moves_data() { sectors } else { 0 };
        let sent_at = self.pass_throttle(moved).max(self.link_free_at);
        let mb_per_s = self.bus.mb_per_s_of(op != Op::Read);
        let crossing = from_ms(self.bus.command_ms) + transfer_time(moved, mb_per_s);
        self.link_free_at = sent_at.saturating_add(crossing);
        self.stats.busy += Duration::from_nanos(crossing);
        self.stats.data_bytes += moved * SECTOR_BYTES;

        let work_ms = self.work_ms(drive, op, moved);
        let volume = &mut self.volumes[drive];
        let mut worker = self.workers_free_at.peek_mut().expect("there is a worker");
        let begun_at = worker.0.max(self.link_free_at);
        worker.0 = begun_at.saturating_add(from_ms(work_ms * volume.slowdown));
        let mut end = worker.0.saturating_add(from_ms(self.server.latency_ms * volume.slowdown));
        if op == Op::Flush {
            end = end.max(volume.flushed_at);
            volume.flushed_at = end;
        }
        self.running.push(Reverse((end, drive, tag)));
        volume.recorder.note(Activity::CacheTransfer, sent_at, self.link_free_at);
        volume.recorder.note(Activity::Media, begun_at, worker.0);
        volume.outstanding += 1;
        volume.busy.note(self.now, true);
    }

    /// When the bucket has enough for `sectors`.
    fn pass_throttle(&mut self, sectors: u64) -> Nanos {
        let Some(throttle) = self.server.throttle else { return self.now };
        let refill = transfer_time(sectors, throttle.mb_per_s);
        self.bucket_full_at = self.bucket_full_at.max(self.now).saturating_add(refill);
        let burst = from_ms(throttle.burst_mb / throttle.mb_per_s * 1e3);
        self.bucket_full_at.saturating_sub(burst).max(self.now)
    }

    fn work_ms(&mut self, drive: usize, op: Op, moved: u64) -> f64 {
        let (server, unflushed) = (&self.server, &mut self.volumes[drive].unflushed_sectors);
        let moving_ms = |sectors, mb_per_s: Option<f64>| {
            mb_per_s.map_or(0.0, |rate| transfer_time(sectors, rate) as f64 / 1e6)
        };
        let flush_ms = |sectors| server.flush_ms + moving_ms(sectors, server.flush_mb_per_s);
        if matches!(op, Op::Write | Op::Zero | Op::Trim) {
            *unflushed.get_or_insert(0) += moved;
        }
        let own_ms = match op {
            Op::Read => server.read_ms,
            Op::Write | Op::Zero | Op::Trim => server.write_ms,
            Op::WriteStable => server.write_ms + flush_ms(moved),
            Op::Flush => unflushed.take().map_or(0.0, flush_ms),
            Op::Prefetch => 0.0,
        };
        let exponential = -(1.0 - self.chance.random::<f64>()).ln();
        (own_ms + moving_ms(moved, server.worker_mb_per_s))
            * (1.0 + server.variation * (exponential - 1.0))
    }

    pub(crate) fn next_event_at(&self) -> Nanos {
        self.running.peek().map_or(NEVER, |Reverse((end, ..))| *end)
    }

    pub(crate) fn advance(&mut self, now: Nanos) {
        while let Some(&Reverse((end, drive, tag))) = self.running.peek().filter(|it| it.0.0 <= now)
        {
            self.running.pop();
            let volume = &mut self.volumes[drive];
            (volume.outstanding, volume.commands) = (volume.outstanding - 1, volume.commands + 1);
            volume.busy.note(end, volume.outstanding > 0);
            self.finished.push_back(Finished { tag, at: Duration::from_nanos(end) });
        }
        self.now = self.now.max(now);
    }

    pub(crate) fn pop_finished(&mut self) -> Option<Finished> {
        self.finished.pop_front()
    }

    pub(crate) fn run_to_finish(&mut self) -> Option<Finished> {
        if self.finished.is_empty() && !self.running.is_empty() {
            self.advance(self.next_event_at());
        }
        self.pop_finished()
    }

    pub(crate) fn is_idle(&self, drive: usize) -> bool {
        self.volumes[drive].outstanding == 0
    }

    pub(crate) fn set_slowdown(&mut self, drive: usize, factor: f64) {
        self.volumes[drive].slowdown = factor;
    }

    pub(crate) fn start_recording(&mut self) {
        for (index, volume) in self.volumes.iter_mut().enumerate() {
            volume.recorder = Recorder::on(self.first_disk + index);
        }
    }

    pub(crate) fn take_spans(&mut self) -> Vec<Span> {
        self.volumes.iter_mut().flat_map(|volume| volume.recorder.take()).collect()
    }

    pub(crate) fn bus_stats(&self) -> BusStats {
        self.stats.clone()
    }

    pub(crate) fn disk_stats(&mut self, drive: usize) -> DiskStats {
        let Volume { busy, commands, .. } = &self.volumes[drive];
        let busy = busy.total(self.now);
        DiskStats { busy, arm_busy: busy, commands: *commands, ..DiskStats::default() }
    }
}

//! Jobs like fio's, on one bare drive.

use std::time::Duration;

use emudisk::rig::Rig;
use emudisk::timing::{Channel, Op, Request};
use raidcore::SECTOR_BYTES;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// A client that keeps `depth` requests outstanding.
#[derive(Clone, Copy)]
pub(super) struct Job {
    pub op: Op,
    pub size_bytes: u64,
    pub depth: usize,
    pub places: Places,
    /// A flush follows every so many requests.
    pub flush_every: Option<u64>,
}

#[derive(Clone, Copy)]
pub(super) enum Places {
    Random { within_bytes: u64 },
    Sequential { from_bytes: u64 },
}

impl Job {
    /// Requests of 4 KiB over the whole drive, one at a time.
    pub(crate) fn random(op: Op) -> Self {
        let places = Places::Random { within_bytes: u64::MAX };
        Self { op, size_bytes: 4096, depth: 1, places, flush_every: None }
    }

    pub(crate) fn sequential(op: Op, from_bytes: u64) -> Self {
        let places = Places::Sequential { from_bytes };
        Self { op, size_bytes: 1 << 20, depth: 4, places, flush_every: None }
    }

    pub(crate) fn flushing(flush_every: u64) -> Self {
        Self { flush_every: Some(flush_every), ..Self::random(Op::Write) }
    }
}

/// What one job saw.
#[derive(Default)]
pub(super) struct Log {
    /// In order of completion.
    pub request_ms: Vec<f64>,
    pub flush_ms: Vec<f64>,
    elapsed: Duration,
    size_bytes: u64,
}

impl Log {
    pub(crate) fn per_s(&self) -> f64 {
        self.request_ms.len() as f64 / self.elapsed.as_secs_f64()
    }

    pub(crate) fn mb_per_s(&self) -> f64 {
        self.per_s() * self.size_bytes as f64 / 1e6
    }

    pub(crate) fn percentile_ms(&self, percent: usize) -> f64 {
        let mut sorted = self.request_ms.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[sorted.len() * percent / 100]
    }
}

pub(super) fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// A drive that keeps its state from one run to the next.
pub(super) struct Bench {
    channel: Channel,
    capacity_bytes: u64,
    now: Duration,
    random: ChaCha8Rng,
}

/// One outstanding request of a job.
struct Slot {
    job: usize,
    since: Duration,
    is_flush: bool,
}

impl Bench {
    pub(crate) fn new(rig: &Rig, seed: u64) -> Self {
        let (mut channel, capacity_bytes) = (Channel::new(rig, 0), rig.drive.capacity_bytes());
        channel.add_drive(capacity_bytes / SECTOR_BYTES);
        let random = ChaCha8Rng::seed_from_u64(seed);
        Self { channel, capacity_bytes, now: Duration::ZERO, random }
    }

    pub(crate) fn rest(&mut self, time: Duration) {
        self.now += time;
    }

    pub(crate) fn run(&mut self, job: Job, requests: usize) -> Log {
        let [log] = self.run_together([job], requests);
        log
    }

    /// As [`run`](Self::run), after as many requests again that fill the caches.
    pub(crate) fn sustain(&mut self, job: Job, requests: usize) -> Log {
        self.run(job, requests);
        self.run(job, requests)
    }

    /// Runs the jobs until the first has made `requests`.
    pub(crate) fn run_together<const N: usize>(
        &mut self,
        jobs: [Job; N],
        requests: usize,
    ) -> [Log; N] {
        let began = self.now;
        let mut logs = jobs.map(|job| Log { size_bytes: job.size_bytes, ..Log::default() });
        let (mut issued, mut slots) = ([0; N], Vec::new());
        for (index, job) in jobs.iter().enumerate() {
            for _ in 0..job.depth {
                self.issue(job, &mut issued[index], slots.len());
                slots.push(Slot { job: index, since: began, is_flush: false });
            }
        }
        while let Some(finished) = self.channel.run_to_finish() {
            self.now = finished.at;
            if logs[0].request_ms.len() >= requests {
                continue;
            }
            let (tag, slot) = (finished.tag, &mut slots[finished.tag as usize]);
            let (job, log) = (&jobs[slot.job], &mut logs[slot.job]);
            let times = if slot.is_flush { &mut log.flush_ms } else { &mut log.request_ms };
            times.push((self.now - slot.since).as_secs_f64() * 1e3);
            log.elapsed = self.now - began;
            let is_flush_due = job.flush_every.is_some_and(|every| issued[slot.job] % every == 0);
            (slot.since, slot.is_flush) = (self.now, is_flush_due && !slot.is_flush);
            if slot.is_flush {
                let flush = Request { op: Op::Flush, sector: 0, sectors: 0, tag };
                self.channel.submit(self.now, 0, flush);
            } else {
                self.issue(job, &mut issued[slot.job], tag as usize);
            }
        }
        logs
    }

    fn issue(&mut self, job: &Job, issued: &mut u64, slot: usize) {
        let offset = match job.places {
            Places::Random { within_bytes } => {
                let blocks = within_bytes.min(self.capacity_bytes) / job.size_bytes;
                self.random.random_range(0..blocks) * job.size_bytes
            }
            Places::Sequential { from_bytes } => from_bytes + *issued * job.size_bytes,
        };
        *issued += 1;
        let (sector, sectors) = (offset / SECTOR_BYTES, job.size_bytes / SECTOR_BYTES);
        self.channel.submit(self.now, 0, Request { op: job.op, sector, sectors, tag: slot as u64 });
    }
}

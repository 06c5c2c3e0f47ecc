//! The journal's steady state: how large its rounds get, and how they share the disks with reads.

use super::footprint::Op;
use super::network::Solution;
use super::phase::Demand;
use super::round::Rounds;
use super::{Case, Cost, fitted};
use crate::format::BLOCK_BYTES;
use crate::model::{Alignment, Sizes};

/// The cache holds no more than can be committed in this time.
const BACKLOG_S: f64 = 4.0;
/// How long a write waits for company.
const GATHER_S: f64 = 0.05;
/// What the cache charges on top for a write that continues no other.
const SEEK_CHARGE_BYTES: f64 = (28 << 10) as f64;

impl Case<'_> {
    /// Adds the journal's writes to `reading`, the cost of the mean request's reads.
    pub(super) fn with_journal(&self, reading: &Cost, writes: &Demand) -> Solution {
        let committing = self.committing(reading, writes);
        let elapsed_s = self.together_s(reading, &committing);
        // Writes wait only while the cache is full or is being flushed.
        let writing = 1.0 - self.hindered_s(reading, &committing) / elapsed_s;
        Solution { cost: Cost { elapsed_s, ..reading.plus(&committing, 1.0) }, writing }
    }

    /// The rounds' cost for the mean request.
    fn committing(&self, reading: &Cost, random_writes: &Demand) -> Cost {
        let (write_bytes, run) = (self.workload.write_sizes.mean_bytes(), self.run());
        let joined = (run > 1.0).then(|| {
            let (sizes, alignment) =
                (Sizes::fixed((run * write_bytes) as u64), Alignment::Bytes(write_bytes as u64));
            Demand::of(self.setup, Op::Write, &sizes, alignment, self.disks.hardware.bus.disks)
        });
        let rounds = Rounds {
            disks: &self.disks,
            metadata: self.metadata,
            demand: joined.as_ref().unwrap_or(random_writes),
            record_bytes: self.record_bytes(),
        };
        // Those who flush take turns: half of them write while the other half's round runs.
        let unflushed = (self.clients / 2.0).max(1.0) / self.workload.flushes_per_write / run;
        let most = self.full_round(&rounds, run * write_bytes).min(unflushed).max(1.0);
        let runs_per_request = (1.0 - self.workload.read_share) / run;
        let (mut runs, mut marks, mut each) = (most, 0.0, Cost::default());
        for _ in 0..16 {
            let round = rounds.cost(runs, marks);
            each = round.times(runs_per_request / runs);
            let runs_per_s = runs_per_request / self.together_s(reading, &each);
            marks = 1.0 - (1.0 - self.metadata.unmarked(runs_per_s)).powf(runs);
            // Unless the cache is full, a round takes what arrived during the one before.
            let arrivals = self.rounds_s(reading, &each) / self.clients_s(reading, &each);
            runs = (runs * arrivals).max(runs_per_s * GATHER_S).max(1.0).min(most);
        }
        each
    }

    /// The default size of a member's journal.
    fn record_bytes(&self) -> f64 {
        let preferred = (self.setup.member_bytes / 64).max(2 * self.setup.geometry.chunk_bytes);
        preferred.clamp(512 << 10, 16 << 20) as f64
    }

    /// How many sequential writes the cache joins into one.
    fn run(&self) -> f64 {
        let (setup, workload) = (self.setup, self.workload);
        let room_bytes = (setup.write_cache_bytes as f64)
            .min(self.record_bytes() * setup.geometry.data_units() as f64);
        let run = (1.0 / (1.0 - workload.sequential_share))
            .min(room_bytes / workload.write_sizes.mean_bytes())
            .min(self.clients / workload.flushes_per_write);
        if run > 1.5 { run } else { 1.0 }
    }

    /// How many writes of `bytes` a round takes when the cache is always full.
    fn full_round(&self, rounds: &Rounds, bytes: f64) -> f64 {
        let charge_bytes = bytes.max(BLOCK_BYTES as f64) + SEEK_CHARGE_BYTES;
        let most = (self.setup.write_cache_bytes as f64 / charge_bytes).max(1.0);
        let next = |writes: f64| {
            (BACKLOG_S * writes / rounds.cost(writes, 0.0).elapsed_s).max(1.0).min(most)
        };
        fitted::ROUND_SHARE.get() * (0..4).fold(most, |writes, _| next(writes))
    }

    /// The array's time for reads, when they share the disks with the rounds.
    fn hindered_s(&self, reading: &Cost, committing: &Cost) -> f64 {
        let hindrance = if self.disks.order.sorts() {
            fitted::HINDRANCE_SORTED.get()
        } else {
            fitted::HINDRANCE.get()
        };
        let unflushed = (1.0 - self.workload.flushes_per_write).max(0.0);
        // A shared bus cannot carry both at once.
        let on_bus_s = (reading.bus_s + committing.bus_s) * self.disks.bus_share;
        let mut lost_s = (hindrance * committing.elapsed_s)
            .max(on_bus_s / fitted::MIXED_BUS_LOAD.get() - reading.elapsed_s);
        if self.disks.order.sorts() {
            // Each read waits out only part of a turn of bulk work, and many wait together.
            let wait_s = fitted::ACCESSES_AHEAD.get() * committing.busy_s / committing.accesses;
            lost_s = lost_s.min(self.workload.read_share * wait_s / self.clients);
        }
        if self.reads.is_some() { reading.elapsed_s + unflushed * lost_s } else { 0.0 }
    }

    /// The rounds run behind the reads, until the cache is full or a client waits for a flush.
    fn together_s(&self, reading: &Cost, committing: &Cost) -> f64 {
        self.clients_s(reading, committing).max(self.rounds_s(reading, committing))
    }

    /// The time per request at which the clients would go if the cache never filled.
    fn clients_s(&self, reading: &Cost, committing: &Cost) -> f64 {
        let flushing_s = self.workload.flushes_per_write.min(1.0) * committing.elapsed_s;
        self.hindered_s(reading, committing) + flushing_s
    }

    /// The time per request of the rounds, with the reads in their way.
    fn rounds_s(&self, reading: &Cost, committing: &Cost) -> f64 {
        let taken_s = (reading.busy_s / self.disks.count).max(reading.bus_s * self.disks.bus_share);
        committing.elapsed_s + fitted::READS_EXPOSED.get() * taken_s
    }
}

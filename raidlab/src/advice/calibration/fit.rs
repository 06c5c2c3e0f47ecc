//! Finds the values at which a rig gives the latencies that were measured.

use std::time::Duration;

use emudisk::rig::Rig;
use emudisk::timing::{Channel, Op, Request};
use raidcore::SECTOR_BYTES;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::scaling::{Command, Timing};

/// Tries for each value that is free.
const TRIES: usize = 60;

/// Positive values, and the text of the rig that has them.
pub(super) struct Family<'a, const N: usize> {
    pub text: &'a dyn Fn([f64; N]) -> String,
    pub loads: &'a [Timing],
}

impl<const N: usize> Family<'_, N> {
    /// Takes the best of `guesses`, and changes a few of its values at a time for as long as that
    /// helps. Returns the values and their error.
    pub(crate) fn fit(&self, guesses: impl IntoIterator<Item = [f64; N]>) -> ([f64; N], f64) {
        let scored = guesses.into_iter().map(|values| (values, self.error(values)));
        let mut best = scored.min_by(|a, b| a.1.total_cmp(&b.1)).expect("there is a guess");
        let mut random = ChaCha8Rng::seed_from_u64(1);
        for done in 0..TRIES * N {
            let reach = 1.5 * 0.03_f64.powf(done as f64 / (TRIES * N) as f64);
            let mut values = best.0;
            for _ in 0..random.random_range(1..=3) {
                values[random.random_range(0..N)] *= random.random_range(-reach..reach).exp();
            }
            let error = self.error(values);
            if error < best.1 {
                best = (values, error);
            }
        }
        best
    }

    /// The root mean square of the logarithms of rig over disk.
    fn error(&self, values: [f64; N]) -> f64 {
        let Ok(rig) = Rig::from_toml(&format!("name = \"fit\"\n{}", (self.text)(values)), "")
        else {
            return f64::INFINITY;
        };
        let pairs = simulate(&rig, self.loads).zip(self.loads);
        let squares = pairs.map(|(ms, load)| (ms.max(1e-6) / load.measured_ms).ln().powi(2));
        (squares.sum::<f64>() / self.loads.len() as f64).sqrt()
    }
}

/// The mean latency of each load on a drive of `rig`, in ms. Loads were kept within a throttle's
/// burst, so it is left out.
pub(super) fn simulate<'a>(rig: &Rig, loads: &'a [Timing]) -> impl Iterator<Item = f64> + use<'a> {
    let mut rig = rig.clone();
    rig.server.iter_mut().for_each(|server| server.throttle = None);
    let mut channel = Channel::new(&rig, 0);
    channel.add_drive(loads.iter().map(|load| load.span_bytes / SECTOR_BYTES).max().unwrap_or(1));
    let random = ChaCha8Rng::seed_from_u64(1);
    let mut bench =
        Bench { channel, has_platters: rig.has_platters(), now: Duration::ZERO, random };
    loads.iter().map(move |load| bench.mean_ms(load))
}

struct Bench {
    channel: Channel,
    has_platters: bool,
    now: Duration,
    random: ChaCha8Rng,
}

impl Bench {
    fn mean_ms(&mut self, load: &Timing) -> f64 {
        let enough = 40 + 3 * load.depth;
        match load.command {
            Command::Read => self.total_ms(load, Op::Read, enough) / enough as f64,
            // A hard drive's cache fills over several loads, so it gets as many as the disk did.
            Command::Write => {
                let count = if self.has_platters { load.count } else { load.count.min(8 * enough) };
                let total_ms = self.total_ms(load, Op::Write, count);
                self.flush_ms();
                total_ms / count as f64
            }
            Command::Flush => {
                const FLUSHES: usize = 12;
                let flush_ms = |_| {
                    self.total_ms(load, Op::Write, 0);
                    self.flush_ms()
                };
                (0..FLUSHES).map(flush_ms).sum::<f64>() / FLUSHES as f64
            }
        }
    }

    /// The times of the `count` commands that follow the first `depth`, added up.
    fn total_ms(&mut self, load: &Timing, op: Op, count: usize) -> f64 {
        let depth = load.depth;
        let (sectors, mut issued_at, mut total) = (load.bytes / SECTOR_BYTES, Vec::new(), 0.0);
        for finished in 0..depth + count {
            while issued_at.len() < (finished + depth).min(depth + count) {
                let sector = self.random.random_range(0..load.span_bytes / load.bytes) * sectors;
                let tag = issued_at.len() as u64;
                self.channel.submit(self.now, 0, Request { op, sector, sectors, tag });
                issued_at.push(self.now);
            }
            let tag = self.finish();
            total += if tag < depth { 0.0 } else { (self.now - issued_at[tag]).as_secs_f64() };
        }
        total * 1e3
    }

    fn flush_ms(&mut self) -> f64 {
        let issued_at = self.now;
        self.channel.submit(issued_at, 0, Request { op: Op::Flush, sector: 0, sectors: 0, tag: 0 });
        self.finish();
        (self.now - issued_at).as_secs_f64() * 1e3
    }

    fn finish(&mut self) -> usize {
        let finished = self.channel.run_to_finish().expect("a command is outstanding");
        self.now = finished.at;
        finished.tag as usize
    }
}

//! Finds the values at which a rig gives the latencies that were measured.

use std::time::Duration;

use emudisk::rig::Rig;
use emudisk::timing::{Channel, Op, Request};
use nalgebra::{DMatrix, DVector};
use raidcore::SECTOR_BYTES;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::scaling::{Command, Timing};

/// Random tries for each value that is free.
const TRIES: usize = 30;
/// How many of the guesses are followed downhill, and for how many steps.
const STARTS: usize = 4;
const STEPS: usize = 8;
/// The logarithm of the change by which a slope is found. Rounding hides a smaller one.
const NUDGE: f64 = 0.05;
/// A time that is less than this share of a lone command's is mostly noise, and matters little.
const NEGLIGIBLE_SHARE: f64 = 0.1;

/// Positive values, and the text of the rig that has them.
pub(super) struct Family<'a, const N: usize> {
    pub text: &'a dyn Fn([f64; N]) -> String,
    pub loads: &'a [Timing],
}

/// Values, and their [`error`].
type Scored<const N: usize> = ([f64; N], f64);

impl<const N: usize> Family<'_, N> {
    /// The values that fit best, and their error.
    pub(super) fn fit(&self, guesses: impl IntoIterator<Item = [f64; N]>) -> Scored<N> {
        let mut starts: Vec<_> = guesses.into_iter().map(|values| self.scored(values)).collect();
        starts.sort_by(|a, b| a.1.total_cmp(&b.1));
        let ends = starts.into_iter().take(STARTS).map(|start| self.descend(start));
        self.descend(self.jostle(ends.reduce(better).expect("there is a guess")))
    }

    /// Levenberg-Marquardt steps on the logarithms, which can move values that only help together.
    fn descend(&self, mut best: Scored<N>) -> Scored<N> {
        let moved = |values: [f64; N], logs: &dyn Fn(usize) -> f64| {
            std::array::from_fn(|index| values[index] * logs(index).exp())
        };
        for _ in 0..STEPS {
            let Some(here) = misses(&(self.text)(best.0), self.loads) else { break };
            let slope = |free| {
                let nudged = moved(best.0, &|index| if index == free { NUDGE } else { 0.0 });
                (misses(&(self.text)(nudged), self.loads).unwrap_or(here.clone()) - &here) / NUDGE
            };
            let slopes = DMatrix::from_columns(&(0..N).map(slope).collect::<Vec<_>>());
            let step = |damping: f64| {
                let normal = slopes.tr_mul(&slopes) + DMatrix::identity(N, N) * damping;
                let logs = normal.cholesky()?.solve(&slopes.tr_mul(&here));
                Some(self.scored(moved(best.0, &|index| -logs[index].clamp(-2.0, 2.0))))
            };
            match [0.01, 0.2, 4.0].into_iter().filter_map(step).reduce(better) {
                Some(next) if next.1 < 0.99 * best.1 => best = next,
                _ => break,
            }
        }
        best
    }

    /// Changes a few values at a time by chance, which also moves those that are whole numbers.
    fn jostle(&self, mut best: Scored<N>) -> Scored<N> {
        let mut random = ChaCha8Rng::seed_from_u64(1);
        for done in 0..TRIES * N {
            let reach = 1.5 * 0.03_f64.powf(done as f64 / (TRIES * N) as f64);
            let mut values = best.0;
            for _ in 0..random.random_range(1..=3) {
                values[random.random_range(0..N)] *= random.random_range(-reach..reach).exp();
            }
            best = better(best, self.scored(values));
        }
        best
    }

    fn scored(&self, values: [f64; N]) -> Scored<N> {
        (values, error(&(self.text)(values), self.loads))
    }
}

fn better<const N: usize>(a: Scored<N>, b: Scored<N>) -> Scored<N> {
    if b.1 < a.1 { b } else { a }
}

/// The root mean square of the [`misses`] of the rig with these `tables`.
pub(super) fn error(tables: &str, loads: &[Timing]) -> f64 {
    misses(tables, loads).map_or(f64::INFINITY, |all| all.norm() / (all.len() as f64).sqrt())
}

/// For each load, the logarithm of the rig's time over the disk's. `None` if there is no such rig.
fn misses(tables: &str, loads: &[Timing]) -> Option<DVector<f64>> {
    let rig = Rig::from_toml(&format!("name = \"fit\"\n{tables}"), "").ok()?;
    let floor_ms = NEGLIGIBLE_SHARE * loads[0].measured_ms;
    let miss = |(ms, load): (f64, &Timing)| ((ms + floor_ms) / (load.measured_ms + floor_ms)).ln();
    Some(DVector::from_iterator(loads.len(), simulate(&rig, loads).zip(loads).map(miss)))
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

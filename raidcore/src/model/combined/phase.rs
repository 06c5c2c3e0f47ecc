//! A workload's requests, boiled down to a few kinds of fork-join phase.

use std::collections::BTreeMap;

use super::footprint::{Extent, Mapper, Op};
use crate::layout::Level;
use crate::model::workload::gcd;
use crate::model::{Alignment, Setup, Sizes};
use crate::{Role, SECTOR_BYTES};

/// The places in the layout at which requests are tried, over all sizes.
const STARTS: f64 = 256.0;
const STARTS_PER_SIZE_MIN: u64 = 16;

/// What a phase does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    Read,
    /// A write to a place that the request has not read.
    Write,
    /// A write to the place that the request has just read.
    Rewrite,
}

/// What a phase asks of each disk that it reaches, on average.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Access {
    pub kind: Kind,
    pub bytes: f64,
    pub commands: f64,
    pub gap_bytes: f64,
}

impl Access {
    pub(crate) fn plain(kind: Kind, bytes: f64) -> Self {
        Self { kind, bytes, commands: 1.0, gap_bytes: 0.0 }
    }
}

/// Commands that are issued together. The request goes on when the last has completed.
#[derive(Clone, Copy, Debug)]
pub(super) struct Phase {
    /// How often it occurs in a request.
    pub frequency: f64,
    pub access: Access,
    /// The disks that it reaches.
    pub disks: f64,
    /// How many of them share a bus with each other, at most.
    pub on_one_bus: f64,
    /// How many of them are independent. Disks that are always used together have their arms in
    /// the same place and the same queue, and count once.
    pub arms: f64,
    /// By how much the longest of its accesses exceeds their mean, without and with the gaps.
    pub excess_bytes: [f64; 2],
}

/// The phases of one kind of request.
#[derive(Clone, Debug)]
pub(super) struct Demand {
    pub phases: Vec<Phase>,
    /// The reads and the writes of a request, by role.
    pub visits: [Vec<f64>; 2],
}

/// One phase of one tried request.
struct Sample {
    weight: f64,
    size_bytes: u64,
    kind: Kind,
    extents: Vec<Extent>,
}

impl Sample {
    fn roles(&self) -> impl Iterator<Item = usize> + Clone {
        (0..self.extents.len()).filter(|&role| !self.extents[role].is_empty())
    }

    fn on_one_bus(&self, disks_per_bus: usize) -> f64 {
        let reached = |bus: &[Extent]| bus.iter().filter(|extent| !extent.is_empty()).count();
        self.extents.chunks(disks_per_bus.max(1)).map(reached).max().unwrap_or(0) as f64
    }
}

impl Demand {
    /// Averages over the sizes, and over the places in the layout where they may start.
    pub(crate) fn of(
        setup: &Setup,
        op: Op,
        sizes: &Sizes,
        alignment: Alignment,
        disks_per_bus: usize,
    ) -> Self {
        let samples = samples(setup, op, sizes, alignment);
        let together = Together::count(&samples, setup.geometry.members);
        let mut groups = BTreeMap::<_, Vec<&Sample>>::new();
        for sample in &samples {
            // Half an octave of width is one kind of phase.
            let width = (2.0 * (sample.roles().count() as f64).log2()) as u32;
            groups.entry((sample.kind, sample.size_bytes.ilog2(), width)).or_default().push(sample);
        }
        let phases =
            groups.values().map(|samples| average(samples, &together, disks_per_bus)).collect();
        let mut visits = [(); 2].map(|()| vec![0.0; setup.geometry.members]);
        for sample in &samples {
            let visits = &mut visits[usize::from(sample.kind != Kind::Read)];
            sample.roles().for_each(|role| visits[role] += sample.weight);
        }
        visits.iter_mut().for_each(|visits| even_out(setup, visits));
        Self { phases, visits }
    }

    /// The sum over a request's accesses of `value`.
    pub(crate) fn total(&self, value: impl Fn(&Access) -> f64) -> f64 {
        self.phases.iter().map(|phase| phase.frequency * phase.disks * value(&phase.access)).sum()
    }

    /// The mean access of the phases that `is_wanted` accepts, with how many a request makes.
    pub(crate) fn mean_access(
        &self,
        kind: Kind,
        is_wanted: impl Fn(Kind) -> bool,
    ) -> (f64, Access) {
        let total = |value: fn(&Access) -> f64| {
            self.total(|access| if is_wanted(access.kind) { value(access) } else { 0.0 })
        };
        let count = total(|_| 1.0);
        let mean = |value| total(value) / count.max(f64::MIN_POSITIVE);
        let (bytes, commands) = (mean(|access| access.bytes), mean(|access| access.commands));
        (count, Access { kind, bytes, commands, gap_bytes: mean(|access| access.gap_bytes) })
    }

    /// The load of the busiest disk, as a share of that of all disks together.
    pub(crate) fn busiest_share(visits: &[f64]) -> f64 {
        visits.iter().copied().fold(0.0, f64::max) / visits.iter().sum::<f64>()
    }
}

fn samples(setup: &Setup, op: Op, sizes: &Sizes, alignment: Alignment) -> Vec<Sample> {
    const GOLDEN: f64 = 0.618_033_988_749_895;
    let (mapper, mut samples) = (Mapper::new(setup), Vec::new());
    let copies =
        if setup.geometry.level.has_parity() { 1 } else { 1 + setup.geometry.check_units() };
    let mut turn = 0.0;
    for (size_bytes, share) in sizes.shares() {
        let step_bytes = alignment.step_bytes(&setup.geometry, size_bytes).max(SECTOR_BYTES);
        let step_bytes = gcd(step_bytes, mapper.period_bytes());
        let cases = mapper.period_bytes() / step_bytes * copies as u64;
        let tries = cases.min(((share * STARTS) as u64).max(STARTS_PER_SIZE_MIN));
        for index in 0..tries {
            // Multiples of the golden ratio cover the cases evenly, in step with no period.
            turn = (turn + GOLDEN) % 1.0;
            let case = if tries == cases { index } else { (turn * cases as f64) as u64 };
            let (start, copy) = (case / copies as u64 * step_bytes, case as usize % copies);
            let footprint = mapper.map(op, start, size_bytes, copy);
            let was_read = |(read, write): (&Extent, &Extent)| write.is_empty() || !read.is_empty();
            let rewrites = footprint.reads.iter().zip(&footprint.writes).all(was_read);
            let kind = if rewrites { Kind::Rewrite } else { Kind::Write };
            let weight = share / tries as f64;
            for (kind, extents) in [(Kind::Read, footprint.reads), (kind, footprint.writes)] {
                samples.push(Sample { weight, size_bytes, kind, extents });
            }
        }
    }
    samples.retain(|sample| sample.roles().next().is_some());
    samples
}

fn average(samples: &[&Sample], together: &Together, disks_per_bus: usize) -> Phase {
    let sum =
        |value: &dyn Fn(&Sample) -> f64| samples.iter().map(|s| s.weight * value(s)).sum::<f64>();
    let (frequency, accesses) = (sum(&|_| 1.0), sum(&|sample| sample.roles().count() as f64));
    let mean = |value: fn(&Extent) -> f64| sum(&|s| s.extents.iter().map(value).sum()) / accesses;
    let access = Access {
        kind: samples[0].kind,
        bytes: mean(|extent| extent.bytes),
        commands: mean(|extent| extent.commands),
        gap_bytes: mean(|extent| extent.gap_bytes),
    };
    let excess = |len: fn(&Extent) -> f64| {
        (sum(&|s| s.extents.iter().map(len).fold(0.0, f64::max)) / frequency - mean(len)).max(0.0)
    };
    Phase {
        frequency,
        access,
        disks: accesses / frequency,
        on_one_bus: sum(&|sample| sample.on_one_bus(disks_per_bus)) / frequency,
        arms: sum(&|sample| together.arms(sample)) / frequency,
        excess_bytes: [excess(|e| e.bytes), excess(|e| e.bytes + e.gap_bytes)],
    }
}

/// Where the layout favours no member, differences between them are only those of sampling.
fn even_out(setup: &Setup, visits: &mut [f64]) {
    let level = setup.geometry.level;
    if level == Level::Raid4 || level == Level::Raid10 && !setup.missing.is_empty() {
        return;
    }
    let present = |role: &usize| setup.is_present(Role(*role));
    let mean = visits.iter().sum::<f64>() / (0..visits.len()).filter(present).count() as f64;
    (0..visits.len()).filter(present).for_each(|role| visits[role] = mean);
}

/// How often two members are in the same phase.
struct Together {
    members: usize,
    weights: Vec<f64>,
}

impl Together {
    fn count(samples: &[Sample], members: usize) -> Self {
        let mut weights = vec![0.0; members * members];
        for sample in samples {
            let roles: Vec<_> = sample.roles().collect();
            for a in &roles {
                roles.iter().for_each(|b| weights[a * members + b] += sample.weight);
            }
        }
        Self { members, weights }
    }

    fn weight(&self, a: usize, b: usize) -> f64 {
        self.weights[a * self.members + b]
    }

    /// Each disk of a phase is independent of the one before if another phase has parted them.
    fn arms(&self, sample: &Sample) -> f64 {
        let parted = |(a, b)| {
            let both = self.weight(a, b);
            1.0 - both / (self.weight(a, a) + self.weight(b, b) - both)
        };
        1.0 + sample.roles().zip(sample.roles().skip(1)).map(parted).sum::<f64>()
    }
}

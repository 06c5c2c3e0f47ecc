//! Driving an array to saturation, over a range of requests.

use std::sync::Arc;
use std::time::Duration;

use emudisk::rig::Rig;
use futures_util::FutureExt;
use raidcore::disk::{DiskError, Durability};
use raidcore::layout::{Geometry, Level, MAX_MEMBERS};
use raidcore::model::profile::AccessMode;
use raidcore::sched::Policy;
use raidcore::{Disk, Runtime};

use super::noise::noise;
use super::{Point, Shape};
use crate::closed_loop::clients::{self, Window};
use crate::closed_loop::{Experiment, ExperimentError, Load, Request, SizeDistribution};
use crate::trace::Op;

const SMALLEST_BYTES: u64 = 4 << 10;
const LARGEST_BYTES: u64 = 4 << 20;

/// Requests stop growing once they take this many times as long as the smallest. By then transfer
/// outweighs positioning, so both can be fitted.
const SLOWDOWN_MAX: f64 = 3.0;

/// Whether a sweep reads or writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// It reads.
    Read,
    /// It overwrites.
    Write,
}

/// A series of measurements of one array.
#[derive(Clone, Copy, Debug)]
pub struct Sweep {
    /// The array as it is.
    pub shape: Shape,
    /// What the requests do.
    pub direction: Direction,
    /// Seeds their places.
    pub seed: u64,
}

impl Sweep {
    /// Measures arrays of a rig's disks: the given shape, the same with a bus for each disk, and
    /// one with twice the disks, each over a range of chunks. `progress` is told the share done.
    pub fn simulated(
        &self,
        rig: &Rig,
        scheduler: Policy,
        mut progress: impl FnMut(f64),
    ) -> Result<Vec<Point>, ExperimentError> {
        let mut points: Vec<Point> = Vec::new();
        let chunks = doublings(SMALLEST_BYTES, LARGEST_BYTES).step_by(2).collect::<Vec<_>>();
        for (done, &chunk_bytes) in chunks.iter().enumerate() {
            let (first, design) = (points.len(), self.design(chunk_bytes));
            for (index, &(shape, request_bytes)) in design.iter().enumerate() {
                let mut rig = rig.clone();
                rig.bus.disks_per_bus = shape.geometry.members.div_ceil(shape.buses) as u32;
                let point = self.saturate(shape, request_bytes, async |load| {
                    let mut experiment = Experiment::new(&rig, shape.geometry, load);
                    experiment.setup.scheduler = scheduler;
                    (experiment.requests, experiment.seed) = (500, self.seed);
                    experiment.run().map(|outcome| outcome.requests_per_s)
                });
                points.push(point.now_or_never().expect("a simulation never waits")?);
                progress(
                    (done as f64 + (index + 1) as f64 / design.len() as f64) / chunks.len() as f64,
                );
            }
            if points[first].unloaded_s > SLOWDOWN_MAX * points[0].unloaded_s && done >= 2 {
                break;
            }
        }
        Ok(points)
    }

    /// Measures a device as it is, over a range of request sizes, for at least `duration` at each
    /// load. `progress` is told the share done.
    pub async fn device(
        &self,
        disk: &Arc<dyn Disk>,
        runtime: &Runtime,
        duration: Duration,
        mut progress: impl FnMut(f64),
    ) -> Result<Vec<Point>, DiskError> {
        let size_bytes = disk.info().size_bytes;
        let noise = noise(LARGEST_BYTES, self.seed);
        let issue = async |Request { op, offset, len }| match op {
            Op::Read => disk.read(offset, len).await.map(drop),
            // A write cache would hide what the write costs.
            _ => disk.write(offset, noise.slice(..len).into(), Durability::Stable).await,
        };
        let sizes =
            doublings(SMALLEST_BYTES, LARGEST_BYTES.min(size_bytes / 4)).collect::<Vec<_>>();
        let (mut points, mut seed) = (Vec::<Point>::new(), self.seed);
        for &request_bytes in &sizes {
            let point = self.saturate(self.shape, request_bytes, async |load| {
                // New places each time, so that no cache remembers them.
                seed = seed.wrapping_add(1);
                let requests = load.requests(self.shape.geometry, size_bytes, seed);
                let clients = load.concurrency as u64;
                let window = Window { warm_up: clients, requests: (2 * clients).max(32), duration };
                let run = clients::run(runtime, load.concurrency, window, requests, &issue, || ());
                let measured = run.await?.expect("the requests have no end");
                Ok::<_, DiskError>(measured.per_s(measured.transfers()))
            });
            points.push(point.await?);
            progress(points.len() as f64 / sizes.len() as f64);
            let (first, last) = (&points[0], &points[points.len() - 1]);
            if last.unloaded_s > SLOWDOWN_MAX * first.unloaded_s && points.len() >= 8 {
                break;
            }
        }
        Ok(points)
    }

    /// The shapes and request sizes to try with one chunk.
    fn design(&self, chunk_bytes: u64) -> Vec<(Shape, u64)> {
        let Shape { geometry, buses } = self.shape;
        let (disks, more) = (geometry.members, (2 * geometry.members).min(MAX_MEMBERS));
        let mut shapes = vec![(disks, disks)];
        if buses < disks {
            shapes.extend([(disks, buses), (more, buses)]);
        }
        let cases = shapes.into_iter().flat_map(|(members, buses)| {
            let geometry = Geometry { members, chunk_bytes, ..geometry };
            let data = geometry.data_units();
            let mut chunks = match self.direction {
                _ if geometry.level == Level::Raid1 => vec![1],
                Direction::Write if geometry.level.has_parity() => vec![1, 2.min(data), data],
                _ => vec![1, members.div_ceil(2).min(8)],
            };
            chunks.dedup();
            chunks.into_iter().map(move |n| (Shape { geometry, buses }, n as u64 * chunk_bytes))
        });
        cases.filter(|&(_, bytes)| bytes <= crate::closed_loop::REQUEST_BYTES_MAX).collect()
    }

    /// Quadruples the load until throughput stops following it.
    async fn saturate<E>(
        &self,
        shape: Shape,
        request_bytes: u64,
        mut requests_per_s: impl AsyncFnMut(Load) -> Result<f64, E>,
    ) -> Result<Point, E> {
        const FLAT: f64 = 1.25;
        let sizes = SizeDistribution::Fixed(request_bytes);
        let (mode, load): (_, fn(_, _) -> _) = match self.direction {
            Direction::Read => (AccessMode::Read, Load::reads),
            Direction::Write => {
                (AccessMode::of_write(&shape.geometry, request_bytes), Load::writes)
            }
        };
        let transform = mode.transform(&shape.geometry, request_bytes);
        let clients_max = (8.0 * shape.geometry.members as f64 / transform.accesses).max(16.0);
        let alone = requests_per_s(load(sizes, 1)).await?;
        let (mut clients, mut before, mut last) = (1, 0.0, alone);
        while last > FLAT * before && (clients as f64) < clients_max {
            clients *= 4;
            (before, last) = (last, requests_per_s(load(sizes, clients)).await?);
        }
        // Near saturation, each further client adds the bottleneck's service time to the latency.
        let max_requests_per_s = last * 3.0 / (4.0 - (last / before).clamp(1.0, FLAT));
        Ok(Point {
            shape,
            mode,
            request_bytes,
            transform,
            unloaded_s: 1.0 / alone,
            max_requests_per_s,
        })
    }
}

fn doublings(first: u64, most: u64) -> impl Iterator<Item = u64> {
    std::iter::successors(Some(first), |bytes| Some(bytes * 2))
        .take_while(move |&bytes| bytes <= most)
}

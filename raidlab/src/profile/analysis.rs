//! From saturated throughputs to a profile for each bottleneck, and back.

use std::fmt;

use raidcore::model::profile::{AccessMode, Profile, Transform};
use serde::Serialize;

use super::regression::{Errors, least_squares};
use super::{Point, Shape};

/// A point that takes this much longer than the disks explain has another bottleneck.
const UNEXPLAINED: f64 = 1.15;

/// No arm positions faster than this.
const POSITIONING_S_MIN: f64 = 1e-3;

/// Something that can be the bottleneck.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Resource {
    /// The disks.
    Disks,
    /// The buses, or whatever else several disks share.
    Bus,
    /// Something too quick for a disk: the server, the network or flash.
    Host,
}

impl Resource {
    fn count(self, shape: &Shape) -> usize {
        match self {
            Self::Disks => shape.geometry.members,
            Self::Bus => shape.buses,
            Self::Host => 1,
        }
    }
}

impl fmt::Display for Resource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Disks => "disks",
            Self::Bus => "bus",
            Self::Host => "host",
        })
    }
}

/// The profile of one resource, fitted to the points that it limits.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Fit {
    /// Whose it is.
    pub resource: Resource,
    /// Its overheads.
    #[serde(flatten)]
    pub profile: Profile,
    /// Those of the overheads per request, per access and per byte that were kept.
    pub t_statistics: [Option<f64>; 3],
    /// How well it fits.
    #[serde(flatten)]
    pub errors: Errors,
    /// How many points it was fitted to.
    pub points: usize,
}

impl Fit {
    /// Fits the time that `resource` spends on each request. A term that the points cannot
    /// separate, or that comes out negative, is dropped.
    fn new(resource: Resource, times: &[(Transform, f64)]) -> Option<Self> {
        // Only the host sees whole requests.
        let fixed = if resource == Resource::Host { 0 } else { 1 };
        let fit = |terms: &[usize]| {
            let row = |&(count, seconds): &(Transform, f64)| {
                let overheads = [1.0, count.accesses, count.bytes];
                (terms.iter().map(|&term| overheads[term]).collect(), seconds)
            };
            let fitted = least_squares(&times.iter().map(row).collect::<Vec<_>>())?;
            let kept = [0, 1, 2].map(|term| Some(fitted[terms.iter().position(|&t| t == term)?]));
            let [per_request_s, per_access_s, per_byte_s] =
                kept.map(|k| k.map_or(0.0, |k| k.value));
            let profile = Profile { per_request_s, per_access_s, per_byte_s };
            let pairs: Vec<_> = times.iter().map(|&(f, s)| (s, profile.service_s(f))).collect();
            fitted.iter().all(|k| k.value > 0.0).then(|| Self {
                resource,
                profile,
                t_statistics: kept.map(|k| k.map(|k| k.t_statistic)),
                errors: Errors::of(&pairs),
                points: times.len(),
            })
        };
        fit(&[fixed, 2]).or_else(|| {
            let single = [fit(&[2]), fit(&[fixed])].into_iter().flatten();
            single.min_by(|a, b| a.errors.max_error.total_cmp(&b.errors.max_error))
        })
    }

    /// At saturation the resource is always busy (equation 5.24).
    fn saturated<'a>(
        resource: Resource,
        points: impl IntoIterator<Item = &'a Point>,
    ) -> Option<Self> {
        let time = |point: &Point| {
            (point.transform, resource.count(&point.shape) as f64 / point.max_requests_per_s)
        };
        Self::new(resource, &points.into_iter().map(time).collect::<Vec<_>>())
    }

    fn max_requests_per_s(&self, shape: &Shape, transform: Transform) -> f64 {
        self.profile.max_requests_per_s(self.resource.count(shape), transform)
    }
}

/// The most that an array can deliver.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Limit {
    /// What saturates first.
    pub bottleneck: Resource,
    /// The throughput at which it does.
    pub requests_per_s: f64,
}

/// The profiles of one access mode.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Analysis {
    /// The mode.
    pub mode: AccessMode,
    /// One for each resource that was ever the bottleneck.
    pub profiles: Vec<Fit>,
    /// One disk serving one request at a time, where no scheduler can shorten its seeks.
    pub unloaded: Option<Fit>,
    /// How well the profiles together explain every point.
    pub overall: Errors,
    /// The measurements.
    pub points: Vec<Point>,
}

impl Analysis {
    /// Analyses each mode that has enough points.
    pub fn of(points: &[Point]) -> Vec<Self> {
        use AccessMode::*;
        let analyse = |mode| {
            let points: Vec<_> =
                points.iter().filter(|point| point.mode == mode).cloned().collect();
            let has_one_shape = points.iter().all(|point| point.shape == points[0].shape);
            let profiles =
                if has_one_shape { split_by_size(&points) } else { split_by_shape(&points) }?;
            let alone = points.iter().filter(|point| point.transform.accesses == 1.0);
            let alone: Vec<_> = alone.map(|point| (point.transform, point.unloaded_s)).collect();
            let unloaded = Fit::new(Resource::Disks, &alone);
            Some(Self {
                mode,
                overall: envelope_errors(&profiles, &points),
                profiles,
                unloaded,
                points,
            })
        };
        [Read, Write, ReadModifyWrite, ReconstructWrite].into_iter().filter_map(analyse).collect()
    }

    /// What an array of `shape`, measured or not, can do with requests of this size.
    pub fn limit(&self, shape: &Shape, request_bytes: u64) -> Limit {
        limit(&self.profiles, shape, self.mode.transform(&shape.geometry, request_bytes))
    }
}

fn limit(fits: &[Fit], shape: &Shape, transform: Transform) -> Limit {
    let limits = fits.iter().map(|fit| Limit {
        bottleneck: fit.resource,
        requests_per_s: fit.max_requests_per_s(shape, transform),
    });
    limits.min_by(|a, b| a.requests_per_s.total_cmp(&b.requests_per_s)).expect("there is a profile")
}

fn envelope_errors(fits: &[Fit], points: &[Point]) -> Errors {
    let times = |point: &Point| {
        let fitted = limit(fits, &point.shape, point.transform).requests_per_s;
        (1.0 / point.max_requests_per_s, 1.0 / fitted)
    };
    Errors::of(&points.iter().map(times).collect::<Vec<_>>())
}

/// Disks with a bus each can only be limited by themselves. The bus gets what they leave over.
fn split_by_shape(points: &[Point]) -> Option<Vec<Fit>> {
    let is_unshared = |point: &&Point| point.shape.buses >= point.shape.geometry.members;
    let disks = Fit::saturated(Resource::Disks, points.iter().filter(is_unshared))?;
    let unexplained = points.iter().filter(|point| !is_unshared(point)).filter(|point| {
        disks.max_requests_per_s(&point.shape, point.transform)
            > UNEXPLAINED * point.max_requests_per_s
    });
    Some([disks].into_iter().chain(Fit::saturated(Resource::Bus, unexplained)).collect())
}

/// In an array that cannot be changed, disks limit small requests and a bus large ones. The bus
/// is believed only if it halves the error.
fn split_by_size(points: &[Point]) -> Option<Vec<Fit>> {
    const POINTS_MIN: usize = 3;
    let error = |fits: &[Fit]| envelope_errors(fits, points).max_error;
    let mut whole = Fit::saturated(Resource::Disks, points)?;
    let smallest = points.first()?;
    if (smallest.shape.geometry.members as f64 / smallest.max_requests_per_s) < POSITIONING_S_MIN {
        whole = Fit::saturated(Resource::Host, points)?;
    }
    if whole.resource == Resource::Host || 1.0 + error(&[whole]) < UNEXPLAINED {
        return Some(vec![whole]);
    }
    let splits = (POINTS_MIN..=points.len().saturating_sub(POINTS_MIN)).filter_map(|at| {
        let (small, large) = points.split_at(at);
        Some(vec![Fit::saturated(Resource::Disks, small)?, Fit::saturated(Resource::Bus, large)?])
    });
    let best = splits.min_by(|a, b| error(a).total_cmp(&error(b)));
    best.filter(|fits| error(fits) < error(&[whole]) / 2.0).or(Some(vec![whole]))
}

#[cfg(test)]
mod tests {
    use raidcore::layout::{Geometry, Level};

    use super::*;

    const DISK: Profile = Profile { per_request_s: 0.0, per_access_s: 12e-3, per_byte_s: 70e-9 };
    const BUS: Profile = Profile { per_request_s: 0.0, per_access_s: 0.2e-3, per_byte_s: 55e-9 };

    fn shape(disks: usize, buses: usize) -> Shape {
        Shape { geometry: Geometry::new(Level::Raid0, disks, 128 << 10), buses }
    }

    fn analysis(rate: impl Fn(Transform) -> f64) -> Analysis {
        let point = |power: u32| {
            let (shape, mode, request_bytes) = (shape(4, 1), AccessMode::Read, 1 << power);
            let transform = mode.transform(&shape.geometry, request_bytes);
            let (unloaded_s, max_requests_per_s) = (DISK.service_s(transform), rate(transform));
            Point { shape, mode, request_bytes, transform, unloaded_s, max_requests_per_s }
        };
        Analysis::of(&(12..=21).map(point).collect::<Vec<_>>()).remove(0)
    }

    #[test]
    fn two_bottlenecks_are_told_apart_and_each_has_its_cure() {
        let found = analysis(|f| DISK.max_requests_per_s(4, f).min(BUS.max_requests_per_s(1, f)));
        assert!(found.overall.max_error < 1e-6, "{found:?}");
        let bottleneck = |shape, bytes| found.limit(&shape, bytes).bottleneck;
        assert_eq!(bottleneck(shape(4, 1), 4096), Resource::Disks);
        assert_eq!(bottleneck(shape(4, 1), 128 << 10), Resource::Bus);
        assert_eq!(bottleneck(shape(4, 2), 128 << 10), Resource::Disks);
    }

    #[test]
    fn no_bus_is_invented_for_disks_alone() {
        assert_eq!(analysis(|f| DISK.max_requests_per_s(4, f)).profiles.len(), 1);
    }

    #[test]
    fn what_is_too_quick_for_a_disk_is_the_host() {
        let found = analysis(|f| 1.0 / (20e-6 + f.bytes * 1e-9));
        assert_eq!(found.profiles[0].resource, Resource::Host);
    }
}

//! The combined predictor.

use super::profile::AccessMode;
use super::{Bottleneck, Hardware, Prediction, Setup, Sizes, Workload};
use crate::layout::Layout;

pub(super) fn predict(
    hardware: &Hardware,
    setup: &Setup,
    layout: &Layout,
    workload: &Workload,
) -> Prediction {
    let (geometry, drive) = (layout.geometry(), &hardware.drive);
    let disks = (0..geometry.members).filter(|&role| setup.is_present(crate::Role(role)));
    let disks = disks.count() as f64;
    let buses = geometry.members.div_ceil(hardware.bus.disks.max(1)) as f64;
    let positioning_s = hardware.overhead_s() + drive.positioning_s();
    let cost = |sizes: &Sizes, is_write: bool| {
        let bytes = sizes.mean_bytes() as u64;
        let mode = if is_write { AccessMode::of_write(geometry, bytes) } else { AccessMode::Read };
        let count = mode.transform(geometry, bytes);
        let passes = if mode == AccessMode::ReadModifyWrite { 2.0 } else { 1.0 };
        let service_s = positioning_s + count.bytes / count.accesses / drive.bytes_per_s();
        let bus_s = passes * count.bytes / hardware.bus.bytes_per_s / buses;
        [passes * service_s, passes * service_s * count.accesses / disks, bus_s]
    };
    let (read, write) = (cost(&workload.read_sizes, false), cost(&workload.write_sizes, true));
    let [alone_s, disk_s, bus_s] =
        [0, 1, 2].map(|i| workload.read_share * read[i] + (1.0 - workload.read_share) * write[i]);
    let clients = workload.concurrency.max(1.0);
    let latency_s = (alone_s + (clients - 1.0) * disk_s).max(alone_s / 2.0 + clients * bus_s);
    let requests_per_s = clients / latency_s;
    Prediction {
        requests_per_s,
        bytes_per_s: requests_per_s * workload.mean_bytes(),
        latency_s,
        read_latency_s: (workload.read_share > 0.0).then(|| latency_s * read[0] / alone_s),
        write_latency_s: (workload.read_share < 1.0).then(|| latency_s * write[0] / alone_s),
        disk_utilization: requests_per_s * disk_s,
        bus_utilization: requests_per_s * bus_s,
        disk_service_s: positioning_s,
        bottleneck: Bottleneck::among(requests_per_s * disk_s, 0.0, requests_per_s * bus_s),
    }
}

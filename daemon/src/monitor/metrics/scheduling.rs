//! The scheduler's choices and prefetches, and the emulator's buses and punctuality.

use emudisk::timing::{Lateness, Stats};
use raidcore::sched::Policy;

use super::Exposition;
use crate::monitor::Watched;

pub(crate) fn collect(out: &mut Exposition, watched: &Watched) {
    let buses = watched.array.scheduler().buses();
    let disks =
        |mode| buses.iter().filter(|bus| bus.mode == mode).map(|bus| bus.disks).sum::<usize>();
    let modes = Policy::ALL.into_iter().filter(|&mode| mode != Policy::Auto);
    out.gauge("scheduler_disks", "Disks that are being scheduled in each way.")
        .each("mode", modes.map(|mode| (mode, disks(mode))));

    let counters = watched.array.scheduler().counters();
    out.counter("prefetches_issued_total", "Times that a disk was told to load data early.")
        .set(counters.prefetches_issued);
    out.counter("prefetches_used_total", "Prefetches whose data was then read.")
        .set(counters.prefetches_used);
    out.counter("prefetches_wasted_total", "Prefetches whose data was not read in time.")
        .set(counters.prefetches_wasted);
    if let Some(emulator) = &watched.emulator {
        emulation(out, &emulator.stats());
    }
}

fn emulation(out: &mut Exposition, stats: &Stats) {
    let buses = || stats.buses.iter().enumerate();
    out.counter("bus_busy_seconds_total", "Time for which a device held the emulated bus.")
        .each("bus", buses().map(|(number, bus)| (number, bus.busy.as_secs_f64())));
    out.counter("bus_bytes_total", "Data that the emulated bus carried.")
        .each("bus", buses().map(|(number, bus)| (number, bus.data_bytes)));

    let Lateness { count, sum, buckets, .. } = stats.lateness;
    let bounds_seconds = Lateness::BOUNDS.map(|bound| bound.as_secs_f64());
    out.histogram("emulator_lateness_seconds", "How late the emulator delivered completions.")
        .distribution(bounds_seconds.into_iter().zip(buckets), count, sum.as_secs_f64());
}

//! Rigs for disks without moving parts: a server, and flash.

use raidcore::SECTOR_BYTES;

use super::Calibration;
use super::fit::Family;

/// What the loads of reads say at a glance. The fits start from here.
struct Glance {
    /// A small read alone.
    alone_ms: f64,
    /// The time for each small read, at the depth that gives the most.
    each_ms: f64,
    best_mb_per_s: f64,
}

impl Calibration {
    fn glance(&self) -> Glance {
        let reads = self.reads();
        let small = reads.iter().filter(|load| load.bytes == reads[0].bytes);
        let rates =
            reads.iter().map(|it| (it.depth as u64 * it.bytes) as f64 / 1e3 / it.measured_ms);
        Glance {
            alone_ms: reads[0].measured_ms,
            each_ms: small.map(|it| it.measured_ms / it.depth as f64).fold(f64::MAX, f64::min),
            best_mb_per_s: rates.fold(0.01, f64::max).min(1e5),
        }
    }

    pub(super) fn fit_server(&self) -> String {
        let Glance { alone_ms, each_ms, best_mb_per_s } = self.glance();
        // The limit on small reads is either the link, or some number of workers.
        let by_link =
            [0.5 * alone_ms, 256.0, 0.5 * alone_ms, each_ms, best_mb_per_s, best_mb_per_s];
        let by_workers = (0..8).flat_map(|power| {
            let workers = f64::from(1 << power);
            let read_ms = (each_ms * workers).min(0.99 * alone_ms);
            [(1.0, 30.0), (1.0, 1.0), (30.0, 1.0 / workers), (30.0, 30.0)].map(|(link, worker)| {
                let [link, worker] = [link, worker].map(|times| (times * best_mb_per_s).min(1e6));
                [alone_ms - read_ms, workers, read_ms, each_ms / 20.0, link, worker]
            })
        });
        let text = |reading| self.server(reading, None);
        let (reading, _) =
            Family { text: &text, loads: self.reads() }.fit(by_workers.chain([by_link]));
        let Some([write_ms, flush_ms]) = self.write_and_flush_ms() else {
            return text(reading);
        };
        // To reads, twice the workers with twice the time look like a longer round trip. Writes tell.
        let [latency_ms, workers, read_ms, command_ms, link, worker] = reading;
        let guesses = [0.25, 0.5, 1.0, 2.0, 4.0, 8.0].into_iter().flat_map(|times| {
            let latency_ms = (latency_ms + (1.0 - times) * read_ms).max(0.01 * alone_ms);
            let [write, flush] = [write_ms, flush_ms].map(|ms| (ms - latency_ms).max(ms / 8.0));
            let (workers, read, worker) = (workers * times, read_ms * times, worker / times);
            [1.0, 30.0].map(|quicker| {
                let storing = (quicker * best_mb_per_s).min(1e6);
                [latency_ms, workers, read, command_ms, link, worker, write, link, flush, storing]
            })
        });
        let text = |[a, b, c, d, e, f, writing @ ..]: [f64; 10]| {
            self.server([a, b, c, d, e, f], Some(writing))
        };
        text(Family { text: &text, loads: &self.timings }.fit(guesses).0)
    }

    fn server(&self, reading: [f64; 6], writing: Option<[f64; 4]>) -> String {
        let [latency_ms, workers, read_ms, command_ms, mb_per_s, worker_mb_per_s] = reading;
        let [write_ms, write_mb_per_s, flush_ms, flush_mb_per_s] =
            writing.unwrap_or([read_ms, mb_per_s, read_ms, 1e6]);
        let assumed = if writing.is_some() { "" } else { " # assumed" };
        // From the 10th percentile of an exponential time to its 90th is ln 9 times its mean.
        let variation = (self.random_read_spread_ms / 9_f64.ln() / read_ms).min(1.0);
        let throttle = self.throttle.map_or(String::new(), |it| {
            let [rate, burst] = [it.bytes_per_s, it.burst_bytes].map(|bytes| bytes / 1e6);
            format!("throttle = {{ mb_per_s = {rate:.2}, burst_mb = {burst:.2} }}\n")
        });
        format!(
            "[bus]\n\
             mb_per_s = {mb_per_s:.2}\n\
             write_mb_per_s = {write_mb_per_s:.2}{assumed}\n\
             command_ms = {command_ms:.5}\n\
             disks_per_bus = 1 # assumed: change it if the disks share a server or its link\n\n\
             [controller]\n\
             queue_depth = 128 # assumed\n\n\
             [server]\n\
             sectors = {}\n\
             latency_ms = {latency_ms:.4}\n\
             workers = {workers:.0}\n\
             worker_mb_per_s = {worker_mb_per_s:.2}\n\
             variation = {variation:.3}\n\
             read_ms = {read_ms:.4}\n\
             write_ms = {write_ms:.4}{assumed}\n\
             flush_ms = {flush_ms:.4}{assumed}\n\
             flush_mb_per_s = {flush_mb_per_s:.2}{assumed}\n\
             {throttle}",
            self.size_bytes / SECTOR_BYTES
        )
    }

    pub(super) fn fit_flash(&self) -> String {
        let Glance { alone_ms, each_ms, best_mb_per_s } = self.glance();
        let guesses = [1.0, 2.0, 4.0, 8.0, 16.0].into_iter().flat_map(|dies| {
            [(0.5, 1.0), (0.1, 1.0), (0.5, 2.0)].map(|(decoding, bus)| {
                let [bus, channel] = [bus, 0.5].map(|times| times * best_mb_per_s);
                [0.2 * alone_ms, 0.65 * alone_ms, dies, decoding * each_ms, bus, channel]
            })
        });
        // Every command waits for the latency, so the quickest of them bounds it.
        let quickest_ms = self.timings.iter().map(|it| it.measured_ms).fold(f64::MAX, f64::min);
        let bounded = |mut reading: [f64; 6]| {
            reading[0] = reading[0].min(0.9 * quickest_ms);
            reading
        };
        let text = |reading| self.flash(bounded(reading), None);
        let (reading, _) = Family { text: &text, loads: self.reads() }.fit(guesses);
        let reading = bounded(reading);
        let writing = self.write_and_flush_ms().map(|[write_ms, flush_ms]| {
            // Without power-loss protection a flush programs two pages, which takes far longer.
            let is_protected = flush_ms < 4.0 * write_ms;
            let program_ms = if is_protected { 1.0 } else { flush_ms / 2.0 };
            let text = |writing| self.flash(reading, Some((writing, is_protected)));
            let guesses =
                [0.3, 1.0, 3.0].map(|times| [0.1 * write_ms, reading[4], times * program_ms]);
            (Family { text: &text, loads: self.writes() }.fit(guesses).0, is_protected)
        });
        self.flash(reading, writing)
    }

    fn flash(&self, reading: [f64; 6], writing: Option<([f64; 3], bool)>) -> String {
        let [latency_ms, sense_ms, dies, read_ms, mb_per_s, channel_mb_per_s] = reading;
        let ([write_ms, write_mb_per_s, program_ms], is_protected) =
            writing.unwrap_or(([read_ms, mb_per_s, 1.0], false));
        let assumed = if writing.is_some() { "" } else { " # assumed" };
        // Pages have one, two or three levels, and most of the spread comes from that.
        let level_ms = (self.random_read_spread_ms / 2.0).min(sense_ms / 2.0);
        format!(
            "[host]\n\
             adapter = \"eager\" # assumed\n\n\
             [bus]\n\
             mb_per_s = {mb_per_s:.2}\n\
             write_mb_per_s = {write_mb_per_s:.2}{assumed}\n\
             disks_per_bus = 1 # assumed: change it if the disks share a bus\n\n\
             [controller]\n\
             read_miss_ms = {read_ms:.5}\n\
             write_ms = {write_ms:.5}{assumed}\n\
             queue_depth = 128 # assumed\n\n\
             [flash]\n\
             sectors = {}\n\
             latency_ms = {latency_ms:.4}\n\
             channels = 8 # assumed\n\
             dies_per_channel = {dies:.0}\n\
             channel_mb_per_s = {channel_mb_per_s:.1}\n\
             sense_ms = {:.4}\n\
             read_levels = [1, 2, 3] # assumed\n\
             level_ms = {level_ms:.4}\n\
             program_ms = {program_ms:.4}{assumed}\n\
             power_loss_protection = {is_protected}{assumed}\n\
             # The rest is assumed.\n\
             spare_share = 0.1\n\
             page_sectors = 128\n\
             pages_per_block = 256\n\
             erase_ms = 5.0\n\
             buffer_sectors = 32768\n",
            self.size_bytes / SECTOR_BYTES,
            (sense_ms - 2.0 * level_ms).max(0.0),
        )
    }
}

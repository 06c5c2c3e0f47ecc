//! The rig of a hard drive.

use raidcore::SECTOR_BYTES;

use super::Calibration;
use super::fit::Family;

/// Reads cannot tell heads from cylinders. Any split gives the same times.
const HEADS: u64 = 8;

/// A gain above this is more than noise.
const QUEUEING_GAIN_MIN: f64 = 1.2;

impl Calibration {
    /// Reads give the mechanism directly. Writes choose among three kinds of cache.
    pub(super) fn fit_platters(&self, revolution_ms: f64) -> String {
        let mechanism = self.mechanism(revolution_ms);
        let rig = |write_ms: &str, write_segments: u32, cache: &str| {
            format!("{}{cache}\n{mechanism}", self.electronics(write_ms, write_segments))
        };
        let decoding_ms = self.cached_read_ms.unwrap_or(0.0);
        let Some([write_ms, flush_ms]) = self.write_and_flush_ms() else {
            return rig(
                &format!("{decoding_ms:.4} # assumed"),
                0,
                "write_back = false # assumed\n",
            );
        };
        let loads = self.writes();
        let through = |[ms]: [f64; 1]| rig(&format!("{ms:.4}"), 0, "write_back = false\n");
        let back = |[ms, segments]: [f64; 2]| {
            let cache = format!("write_back = true\nwrite_segments = {segments:.0}\n");
            rig(&format!("{ms:.4}"), segments.round() as u32, &cache)
        };
        let logged = |[ms, log_ms, log_run_ms, sectors]: [f64; 4]| {
            let cache = format!(
                "\n[write_cache]\n\
                 new_run_ms = {ms:.4}\n\
                 log_ms = {log_ms:.3}\n\
                 log_run_ms = {log_run_ms:.4}\n\
                 sectors = {sectors:.0}\n\
                 # The rest is assumed.\n\
                 runs = 8192\n\
                 high_share = 0.9\n\
                 idle_ms = 50.0\n\
                 window_runs = 12\n\
                 turnaround_ms = 0.25\n\
                 stream_sectors = 2048\n"
            );
            rig(&format!("{decoding_ms:.4} # assumed"), 1, &cache)
        };
        let quick_ms = write_ms.min(decoding_ms.max(0.05));
        let (a, a_error) = Family { text: &through, loads }.fit([[quick_ms]]);
        let (b, b_error) =
            Family { text: &back, loads }.fit([1.0, 2.0, 8.0, 32.0].map(|count| [quick_ms, count]));
        let new_run_ms = (write_ms - decoding_ms).max(write_ms / 8.0);
        let guesses =
            [15, 16, 17, 18, 19].map(|it| [new_run_ms, 0.85 * flush_ms, 0.07, f64::from(1 << it)]);
        let (c, c_error) = Family { text: &logged, loads }.fit(guesses);
        let fits = [(through(a), a_error), (back(b), b_error), (logged(c), c_error)];
        fits.into_iter().min_by(|a, b| a.1.total_cmp(&b.1)).expect("there are three").0
    }

    /// All up to the keys of `[cache]` that concern writes.
    fn electronics(&self, write_ms: &str, write_segments: u32) -> String {
        let head_bytes_per_s = self.zone_bytes_per_s.iter().copied().fold(0.0, f64::max);
        let bus_bytes_per_s = self.bus_bytes_per_s.unwrap_or(10.0 * head_bytes_per_s);
        let bus_bytes_per_s = bus_bytes_per_s.clamp(1.05 * head_bytes_per_s.min(9e11), 1e12);
        let miss_ms = self.cached_read_ms.unwrap_or(0.0);
        let hit_ms = (miss_ms - 4096e3 / bus_bytes_per_s).max(0.0);
        let queue_depth = if self.queueing_gain > QUEUEING_GAIN_MIN { 32 } else { 1 };
        let (read_segments, read_ahead) =
            if self.cached_read_ms.is_some() { (4, "segment") } else { (0, "off") };
        let segments = read_segments + write_segments;
        format!(
            "[host]\n\
             adapter = \"eager\" # assumed\n\n\
             [bus]\n\
             mb_per_s = {:.2}\n\
             disks_per_bus = 1 # assumed: change it if the disks share a bus\n\n\
             [controller]\n\
             read_hit_ms = {hit_ms:.4}\n\
             read_miss_ms = {miss_ms:.4}\n\
             write_ms = {write_ms}\n\
             queue_depth = {queue_depth}\n\n\
             [cache]\n\
             segments = {segments} # assumed\n\
             read_ahead = \"{read_ahead}\" # assumed\n\
             resume_on_hit = true\n",
            (bus_bytes_per_s / 1e6).max(0.01),
        )
    }

    fn mechanism(&self, revolution_ms: f64) -> String {
        let sectors = self.size_bytes / SECTOR_BYTES;
        let shortest_seek_ms = self.seek_ms.first().map_or(0.0, |&(_, ms)| ms);
        let step_ms = shortest_seek_ms.min(revolution_ms / 4.0);
        let (mut zones, mut cylinders) = (String::new(), 0);
        for bytes_per_s in &self.zone_bytes_per_s {
            // The measured rate includes the step to each next cylinder.
            let track_ms = revolution_ms + step_ms / HEADS as f64;
            let track =
                (bytes_per_s * track_ms / 1e3 / SECTOR_BYTES as f64).round().clamp(2.0, 1e6);
            let skew = (track * step_ms / revolution_ms).ceil();
            let first = cylinders;
            cylinders +=
                sectors.div_ceil(self.zone_bytes_per_s.len() as u64 * HEADS * track as u64);
            zones += &format!(
                "  {{ first_cylinder = {first}, last_cylinder = {}, sectors_per_track = {track}, \
                 cylinder_skew = {skew} }},\n",
                cylinders - 1
            );
        }
        let mut table = vec![(1, (step_ms * 1e3).floor() / 1e3)];
        table.extend(
            self.seek_ms.iter().map(|&(share, ms)| (1 + (share * cylinders as f64) as u64, ms)),
        );
        table.dedup_by_key(|&mut (distance, _)| distance);
        let table: Vec<_> =
            table.iter().map(|(distance, ms)| format!("[{distance}, {ms:.3}]")).collect();
        format!(
            "[drive]\n\
             rpm = {:.1}\n\
             heads = {HEADS} # assumed\n\
             sectors = {sectors}\n\
             zones = [\n{zones}]\n\n\
             [drive.seek]\n\
             table = [{}]\n",
            60_000.0 / revolution_ms,
            table.join(", "),
        )
    }
}

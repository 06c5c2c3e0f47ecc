//! A rig file that behaves as the measured disk did.

use emudisk::rig::{Rig, RigError};
use raidcore::SECTOR_BYTES;

use super::{Calibration, Source};

/// Reads cannot tell heads from cylinders. Any split gives the same times.
const HEADS: u64 = 8;

/// What stands in for a revolution where nothing rotates: too short to matter.
const STILL_REVOLUTION_MS: f64 = 0.02;

/// A gain above this is more than noise.
const QUEUEING_GAIN_MIN: f64 = 1.2;

impl Calibration {
    /// The text of a rig called `name`, and the rig that it loads as.
    pub fn to_rig(&self, name: &str) -> Result<(String, Rig), RigError> {
        let text = format!("{}\n{}", self.electronics(name), self.mechanism());
        Rig::from_toml(&text, "the calibrated rig").map(|rig| (text, rig))
    }

    fn electronics(&self, name: &str) -> String {
        let name = name.replace(char::is_control, "?").replace('\\', "\\\\").replace('"', "\\\"");
        let description = match self.source {
            Source::Rotating => "a rotating drive",
            Source::Flash => "flash, or a cache in front of the device",
            Source::PageCache => "the page cache, not a disk",
            Source::Holes => "the holes of a sparse file, not a disk",
        };
        let head_bytes_per_s = self.zone_bytes_per_s.iter().copied().fold(0.0, f64::max);
        let bus_bytes_per_s = self.bus_bytes_per_s.unwrap_or(10.0 * head_bytes_per_s);
        let bus_bytes_per_s = bus_bytes_per_s.clamp(1.05 * head_bytes_per_s.min(9e11), 1e12);
        let block_ms = 4096e3 / bus_bytes_per_s;
        let hit_ms = (self.cached_read_ms.unwrap_or(0.0) - block_ms).max(0.0);
        let miss_ms = match self.revolution_ms {
            Some(_) => self.cached_read_ms.unwrap_or(0.0),
            None => (self.random_read_ms - 4096e3 / head_bytes_per_s - STILL_REVOLUTION_MS / 2.0)
                .max(0.0),
        };
        let queue_depth = if self.queueing_gain > QUEUEING_GAIN_MIN { 32 } else { 1 };
        let cache = match self.cached_read_ms {
            Some(_) => {
                "segments = 4 # assumed\nread_ahead = \"segment\" # assumed\nresume_on_hit = true"
            }
            None => "segments = 0",
        };
        format!(
            "# Measured by `raidd calibrate`, with reads alone.\n\
             name = \"{name}\"\n\
             description = \"calibrated: {description}\"\n\
             validated = false\n\n\
             [host]\n\
             adapter = \"eager\" # assumed\n\n\
             [bus]\n\
             mb_per_s = {:.2}\n\
             disks_per_bus = 1 # assumed: change it if the disks share a bus\n\n\
             [controller]\n\
             read_hit_ms = {hit_ms:.4}\n\
             read_miss_ms = {miss_ms:.4}\n\
             write_ms = {miss_ms:.4} # assumed\n\
             queue_depth = {queue_depth}\n\n\
             [cache]\n\
             {cache}\n\
             write_back = false # assumed\n",
            (bus_bytes_per_s / 1e6).max(0.01),
        )
    }

    fn mechanism(&self) -> String {
        let revolution_ms = self.revolution_ms.unwrap_or(STILL_REVOLUTION_MS);
        let sectors = self.size_bytes / SECTOR_BYTES;
        let shortest_seek_ms = self.seek_ms.first().map_or(0.0, |&(_, ms)| ms);
        let step_ms = shortest_seek_ms.min(revolution_ms / 4.0);
        let (mut zones, mut cylinders) = (String::new(), 0);
        // Short tracks on a large disk need more heads, to keep the cylinders countable.
        let heads = if self.revolution_ms.is_some() { HEADS } else { 256 };
        for bytes_per_s in &self.zone_bytes_per_s {
            // The measured rate includes the step to each next cylinder.
            let track_ms = revolution_ms + step_ms / heads as f64;
            let track =
                (bytes_per_s * track_ms / 1e3 / SECTOR_BYTES as f64).round().clamp(2.0, 1e6);
            let skew = (track * step_ms / revolution_ms).ceil();
            let first = cylinders;
            cylinders +=
                sectors.div_ceil(self.zone_bytes_per_s.len() as u64 * heads * track as u64);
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
             heads = {heads} # assumed\n\
             sectors = {sectors}\n\
             zones = [\n{zones}]\n\n\
             [drive.seek]\n\
             table = [{}]\n",
            60_000.0 / revolution_ms,
            table.join(", "),
        )
    }
}

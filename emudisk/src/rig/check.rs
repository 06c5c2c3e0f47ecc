//! What a rig's values may be. The bounds also keep the model's arithmetic from overflowing.

use std::fmt::Display;
use std::ops::RangeInclusive;

use super::seek::three_point_terms;
use super::{Cache, Drive, Flash, ReadAhead, Rig, Seek, SeekPiece, Server, WriteCache};

const TIME_MS: RangeInclusive<f64> = 0.0..=10_000.0;
const SECTORS: RangeInclusive<u32> = 1..=1 << 24;
/// Up to 2 PiB.
const CAPACITY_SECTORS: RangeInclusive<u64> = 1..=1 << 42;
const LAST_CYLINDER: u32 = 100_000_000;

/// A value that a rig cannot have.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("`{key}` {problem}")]
#[non_exhaustive]
pub struct BadValue {
    /// Its path, such as `drive.zones[2].track_skew`.
    pub key: String,
    /// What is wrong with it.
    pub problem: String,
}

type Checked = Result<(), BadValue>;

impl Rig {
    /// Finds the first value that is out of range or contradicts another.
    pub fn check(&self) -> Result<(), BadValue> {
        require("name", !self.name.trim().is_empty(), "must not be empty")?;
        require("name", !self.name.contains(char::is_control), "must be printable text")?;
        self.mix.iter().try_for_each(Self::check)?;
        self.check_model()?;
        self.check_times()?;
        self.check_counts()?;
        self.check_cache()?;
        check_zones(&self.drive)?;
        check_layouts(&self.drive)?;
        check_capacity(&self.drive)?;
        check_seek(&self.drive)
    }

    fn check_model(&self) -> Checked {
        if let Some(cache) = &self.write_cache {
            require("write_cache", self.has_platters(), "needs a `drive` with platters")?;
            check_write_cache(cache)?;
        }
        if let Some(instant) = &self.instant {
            require("instant", self.flash.is_none(), "cannot go with `flash`")?;
            within("instant.sectors", instant.sectors, CAPACITY_SECTORS)?;
        }
        if let Some(server) = &self.server {
            let is_alone = self.flash.is_none() && self.instant.is_none();
            require("server", is_alone, "cannot go with `flash` or `instant`")?;
            check_server(server)?;
        }
        let is_cache_used = self.has_platters() || self.cache == Cache::default();
        require("cache", is_cache_used, "needs a `drive` with platters")?;
        self.flash.as_ref().map_or(Ok(()), check_flash)
    }

    fn check_times(&self) -> Checked {
        within("drive.rpm", self.drive.rpm, 60.0..=1e8)?;
        within("bus.mb_per_s", self.bus.mb_per_s, 0.01..=1e6)?;
        within("bus.write_mb_per_s", self.bus.mb_per_s_of(true), 0.01..=1e6)?;
        let times = [
            ("host.request_ms", self.host.request_ms),
            ("host.prefetch_ms", self.host.prefetch_ms),
            ("host.flush_delay_ms", self.host.flush_delay_ms),
            ("bus.command_ms", self.bus.command_ms),
            ("bus.disconnect_ms", self.bus.disconnect_ms),
            ("bus.reconnect_ms", self.bus.reconnect_ms),
            ("controller.read_hit_ms", self.controller.read_hit_ms),
            ("controller.read_miss_ms", self.controller.read_miss_ms),
            ("controller.write_ms", self.controller.write_ms),
            ("drive.head_switch_ms", self.drive.head_switch_ms),
            ("controller.cached_write_ms", self.controller.cached_write_ms.unwrap_or(0.0)),
            ("controller.write_data_ms", self.controller.write_data_ms),
            ("controller.read_end_ms", self.controller.read_end_ms),
            ("controller.write_end_ms", self.controller.write_end_ms),
        ];
        if let Some(after) = self.controller.after_write {
            within("controller.after_write.read_hit_ms", after.read_hit_ms, TIME_MS)?;
            within("controller.after_write.read_miss_ms", after.read_miss_ms, TIME_MS)?;
            within("controller.after_write.write_ms", after.write_ms, TIME_MS)?;
            within("controller.after_write.cached_write_ms", after.cached_write_ms, TIME_MS)?;
        }
        if let Some(serving) = self.host.serving {
            within("host.serving.processors", serving.processors, 1..=4096)?;
            within("host.serving.request_ms", serving.request_ms, TIME_MS)?;
            within("host.serving.ms_per_mb", serving.ms_per_mb, TIME_MS)?;
        }
        within("drive.write_settle_ms", self.drive.write_settle_ms, -10.0..=*TIME_MS.end())?;
        times.into_iter().try_for_each(|(key, ms)| within(key, ms, TIME_MS))
    }

    fn check_counts(&self) -> Checked {
        within("host.max_transfer_sectors", self.host.max_transfer_sectors.unwrap_or(1), SECTORS)?;
        within("bus.disks_per_bus", self.bus.disks_per_bus, 1..=64)?;
        within("controller.queue_depth", self.controller.queue_depth, 1..=256)?;
        within("controller.fence_min_sectors", self.controller.fence_min_sectors, SECTORS)?;
        let fence_max = self.controller.fence_max_sectors.unwrap_or(1);
        within("controller.fence_max_sectors", fence_max, SECTORS)?;
        within("drive.heads", self.drive.heads, 1..=256)
    }

    fn check_cache(&self) -> Checked {
        let cache = &self.cache;
        within("cache.segments", cache.segments, 0..=1024)?;
        within("cache.segment_sectors", cache.segment_sectors, SECTORS)?;
        within("cache.write_segments", cache.write_segments, 1..=cache.segments.max(1))?;
        let can_separate = cache.segments > 1 && cache.write_segments == 1;
        let problem = "needs at least 2 segments, and `write_segments` to be 1";
        require(
            "cache.separate_write_segment",
            can_separate || !cache.separate_write_segment,
            problem,
        )?;
        let (cached, needs) = (cache.segments > 0, "needs `cache.segments` to be at least 1");
        require("cache.read_ahead", cached || cache.read_ahead == ReadAhead::Off, needs)?;
        require("write_cache", cached || self.write_cache.is_none(), needs)?;
        require("controller.prefetch_command", cached || !self.controller.prefetch_command, needs)
    }
}

fn check_write_cache(cache: &WriteCache) -> Checked {
    within("write_cache.runs", cache.runs, 1..=1 << 20)?;
    within("write_cache.sectors", cache.sectors, SECTORS)?;
    within("write_cache.high_share", cache.high_share, 0.0..=1.0)?;
    within("write_cache.window_runs", cache.window_runs, 1..=256)?;
    within("write_cache.stream_sectors", cache.stream_sectors, SECTORS)?;
    let times = [
        ("new_run_ms", cache.new_run_ms),
        ("idle_ms", cache.idle_ms),
        ("turnaround_ms", cache.turnaround_ms),
        ("log_ms", cache.log_ms),
        ("log_run_ms", cache.log_run_ms),
    ];
    times.into_iter().try_for_each(|(key, ms)| within(&format!("write_cache.{key}"), ms, TIME_MS))
}

fn check_flash(flash: &Flash) -> Checked {
    within("flash.sectors", flash.sectors, CAPACITY_SECTORS)?;
    within("flash.spare_share", flash.spare_share, 0.01..=10.0)?;
    within("flash.channels", flash.channels, 1..=64)?;
    within("flash.dies_per_channel", flash.dies_per_channel, 1..=64)?;
    within("flash.channel_mb_per_s", flash.channel_mb_per_s, 1.0..=1e6)?;
    within("flash.page_sectors", flash.page_sectors, 1..=1 << 14)?;
    within("flash.pages_per_block", flash.pages_per_block, 1..=1 << 16)?;
    within("flash.buffer_sectors", flash.buffer_sectors, flash.page_sectors..=*SECTORS.end())?;
    let has_types = (1..=8).contains(&flash.read_levels.len());
    require("flash.read_levels", has_types, "needs from 1 to 8 types of page")?;
    for (index, &levels) in flash.read_levels.iter().enumerate() {
        within(&format!("flash.read_levels[{index}]"), levels, 1..=64)?;
    }
    let times = [
        ("latency_ms", flash.latency_ms),
        ("sense_ms", flash.sense_ms),
        ("level_ms", flash.level_ms),
        ("correction_ms", flash.correction_ms),
        ("program_ms", flash.program_ms),
        ("erase_ms", flash.erase_ms),
        ("suspend_ms", flash.suspend_ms.unwrap_or(0.0)),
        ("trim_ms", flash.trim_ms),
    ];
    times.into_iter().try_for_each(|(key, ms)| within(&format!("flash.{key}"), ms, 0.0..=100.0))
}

fn check_server(server: &Server) -> Checked {
    within("server.sectors", server.sectors, CAPACITY_SECTORS)?;
    within("server.workers", server.workers, 1..=1024)?;
    within("server.variation", server.variation, 0.0..=1.0)?;
    within("server.throttle.burst_mb", server.throttle.map_or(0.0, |it| it.burst_mb), 0.0..=1e6)?;
    let rates = [
        ("worker_mb_per_s", server.worker_mb_per_s),
        ("flush_mb_per_s", server.flush_mb_per_s),
        ("throttle.mb_per_s", server.throttle.map(|throttle| throttle.mb_per_s)),
    ];
    for (key, mb_per_s) in rates {
        within(&format!("server.{key}"), mb_per_s.unwrap_or(1.0), 0.01..=1e6)?;
    }
    let times = [
        ("latency_ms", server.latency_ms),
        ("read_ms", server.read_ms),
        ("write_ms", server.write_ms),
        ("flush_ms", server.flush_ms),
    ];
    times.into_iter().try_for_each(|(key, ms)| within(&format!("server.{key}"), ms, TIME_MS))
}

fn check_zones(drive: &Drive) -> Checked {
    require("drive.zones", !drive.zones.is_empty(), "needs at least one zone")?;
    let mut first_free = 0;
    for (index, zone) in drive.zones.iter().enumerate() {
        let check =
            |field, value, range| within(&format!("drive.zones[{index}].{field}"), value, range);
        check("first_cylinder", zone.first_cylinder, first_free..=LAST_CYLINDER)?;
        check("last_cylinder", zone.last_cylinder, zone.first_cylinder..=LAST_CYLINDER)?;
        check("sectors_per_track", zone.sectors_per_track, 1..=1_000_000)?;
        check("track_skew", zone.track_skew, 0..=zone.sectors_per_track - 1)?;
        check("cylinder_skew", zone.cylinder_skew, 0..=zone.sectors_per_track - 1)?;
        first_free = zone.last_cylinder + 1;
    }
    Ok(())
}

fn check_layouts(drive: &Drive) -> Checked {
    if drive.layouts.is_empty() {
        return Ok(());
    }
    require("drive.layouts", drive.layouts.len() == drive.zones.len(), "needs one for each zone")?;
    require("drive.spares", drive.spares.is_none(), "cannot go with `layouts`")?;
    for (index, (layout, zone)) in drive.layouts.iter().zip(&drive.zones).enumerate() {
        let check = |field: &str, value, range| {
            within(&format!("drive.layouts[{index}].{field}"), value, range)
        };
        let (tracks, track) = (drive.tracks(index), u64::from(zone.sectors_per_track));
        let group = layout.spare_every_tracks.unwrap_or(tracks);
        check("first_slot", layout.first_slot.into(), 0..=track - 1)?;
        check("spare_every_tracks", group, 1..=1 << 40)?;
        check("spare_sectors", layout.spare_sectors, 0..=group * track - 1)?;
        let unspared = tracks * track - tracks / group * layout.spare_sectors;
        check("reserved_sectors", layout.reserved_sectors, 0..=unspared - 1)?;
        let mut first_free = 0;
        for (slip, &(start, sectors)) in layout.slips.iter().enumerate() {
            check(&format!("slips[{slip}][0]"), start, first_free..=tracks * track - 1)?;
            check(&format!("slips[{slip}][1]"), sectors, 1..=tracks * track - start)?;
            first_free = start + sectors;
        }
    }
    Ok(())
}

fn check_capacity(drive: &Drive) -> Checked {
    if let Some(spares) = drive.spares {
        within("drive.spares.every_cylinders", spares.every_cylinders, 1..=LAST_CYLINDER)?;
        let shortest = drive.zones.iter().map(|zone| zone.sectors_per_track).min().unwrap_or(1);
        within("drive.spares.sectors", spares.sectors, 0..=shortest * drive.heads - 1)?;
    }
    within("drive.sectors", drive.sectors.unwrap_or(1), 1..=drive.zoned_sectors())
}

fn check_seek(drive: &Drive) -> Checked {
    match &drive.seek {
        Seek::Table(points) => check_table(points),
        Seek::Formula(pieces) => check_formula(pieces, drive.cylinders()),
        &Seek::ThreePoint { single_ms, mean_ms, full_ms } => {
            check_three_point(single_ms, mean_ms, full_ms)
        }
    }
}

fn check_table(points: &[(u32, f64)]) -> Checked {
    require("drive.seek.table", !points.is_empty(), "needs at least one [distance, ms] point")?;
    let mut shortest = 1;
    for (index, &(distance, ms)) in points.iter().enumerate() {
        within(&format!("drive.seek.table[{index}][0]"), distance, shortest..=LAST_CYLINDER)?;
        within(&format!("drive.seek.table[{index}][1]"), ms, TIME_MS)?;
        shortest = distance + 1;
    }
    Ok(())
}

fn check_formula(pieces: &[SeekPiece], cylinders: u32) -> Checked {
    require("drive.seek.formula", !pieces.is_empty(), "needs at least one piece")?;
    require("drive.seek.formula[0].from", pieces[0].from == 1, "must be 1")?;
    let mut shortest = 1;
    for (index, piece) in pieces.iter().enumerate() {
        let key = format!("drive.seek.formula[{index}]");
        within(&format!("{key}.from"), piece.from, shortest..=LAST_CYLINDER)?;
        shortest = piece.from + 1;
        for distance in [piece.from, pieces.get(index + 1).map_or(cylinders, |next| next.from)] {
            let ms = piece.time_ms(f64::from(distance));
            let problem = format!("gives {ms} ms at {distance} cylinders; expected 0 to 10000");
            require(&key, TIME_MS.contains(&ms), &problem)?;
        }
    }
    Ok(())
}

fn check_three_point(single_ms: f64, mean_ms: f64, full_ms: f64) -> Checked {
    within("drive.seek.three_point.single_ms", single_ms, TIME_MS)?;
    within("drive.seek.three_point.full_ms", full_ms, single_ms..=*TIME_MS.end())?;
    // A negative term bends the curve so that a longer seek can be quicker.
    let (a, b) = three_point_terms(single_ms, mean_ms, full_ms);
    let (least, most) =
        ((2.0 * single_ms + full_ms) / 3.0, (7.0 * single_ms + 8.0 * full_ms) / 15.0);
    let problem = format!(
        "is {mean_ms}, but the curve rises steadily only for a mean from {least:.2} to {most:.2}; \
         change it, or give the curve as a `table`"
    );
    require("drive.seek.three_point.mean_ms", a >= -1e-9 && b >= -1e-9, &problem)
}

fn within<T: PartialOrd + Display>(key: &str, value: T, range: RangeInclusive<T>) -> Checked {
    let problem = format!("is {value}, but must be from {} to {}", range.start(), range.end());
    require(key, range.contains(&value), &problem)
}

fn require(key: &str, holds: bool, problem: &str) -> Checked {
    if holds { Ok(()) } else { Err(BadValue { key: key.into(), problem: problem.into() }) }
}

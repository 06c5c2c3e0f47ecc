//! A `disksim_disk`: its overheads, its cache and its use of the bus.

use raidcore::SECTOR_BYTES;

use super::Parsed;
use super::syntax::{Block, Document};
use crate::rig::{AfterWrite, Bus, Cache, Controller, ReadAhead};

/// Parameters that, when set, ask for what every rig does or change the time by less than a sector.
pub(super) const HARMLESS: &[&str] = &[
    "Print stats",
    "Avg sectors per cylinder",
    "Calc sector by sector",
    "Combine seq writes",
    "Maximum number of write segments",
    "Stop prefetch in sector",
    "Write hit stop prefetch",
    "Read directly to buffer",
    "Immed transfer partial hit",
];

/// The sum of some overheads, in ms.
fn overhead(disk: &Block, keys: &[&str]) -> Parsed<f64> {
    let sum = keys.iter().map(|key| disk.number_or(key, 0.0)).sum::<Parsed<f64>>()?;
    Ok(to_nanosecond(sum * disk.number_or("Time scale for overheads", 1.0)?))
}

/// Keeps the noise of a sum out of the rig's text.
fn to_nanosecond(ms: f64) -> f64 {
    (ms * 1e6).round() / 1e6
}

/// A sector goes at the pace of the slowest of the drive, the buses and the controllers.
pub(super) fn bus(disk: &Block, document: &Document) -> Parsed<Bus> {
    const BULK: &str = "Bulk sector transfer time";
    let mb_per_s = |key| {
        let buses = document.in_use("disksim_bus").into_iter().map(|bus| (bus, key));
        let controllers = document.in_use("disksim_ctlr").into_iter().map(|block| (block, BULK));
        let mut sector_ms = disk.number_or(BULK, 0.0)?;
        for (block, key) in buses.chain(controllers) {
            sector_ms = sector_ms.max(block.number_or(key, 0.0)?);
        }
        if sector_ms <= 0.0 {
            let problem =
                format!("`{BULK}` is 0, and no bus has a time; give the drive's .parv file");
            return Err(disk.origin.error(problem));
        }
        Ok(SECTOR_BYTES as f64 / 1e3 / sector_ms)
    };
    let (read, write) =
        (mb_per_s("Read block transfer time")?, mb_per_s("Write block transfer time")?);
    Ok(Bus {
        mb_per_s: read,
        write_mb_per_s: (write != read).then_some(write),
        disks_per_bus: 7,
        command_ms: 0.0,
        disconnect_ms: overhead(disk, &["Read disconnect afterread"])?,
        reconnect_ms: overhead(disk, &["First reselect overhead"])?,
    })
}

pub(super) fn controller(disk: &Block) -> Parsed<Controller> {
    let (after_read, after_write) = (overheads(disk, "read")?, overheads(disk, "write")?);
    let mut controller = Controller {
        read_hit_ms: after_read.read_hit_ms,
        read_miss_ms: after_read.read_miss_ms,
        write_ms: after_read.write_ms,
        cached_write_ms: Some(after_read.cached_write_ms),
        after_write: Some(after_write),
        read_end_ms: overhead(disk, &["Read completion overhead", "Data preparation overhead"])?,
        write_end_ms: overhead(disk, &["Write completion overhead"])?,
        queue_depth: disk.count_or("Max queue length", 1)?.max(1),
        holds_bus: disk.flag("Hold bus entire read xfer")?,
        reads_out_of_order: disk.flag("Immediate buffer read")?,
        writes_out_of_order: disk.flag("Immediate buffer write")?,
        ..Controller::default()
    };
    if disk.flag("Extra write disconnect")? {
        let away = ["Extradisc disconnect overhead", "Extradisc inter-disconnect delay"];
        let delay_ms = overhead(disk, &away)? - overhead(disk, &["Extradisc seek delta"])?;
        controller.write_data_ms = to_nanosecond(delay_ms.max(0.0));
    }
    let high = disk.number_or("High (read) water mark", 0.0)?;
    if disk.flag("Set watermark by reqsize")? {
        let low = disk.number_or("Low (write) water mark", 0.0)?;
        (controller.fence, controller.write_fence) = ((high * 256.0) as u8, (low * 256.0) as u8);
    } else {
        let sectors = high * disk.number("Segment size (in blks)")?;
        controller.fence_min_sectors = (sectors as u32).max(1);
    }
    Ok(controller)
}

/// A write *hits* if the cache acknowledges it.
fn overheads(disk: &Block, last: &str) -> Parsed<AfterWrite> {
    const ALWAYS: &str = "Per-request overhead time";
    let of = |command| overhead(disk, &[ALWAYS, &format!("{command} over. after {last}")]);
    let extra = overhead(disk, &[ALWAYS, "Extradisc command overhead", "Extradisc seek delta"])?;
    let in_their_place = disk.flag("Extra write disconnect")?.then_some(extra);
    let of_write = |command| of(command).map(|usual| in_their_place.unwrap_or(usual));
    Ok(AfterWrite {
        read_hit_ms: of("Read hit")?,
        read_miss_ms: of("Read miss")?,
        write_ms: of_write("Write miss")?,
        cached_write_ms: of_write("Write hit")?,
    })
}

pub(super) fn cache(disk: &Block) -> Parsed<Cache> {
    let segment_sectors = disk.count("Segment size (in blks)")?;
    if !disk.flag("Enable caching in buffer")? {
        return Ok(Cache { segment_sectors, ..Cache::default() });
    }
    let segments = disk.count("Number of buffer segments")?;
    let continuous = disk.count_or("Buffer continuous read", 0)?;
    let fast_write = disk.count_or("Fast write level", 0)?;
    let is_separate = disk.flag("Use separate write segment")? && segments > 1;
    // At level 1, only a write that continues the dirty data joins it.
    let write_segments = match fast_write {
        2.. if !is_separate => disk.count_or("Maximum number of write segments", 1)?,
        _ => 1,
    };
    Ok(Cache {
        segments,
        segment_sectors,
        read_ahead: match continuous {
            0 => ReadAhead::Off,
            1 | 2 => ReadAhead::Cylinder,
            _ => ReadAhead::Segment,
        },
        read_ahead_if_sequential: continuous == 4,
        read_ahead_within_track: continuous == 1,
        read_ahead_sectors: Some(disk.count_or("Maximum read-ahead (blks)", segment_sectors)?),
        keeps_request: !disk.flag("Read-ahead over requested")?,
        resume_on_hit: disk.flag("Read-ahead on idle hit")?,
        reads_on_arrival: disk.flag("Read any free blocks")?,
        write_back: fast_write > 0,
        write_segments,
        separate_write_segment: is_separate,
        hits_written: disk.flag("Allow read hits on write data")?,
    })
}

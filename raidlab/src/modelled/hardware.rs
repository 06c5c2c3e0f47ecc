//! The models' view of a rig.

use std::ops::Range;

use emudisk::rig::{self, Adapter, ReadAhead, Rig, Zone};
use raidcore::SECTOR_BYTES;
use raidcore::model::{Bus, Controller, Drive, Hardware, SeekCurve};

const S_PER_MS: f64 = 1e-3;

/// The parameters of `rig`, averaged over the bytes of each disk that a workload touches.
pub fn hardware(rig: &Rig, span_bytes: Range<u64>) -> Hardware {
    let sector_bytes = |sectors: u32| f64::from(sectors) * SECTOR_BYTES as f64;
    let (controller, cache) = (&rig.controller, &rig.cache);
    let fence_max = controller.fence_max_sectors.unwrap_or(u32::MAX).min(cache.segment_sectors);
    Hardware {
        drive: drive(&rig.drive, span_bytes),
        controller: Controller {
            read_hit_s: controller.read_hit_ms * S_PER_MS,
            read_miss_s: controller.read_miss_ms * S_PER_MS,
            write_s: controller.write_ms * S_PER_MS,
            queue_depth: controller.queue_depth as usize,
            segments: cache.segments as usize,
            segment_bytes: sector_bytes(cache.segment_sectors),
            reads_ahead: cache.read_ahead != ReadAhead::Off,
            write_segments: if cache.write_back { cache.write_segments as usize } else { 0 },
        },
        bus: Bus {
            bytes_per_s: rig.bus.bytes_per_s(),
            disks: rig.bus.disks_per_bus as usize,
            host_s: rig.host.request_ms * S_PER_MS,
            prefetch_s: rig.host.prefetch_ms * S_PER_MS,
            transfer_bytes_max: rig.host.max_transfer_sectors.map_or(f64::INFINITY, sector_bytes),
            command_s: rig.bus.command_ms * S_PER_MS,
            reconnect_s: (rig.bus.disconnect_ms + rig.bus.reconnect_ms) * S_PER_MS,
            fence: controller.fence,
            fence_max_bytes: sector_bytes(fence_max),
            follows_head: controller.follows_head,
            forms_rounds: rig.host.adapter == Adapter::Polite,
        },
    }
}

fn drive(drive: &rig::Drive, span_bytes: Range<u64>) -> Drive {
    let touched = touched_zones(drive, span_bytes);
    let cylinders: f64 = touched.iter().map(|(_, part)| part.end - part.start).sum();
    let mean = |value: &dyn Fn(&Zone) -> f64| {
        let weighted = touched.iter().map(|(zone, part)| value(zone) * (part.end - part.start));
        weighted.sum::<f64>() / cylinders
    };
    let revolution_s = drive.revolution_ms() * S_PER_MS;
    // A skew that is too short for the move costs whole revolutions more.
    let pause_s = |zone: &Zone, skew: u32, move_ms: f64| {
        let turns = f64::from(skew) / f64::from(zone.sectors_per_track);
        (turns + (move_ms / drive.revolution_ms() - turns - 1e-6).ceil()) * revolution_s
    };
    let track = mean(&|zone| f64::from(zone.sectors_per_track));
    let next_cylinder_ms = drive.seek_ms(1.0).max(drive.head_switch_ms);
    Drive {
        seek: SeekCurve::sample(drive.cylinders(), |d| drive.seek_ms(f64::from(d)) * S_PER_MS),
        first_cylinder: touched.first().map_or(0.0, |(_, part)| part.start),
        cylinders,
        revolution_s,
        track_bytes: track * SECTOR_BYTES as f64,
        track_spread: mean(&|zone| (f64::from(zone.sectors_per_track) / track - 1.0).powi(2))
            .sqrt(),
        heads: f64::from(drive.heads),
        track_switch_s: mean(&|zone| pause_s(zone, zone.track_skew, drive.head_switch_ms)),
        cylinder_switch_s: mean(&|zone| pause_s(zone, zone.cylinder_skew, next_cylinder_ms)),
        write_settle_s: drive.write_settle_ms * S_PER_MS,
        synchronized: drive.synchronized,
    }
}

/// The zones under `span_bytes`, each with its cylinders that are. At least one sector is.
fn touched_zones(drive: &rig::Drive, span_bytes: Range<u64>) -> Vec<(&Zone, Range<f64>)> {
    let start = span_bytes.start.min(drive.capacity_bytes().saturating_sub(SECTOR_BYTES));
    let end = span_bytes.end.min(drive.capacity_bytes()).max(start + SECTOR_BYTES);
    let spare_sectors = drive
        .spares
        .map_or(0.0, |spares| f64::from(spares.sectors) / f64::from(spares.every_cylinders));
    let (mut touched, mut zone_start) = (Vec::new(), 0.0);
    for zone in &drive.zones {
        let sectors = f64::from(drive.heads) * f64::from(zone.sectors_per_track) - spare_sectors;
        let (cylinder_bytes, cylinders) = (sectors * SECTOR_BYTES as f64, zone.cylinders() as f64);
        let [from, to] = [start, end].map(|offset| {
            let within = ((offset as f64 - zone_start) / cylinder_bytes).clamp(0.0, cylinders);
            f64::from(zone.first_cylinder) + within
        });
        if from < to {
            touched.push((zone, from..to));
        }
        zone_start += cylinders * cylinder_bytes;
    }
    touched
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_amdahl_has_the_figures_of_chen_and_patterson() {
        let drive = hardware(&Rig::load("amdahl-6380a").unwrap(), 0..u64::MAX).drive;
        assert!((drive.positioning_s() / 23.1e-3 - 1.0).abs() < 0.02, "{drive:?}");
        assert!((drive.positioning_bytes() / 1024.0 / 41.4 - 1.0).abs() < 0.02, "{drive:?}");
    }

    #[test]
    fn the_outer_edge_is_near_and_fast() {
        let rig = Rig::load("cheetah-ultra1").unwrap();
        let (all, outer) = (hardware(&rig, 0..u64::MAX).drive, hardware(&rig, 0..1 << 28).drive);
        assert_eq!(outer.track_bytes.round(), 195.0 * 512.0);
        assert!(outer.track_bytes > all.track_bytes && outer.cylinders < all.cylinders / 15.0);
    }
}

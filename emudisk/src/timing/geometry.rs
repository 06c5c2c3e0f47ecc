//! Where each sector lies on the platters.

use crate::rig::{Drive, Zone};

/// Sectors fill a track, then the next head, then the next cylinder.
#[derive(Debug)]
pub(super) struct Geometry {
    heads: u64,
    bands: Vec<Band>,
    /// How many of these cylinders make one of the real drive. It is above 1 when the drive has
    /// to hold more than it really can: tracks are then packed closer, under the same stroke.
    pub density: f64,
    pub sectors: u64,
}

/// A zone, placed.
#[derive(Debug)]
struct Band {
    zone: Zone,
    first_cylinder: u64,
    first_sector: u64,
    end_sector: u64,
    /// Cylinders from one run of spares to the next, and the data sectors in them.
    group_cylinders: u64,
    group_sectors: u64,
}

/// The place of one sector.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Place {
    pub cylinder: u64,
    pub head: u64,
    /// Its angle, in sectors from the index mark.
    pub slot: u64,
    pub slots_per_track: u64,
    /// The first sector that is no longer on this track.
    pub track_end: u64,
}

impl Geometry {
    /// The layout of `drive`, grown if need be to hold `sectors`.
    pub fn new(drive: &Drive, sectors: u64) -> Self {
        let density = (sectors as f64 / drive.zoned_sectors() as f64).max(1.0);
        let mut bands: Vec<Band> = Vec::new();
        for &zone in &drive.zones {
            let first_sector = bands.last().map_or(0, |band| band.end_sector);
            let group_cylinders = drive.spares.map_or(1, |spares| spares.every_cylinders.into());
            let zone_sectors = drive.data_sectors(&zone, zone.cylinders());
            bands.push(Band {
                zone,
                first_cylinder: (f64::from(zone.first_cylinder) * density) as u64,
                first_sector,
                end_sector: first_sector + (zone_sectors as f64 * density).ceil() as u64,
                group_cylinders,
                group_sectors: drive.data_sectors(&zone, group_cylinders),
            });
        }
        let last = bands.last_mut().expect("a checked drive has a zone");
        last.end_sector = last.end_sector.max(sectors);
        Self { heads: drive.heads.into(), density, sectors: last.end_sector, bands }
    }

    /// Where `sector` lies. It must be on the drive.
    pub fn locate(&self, sector: u64) -> Place {
        let band = &self.bands[self.bands.partition_point(|band| band.end_sector <= sector)];
        let slots_per_track = u64::from(band.zone.sectors_per_track);
        let (group, in_group) = div_rem(sector - band.first_sector, band.group_sectors);
        let (track, in_track) = div_rem(in_group, slots_per_track);
        let (cylinder, head) = div_rem(track, self.heads);
        let cylinder = group * band.group_cylinders + cylinder;
        let (track_skew, cylinder_skew) = (band.zone.track_skew, band.zone.cylinder_skew);
        let skew_per_cylinder = (self.heads - 1) * u64::from(track_skew) + u64::from(cylinder_skew);
        let skew = cylinder * skew_per_cylinder + head * u64::from(track_skew);
        let left = (slots_per_track - in_track).min(band.group_sectors - in_group);
        Place {
            cylinder: band.first_cylinder + cylinder,
            head,
            slot: (skew + in_track) % slots_per_track,
            slots_per_track,
            track_end: (sector + left).min(band.end_sector),
        }
    }
}

fn div_rem(dividend: u64, divisor: u64) -> (u64, u64) {
    (dividend / divisor, dividend % divisor)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rig::Rig;

    fn cheetah() -> Drive {
        Rig::load("cheetah-disksim").unwrap().drive
    }

    #[test]
    fn zones_start_at_the_published_sectors() {
        let geometry = Geometry::new(&cheetah(), 0);
        for (sector, cylinder) in [(2_084_544, 1345), (5_253_900, 3543), (8_240_544, 5958)] {
            let place = geometry.locate(sector);
            assert_eq!((place.cylinder, place.head, place.slot), (cylinder, 0, 0));
        }
        assert_eq!(geometry.sectors, 8_887_940);
    }

    #[test]
    fn skews_add_up_and_spares_end_a_group() {
        let geometry = Geometry::new(&cheetah(), 0);
        assert_eq!(geometry.locate(195).slot, 22);
        assert_eq!(geometry.locate(8 * 195).slot, 7 * 22 + 37);
        let group = 12 * 8 * 195 - 108;
        assert_eq!(geometry.locate(group - 50).track_end, group);
        assert_eq!(geometry.locate(group).cylinder, 12);
    }

    #[test]
    fn a_larger_disk_spans_the_same_stroke() {
        let sectors = 8_000_000_000_000 / 512;
        let geometry = Geometry::new(&cheetah(), sectors);
        let last = geometry.locate(sectors - 1).cylinder as f64 / geometry.density;
        assert!((6578.0..6583.0).contains(&last), "{last}");
    }
}

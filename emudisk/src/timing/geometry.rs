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
    first_slot: u64,
    reserved_sectors: u64,
    /// The data sectors from one run of spares to the next, and the spares.
    group_sectors: u64,
    spare_sectors: u64,
    slips: Vec<Slip>,
}

/// A bad stretch. Its sectors are counted from the start of the zone.
#[derive(Debug)]
struct Slip {
    start: u64,
    sectors: u64,
    /// The sectors of all slips before it.
    slipped_before: u64,
}

/// The place of one sector.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Place {
    pub cylinder: u64,
    pub head: u64,
    /// Its angle, in sectors from the index mark.
    pub slot: u64,
    pub slots_per_track: u64,
    /// The first sector on this track, were there no slips.
    pub track_start: u64,
    /// The first sector that is no longer on this track, or lies beyond a slip.
    pub track_end: u64,
}

impl Geometry {
    /// The layout of `drive`, grown if need be to hold `sectors`.
    pub(crate) fn new(drive: &Drive, sectors: u64) -> Self {
        let density = (sectors as f64 / drive.zoned_sectors() as f64).max(1.0);
        let mut bands: Vec<Band> = Vec::new();
        for (index, &zone) in drive.zones.iter().enumerate() {
            let (first_sector, layout) =
                (bands.last().map_or(0, |band| band.end_sector), drive.layout(index));
            let group_sectors = layout.spare_every_tracks.map_or(u64::MAX, |tracks| {
                tracks * u64::from(zone.sectors_per_track) - layout.spare_sectors
            });
            let slips = layout.slips.iter().scan(0, |slipped, &(start, sectors)| {
                *slipped += sectors;
                Some(Slip { start, sectors, slipped_before: *slipped - sectors })
            });
            bands.push(Band {
                zone,
                first_cylinder: (f64::from(zone.first_cylinder) * density) as u64,
                first_sector,
                end_sector: first_sector
                    + (drive.data_sectors(index) as f64 * density).ceil() as u64,
                first_slot: layout.first_slot.into(),
                reserved_sectors: layout.reserved_sectors,
                group_sectors,
                spare_sectors: layout.spare_sectors,
                slips: slips.collect(),
            });
        }
        let last = bands.last_mut().expect("a checked drive has a zone");
        last.end_sector = last.end_sector.max(sectors);
        Self { heads: drive.heads.into(), density, sectors: last.end_sector, bands }
    }

    /// Where `sector` lies. It must be on the drive.
    pub(crate) fn locate(&self, sector: u64) -> Place {
        let band = &self.bands[self.bands.partition_point(|band| band.end_sector <= sector)];
        let slots_per_track = u64::from(band.zone.sectors_per_track);
        let in_zone = sector - band.first_sector + band.reserved_sectors;
        let (group, in_group) = div_rem(in_zone, band.group_sectors);
        let unslipped = in_zone + group * band.spare_sectors;
        let (physical, next_slip) = band.slip(unslipped - in_group, unslipped);
        let (track, in_track) = div_rem(physical, slots_per_track);
        let (cylinder, head) = div_rem(track, self.heads);
        let (track_skew, cylinder_skew) = (band.zone.track_skew, band.zone.cylinder_skew);
        let skew_per_cylinder = (self.heads - 1) * u64::from(track_skew) + u64::from(cylinder_skew);
        let skew = band.first_slot + cylinder * skew_per_cylinder + head * u64::from(track_skew);
        let left = (slots_per_track - in_track)
            .min(band.group_sectors - in_group)
            .min(next_slip - physical);
        Place {
            cylinder: band.first_cylinder + cylinder,
            head,
            slot: (skew + in_track) % slots_per_track,
            slots_per_track,
            track_start: sector.saturating_sub(in_track).max(band.first_sector),
            track_end: (sector + left).min(band.end_sector),
        }
    }
}

impl Band {
    /// Where the slips of its group push a sector, and where the next slip starts.
    fn slip(&self, group_start: u64, unslipped: u64) -> (u64, u64) {
        let Some(last) = self.slips.last() else { return (unslipped, u64::MAX) };
        let slipped_before = |index: usize| {
            self.slips
                .get(index)
                .map_or(last.slipped_before + last.sectors, |slip| slip.slipped_before)
        };
        let first = self.slips.partition_point(|slip| slip.start < group_start);
        let absorbed = slipped_before(first);
        let passed = self.slips[first..]
            .partition_point(|slip| slip.start <= unslipped + (slip.slipped_before - absorbed));
        let next = first + passed;
        let next_start = self.slips.get(next).map_or(u64::MAX, |slip| slip.start);
        (unslipped + slipped_before(next) - absorbed, next_start)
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

    /// Two heads and tracks of ten, with four spares after every cylinder.
    #[test]
    fn data_steps_over_reserved_sectors_and_slips_until_the_spares_absorb_them() {
        let text = "name = 'a'
            bus = { mb_per_s = 1, disks_per_bus = 1 }
            [drive]
            rpm = 3600
            heads = 2
            seek.table = [[1, 1]]
            zones = [{ first_cylinder = 0, last_cylinder = 2, sectors_per_track = 10 }]
            [[drive.layouts]]
            reserved_sectors = 3
            spare_sectors = 4
            spare_every_tracks = 2
            slips = [[5, 2], [7, 1], [20, 1], [55, 1]]";
        let geometry = Geometry::new(&Rig::from_toml(text, "a").unwrap().drive, 0);
        let places = (0..geometry.sectors).map(|sector| geometry.locate(sector));
        let physical = places.map(|place| place.cylinder * 20 + place.head * 10 + place.slot);
        let expected = [3..5, 8..19, 21..37, 40..55, 56..57].into_iter().flatten();
        assert_eq!(physical.collect::<Vec<_>>(), expected.collect::<Vec<_>>());
        assert_eq!([0, 2, 4].map(|sector| geometry.locate(sector).track_end), [2, 4, 13]);
    }

    #[test]
    fn a_larger_disk_spans_the_same_stroke() {
        let sectors = 8_000_000_000_000 / 512;
        let geometry = Geometry::new(&cheetah(), sectors);
        let last = geometry.locate(sectors - 1).cylinder as f64 / geometry.density;
        assert!((6578.0..6583.0).contains(&last), "{last}");
    }
}

//! The mechanism of a drive, and the averages that follow from it.

use std::borrow::Cow;

use raidcore::SECTOR_BYTES;
use serde::{Deserialize, Serialize};

use super::Seek;

/// Platters, heads and arm.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Drive {
    /// Revolutions a minute.
    pub rpm: f64,
    /// Tracks per cylinder.
    pub heads: u32,
    /// The capacity that it offers, if less than the zones hold.
    pub sectors: Option<u64>,
    /// Time to change heads. It overlaps any seek.
    #[serde(default)]
    pub head_switch_ms: f64,
    /// Extra time after a seek or head switch, before a write. If negative, a write needs less.
    #[serde(default)]
    pub write_settle_ms: f64,
    /// Whether all spindles turn in unison.
    #[serde(default)]
    pub synchronized: bool,
    /// Sectors that hold no data.
    pub spares: Option<Spares>,
    /// From the outer edge inwards.
    pub zones: Vec<Zone>,
    /// In place of `spares`, the sectors of each zone that hold no data.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub layouts: Vec<ZoneLayout>,
    /// Seek time by distance.
    pub seek: Seek,
}

/// Cylinders whose tracks are equally long.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Zone {
    /// Its outermost cylinder.
    pub first_cylinder: u32,
    /// Its innermost cylinder.
    pub last_cylinder: u32,
    /// The length of each track.
    pub sectors_per_track: u32,
    /// How many sectors further round the next track of a cylinder starts.
    #[serde(default)]
    pub track_skew: u32,
    /// How many sectors further round the next cylinder starts.
    #[serde(default)]
    pub cylinder_skew: u32,
}

/// Spare sectors at the end of each group of cylinders, counted from the start of a zone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Spares {
    /// Spares per group.
    pub sectors: u32,
    /// Cylinders per group.
    pub every_cylinders: u32,
}

/// Where the data of a zone lies among its sectors.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ZoneLayout {
    /// How many sectors past the index mark its first track starts.
    pub first_slot: u32,
    /// The data sectors at its front that the drive keeps for itself.
    pub reserved_sectors: u64,
    /// The spares at the end of each group of tracks.
    pub spare_sectors: u64,
    /// The tracks in a group. Without it, the zone is one group.
    pub spare_every_tracks: Option<u64>,
    /// Bad stretches in order, as `[first sector, sectors]` from the start of the zone. The data
    /// behind each slips on, into the spares of its group.
    pub slips: Vec<(u64, u64)>,
}

impl Zone {
    /// How many cylinders it has.
    pub fn cylinders(&self) -> u64 {
        u64::from(self.last_cylinder - self.first_cylinder) + 1
    }
}

impl Drive {
    /// A drive with the defaults of a rig file for everything else.
    pub(super) fn new(rpm: f64, heads: u32, zones: Vec<Zone>, seek: Seek) -> Self {
        Self {
            rpm,
            heads,
            sectors: None,
            head_switch_ms: 0.0,
            write_settle_ms: 0.0,
            synchronized: false,
            spares: None,
            zones,
            layouts: Vec::new(),
            seek,
        }
    }

    /// The time of one revolution.
    pub fn revolution_ms(&self) -> f64 {
        60_000.0 / self.rpm
    }

    /// The number of cylinders up to the end of the last zone.
    pub fn cylinders(&self) -> u32 {
        self.zones.last().map_or(0, |zone| zone.last_cylinder + 1)
    }

    /// The capacity that it offers.
    pub fn capacity_bytes(&self) -> u64 {
        self.sectors.unwrap_or_else(|| self.zoned_sectors()) * SECTOR_BYTES
    }

    /// The time to move the arm by `distance` cylinders.
    pub fn seek_ms(&self, distance: f64) -> f64 {
        self.seek.time_ms(distance, self.cylinders())
    }

    /// The mean seek time between two cylinders chosen at random.
    pub fn mean_seek_ms(&self) -> f64 {
        const STEPS: u32 = 1000;
        let shares = (0..STEPS).map(|step| (f64::from(step) + 0.5) / f64::from(STEPS));
        let weighted = shares
            .map(|share| 2.0 * (1.0 - share) * self.seek_ms(share * f64::from(self.cylinders())));
        weighted.sum::<f64>() / f64::from(STEPS)
    }

    /// The data sectors of all zones.
    pub(crate) fn zoned_sectors(&self) -> u64 {
        (0..self.zones.len()).map(|zone| self.data_sectors(zone)).sum()
    }

    pub(crate) fn tracks(&self, zone: usize) -> u64 {
        self.zones[zone].cylinders() * u64::from(self.heads)
    }

    /// The data sectors of zone number `zone`.
    pub(crate) fn data_sectors(&self, zone: usize) -> u64 {
        let (layout, tracks) = (self.layout(zone), self.tracks(zone));
        let groups = layout.spare_every_tracks.map_or(1, |every| tracks / every);
        let all = tracks * u64::from(self.zones[zone].sectors_per_track);
        all - groups * layout.spare_sectors - layout.reserved_sectors
    }

    /// The layout of zone number `zone`, whether `layouts` or `spares` gives it.
    pub(crate) fn layout(&self, zone: usize) -> Cow<'_, ZoneLayout> {
        let plain = || ZoneLayout {
            spare_sectors: self.spares.map_or(0, |spares| spares.sectors.into()),
            spare_every_tracks: self
                .spares
                .map(|spares| u64::from(spares.every_cylinders) * u64::from(self.heads)),
            ..ZoneLayout::default()
        };
        self.layouts.get(zone).map_or_else(|| Cow::Owned(plain()), Cow::Borrowed)
    }
}

//! The arm and the spindle: when a run of sectors passes under the head.

use std::sync::Arc;

use super::geometry::{Geometry, Place};
use super::{Nanos, from_ms};
use crate::rig::Rig;

/// A drive with at most this many cylinders, as any of the 1990s, has its seeks worked out once.
const LISTED_CYLINDERS: u32 = 12_000;

/// Which way data moves at the head.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Access {
    Read,
    Write,
}

/// The platter's angle is a function of the clock alone, so it needs no events.
#[derive(Debug)]
pub(super) struct Mechanism {
    rig: Arc<Rig>,
    pub geometry: Geometry,
    /// By distance.
    seeks_ms: Vec<f64>,
    /// The share of a revolution by which this spindle leads the clock.
    lead_share: f64,
    slowdown: f64,
    revolution: Nanos,
    lead: Nanos,
    /// The track that the head is on, or is moving to.
    pub cylinder: u64,
    head: u64,
}

/// A run of sectors on one track, with the time at which each goes by.
#[derive(Clone, Copy, Debug)]
pub(super) struct Pass {
    pub start: u64,
    pub end: u64,
    /// When the head reaches `start`, and when it leaves the sector before `end`.
    pub starts_at: Nanos,
    pub ends_at: Nanos,
    slot: u64,
    slots_per_track: u64,
    revolution: Nanos,
    /// The time from the index mark to `slot`.
    angle: Nanos,
}

impl Mechanism {
    pub(crate) fn new(rig: Arc<Rig>, sectors: u64, lead_share: f64) -> Self {
        let geometry = Geometry::new(&rig.drive, sectors);
        let cylinder = geometry.locate(0).cylinder;
        let listed =
            0..Some(rig.drive.cylinders()).filter(|&all| all <= LISTED_CYLINDERS).unwrap_or(0);
        let seeks_ms = listed
            .map(|distance| rig.drive.seek_ms(f64::from(distance) / geometry.density))
            .collect();
        let mut mechanism = Self {
            seeks_ms,
            rig,
            geometry,
            lead_share,
            slowdown: 1.0,
            revolution: 0,
            lead: 0,
            cylinder,
            head: 0,
        };
        mechanism.set_slowdown(1.0);
        mechanism
    }

    pub(crate) fn set_slowdown(&mut self, factor: f64) {
        self.slowdown = factor;
        self.revolution = self.slowed(self.rig.drive.revolution_ms());
        self.lead = (self.revolution as f64 * self.lead_share) as Nanos;
    }

    /// What one of the rig's times comes to on this drive.
    pub(crate) fn slowed(&self, ms: f64) -> Nanos {
        from_ms(ms * self.slowdown)
    }

    /// The time to bring the head to the track of `place`.
    pub(crate) fn travel(&self, place: &Place, access: Access) -> Nanos {
        let (drive, distance) = (&self.rig.drive, place.cylinder.abs_diff(self.cylinder));
        if distance == 0 && place.head == self.head {
            return 0;
        }
        let seek_ms = match self.seeks_ms.get(distance as usize) {
            Some(&ms) => ms,
            None => drive.seek_ms(distance as f64 / self.geometry.density),
        };
        let switch_ms = if place.head == self.head { 0.0 } else { drive.head_switch_ms };
        let settle_ms = if access == Access::Write { drive.write_settle_ms } else { 0.0 };
        self.slowed(seek_ms.max(switch_ms) + settle_ms)
    }

    pub(crate) fn move_to(&mut self, place: &Place) {
        (self.cylinder, self.head) = (place.cylinder, place.head);
    }

    /// The first moment from `earliest` on at which `place` reaches the head.
    pub(crate) fn arrival(&self, place: &Place, earliest: Nanos) -> Nanos {
        self.turns_to(self.angle(place), earliest)
    }

    fn turns_to(&self, angle: Nanos, earliest: Nanos) -> Nanos {
        let now = (earliest + self.lead) % self.revolution;
        earliest + if angle >= now { angle - now } else { angle + self.revolution - now }
    }

    /// The time that `sectors` take to go by on the track of `place`.
    pub(crate) fn sweep(&self, place: &Place, sectors: u64) -> Nanos {
        sectors * self.revolution / place.slots_per_track
    }

    /// The first pass from `earliest` on over `start..end`, which begins at `place`.
    pub(crate) fn pass(&self, place: &Place, start: u64, end: u64, earliest: Nanos) -> Pass {
        let angle = self.angle(place);
        let starts_at = self.turns_to(angle, earliest);
        let mut pass = Pass {
            start,
            end,
            starts_at,
            ends_at: starts_at,
            slot: place.slot,
            slots_per_track: place.slots_per_track,
            revolution: self.revolution,
            angle,
        };
        pass.cut(end);
        pass
    }

    fn angle(&self, place: &Place) -> Nanos {
        self.sweep(place, place.slot)
    }
}

impl Pass {
    /// When the head has been over everything before `sector`.
    ///
    /// It rounds as [`Mechanism::arrival`] does, so that a pass which carries on from another
    /// never misses its sector by a nanosecond.
    pub(crate) fn reaches(&self, sector: u64) -> Nanos {
        let slot = self.slot + (sector - self.start);
        self.starts_at + slot * self.revolution / self.slots_per_track - self.angle
    }

    /// The first sector that the head has not been over by `now`.
    pub(crate) fn progress(&self, now: Nanos) -> u64 {
        if now >= self.ends_at {
            return self.end;
        }
        let Some(elapsed) = now.checked_sub(self.starts_at) else { return self.start };
        let slot = ((elapsed + self.angle + 1) * self.slots_per_track - 1) / self.revolution;
        self.start + (slot - self.slot)
    }

    /// The first sector that went by whole a revolution earlier, to a head that was on the track
    /// from `on_track_at`.
    pub(crate) fn landing(&self, on_track_at: Nanos) -> u64 {
        self.progress(on_track_at + self.revolution - 1) + 1
    }

    /// How many sectors go by whole before the first, to a head that is there from `on_track_at`.
    pub(crate) fn sectors_awaited(&self, on_track_at: Nanos) -> u64 {
        (self.starts_at - on_track_at) * self.slots_per_track / self.revolution
    }

    /// Makes the pass stop before `end`.
    pub(crate) fn cut(&mut self, end: u64) {
        (self.end, self.ends_at) = (end, self.reaches(end));
    }
}

//! Finding members that have gone back in time, from what the others vouch for.

use super::probe::{Probe, Stamped};
use crate::Role;
use crate::format::stamp::{Stamp, Vouched};
use crate::format::superblock::Superblock;

impl Probe {
    fn own_stamp(&self) -> Option<&Stamp> {
        if let Stamped::With(stamp) = &self.stamp { Some(stamp) } else { None }
    }

    /// Its stamp, unless a program that keeps none has updated its superblock since.
    fn current_stamp(&self) -> Option<&Stamp> {
        self.own_stamp().filter(|stamp| stamp.events >= self.superblock.events)
    }

    /// The number of its stamp; 0 if that is not known.
    pub(super) fn stamp_number(&self) -> u64 {
        self.own_stamp().map_or(0, |stamp| stamp.number)
    }

    /// Whether it is known to have had no stamp from the update to `events`, or since.
    pub(super) fn is_stamped_before(&self, events: u64) -> bool {
        matches!(self.stamp, Stamped::Never)
            || self.own_stamp().is_some_and(|stamp| stamp.events < events)
    }

    /// Whether its stamp is known to be below `vouched`.
    pub(super) fn is_behind(&self, vouched: u64) -> bool {
        !matches!(self.stamp, Stamped::Unknown | Stamped::Unreadable)
            && self.stamp_number() < vouched
    }

    /// Whether it has seen its own role come further than the array has. Then the array may have
    /// gone back in time while it was away.
    pub(crate) fn is_ahead_of(&self, role: Role, vouched: &Vouched) -> bool {
        self.current_stamp().is_some_and(|stamp| stamp.vouched[role.0] > vouched[role.0])
    }

    /// Whether its stamp is known to have reached `vouched`.
    pub(crate) fn has_reached(&self, vouched: u64) -> bool {
        self.stamp_number() >= vouched
    }
}

/// For each role, the most that is `known` or that a `current` member vouches for. One that someone
/// else has updated since vouches for nothing: they may have rebuilt a member and left its stamp.
pub(super) fn vouched<'p>(known: Vouched, current: impl Iterator<Item = &'p Probe>) -> Vouched {
    let mut all = known;
    for probe in current {
        let stamp = probe.current_stamp();
        for (all, &one) in all.iter_mut().zip(stamp.iter().flat_map(|stamp| &stamp.vouched)) {
            *all = one.max(*all);
        }
    }
    all
}

pub(super) fn is_rolled_back(probe: &Probe, role: Role, vouched: &Vouched) -> bool {
    vouched.get(role.0).is_some_and(|&vouched| probe.is_behind(vouched))
}

/// The stamp to go on from: the newest that a seated member has.
pub(super) fn latest<'p>(
    seated: impl Iterator<Item = &'p Probe>,
    array: &Superblock,
    vouched: Vouched,
) -> Stamp {
    let newest = seated.max_by_key(|probe| probe.stamp_number());
    let number = newest.map_or(0, Probe::stamp_number);
    let run = newest.and_then(Probe::current_stamp).map_or(0, |stamp| stamp.run);
    Stamp { array_uuid: array.array_uuid, events: array.events, run, number, vouched }
}

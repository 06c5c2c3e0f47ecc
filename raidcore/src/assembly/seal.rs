//! Whether anyone else has been at a `journal` array, and what follows for its area.

use super::probe::Probe;
use crate::format::area::{self, Area, Unsynced};
use crate::format::superblock::{CLEAN, Superblock};
use crate::member::ALL_STRIPES;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Seal {
    /// Nobody else has updated the member since we did.
    Intact,
    /// Its superblock has been put back from the copy, so it cannot tell.
    Restored,
    Broken,
}

/// A member's seal, which must be of the same epoch as the array's `area`.
pub(crate) fn seal_of(probe: &Probe, area: Option<Area>) -> Seal {
    let Some(area) = area else { return Seal::Broken };
    let own = probe.header.as_ref().map_or(area, |header| header.area);
    match () {
        () if (own.epoch, own.plan) != (area.epoch, area.plan) => Seal::Broken,
        () if probe.is_sealed(area.epoch) => Seal::Intact,
        () if probe.is_sealed(area::restored_epoch(area.epoch)) => Seal::Restored,
        () => Seal::Broken,
    }
}

/// Linux would have broken every seal, so one that is intact speaks for the restored ones.
pub(super) fn is_untouched(seals: &[Seal]) -> bool {
    seals.contains(&Seal::Intact) && !seals.contains(&Seal::Broken)
}

/// The most cautious reading of the members' area headers. The freshest member comes first.
pub(super) fn merged_area<'p>(probes: impl Iterator<Item = &'p Probe>) -> Option<Area> {
    probes.filter_map(|probe| Some(probe.header.as_ref()?.area)).reduce(|all, one| Area {
        synced_stripes: all.synced_stripes.min(one.synced_stripes),
        has_suspect_parity: all.has_suspect_parity || one.has_suspect_parity,
        unsynced: all.unsynced.max(one.unsynced),
        ..all
    })
}

/// `area` in a new epoch, which voids its journal. `seals` is `None` if none is to run.
pub(super) fn voided(area: Area, array: &Superblock, seals: Option<&[Seal]>, now: u64) -> Area {
    if area.plan.journal_bytes == 0 {
        return area;
    }
    let epoch = area::derive_id(array.array_uuid, [area.epoch, array.events, now]);
    let Some(seals) = seals else {
        return Area { epoch, synced_stripes: ALL_STRIPES, has_suspect_parity: false, ..area };
    };
    let unsynced = match () {
        () if area.synced_stripes == 0 && area.unsynced == Unsynced::Unknown => Unsynced::Unknown,
        // The headers say so before the superblocks lose their mark.
        () if area.unsynced == Unsynced::Restored => Unsynced::Restored,
        () if seals.iter().all(|&seal| seal == Seal::Restored) => Unsynced::Restored,
        () => Unsynced::Outdated,
    };
    let has_suspect_parity = array.resync_sector != CLEAN;
    Area { epoch, synced_stripes: 0, has_suspect_parity, unsynced, ..area }
}

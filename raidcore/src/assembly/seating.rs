//! From a verdict to a roster: checking that each member is fit to serve, and seating it.

use super::enrol::Outfitter;
use super::open::newer_area;
use super::probe::{Candidate, Probe};
use super::space::check_fit;
use super::verdict::{Standing, Verdict};
use crate::array::{Assembly, MemberState, MemberStatus, OpenError, Risk};
use crate::format::superblock::{Superblock, feature};
use crate::layout::{Layout, Level, ZoneOrder};
use crate::member::Roster;
use crate::{MemberOffset, Role, SECTOR_BYTES};

type Probes = [Result<Probe, String>];

/// A disk of the array that can be used.
pub(super) struct Found<'a> {
    pub disk: &'a Candidate,
    pub probe: &'a Probe,
    standing: Standing,
}

impl Found<'_> {
    fn role(&self) -> Option<Role> {
        match self.standing {
            Standing::Holder(role) | Standing::Replacement(role) => Some(role),
            _ => None,
        }
    }

    /// The stripes that it holds, if it does not hold all.
    fn partial_stripes(&self, layout: &Layout, role: Role) -> Option<u64> {
        let superblock = &self.probe.superblock;
        let rebuilt = MemberOffset(superblock.rebuilt_sectors.saturating_mul(SECTOR_BYTES));
        superblock.has(feature::PARTLY_REBUILT).then(|| layout.stripe_at(role, rebuilt))
    }

    fn is_complete(&self) -> bool {
        !self.probe.superblock.has(feature::PARTLY_REBUILT)
    }
}

pub(super) struct Seating<'a> {
    pub reference: &'a Superblock,
    /// The freshest first.
    found: Vec<Found<'a>>,
    outsiders: Vec<MemberStatus>,
}

fn outsider(
    disk: &Candidate,
    role: Option<Role>,
    state: MemberState,
    reason: String,
) -> MemberStatus {
    MemberStatus::unused(Some(disk.name().to_owned()), role, state, Some(reason))
}

fn reference<'a>(verdict: &Verdict, probes: &'a Probes) -> &'a Superblock {
    &probes[verdict.reference].as_ref().expect("the reference has a superblock").superblock
}

pub(super) fn layout_of(
    verdict: &Verdict,
    disks: &[Candidate],
    probes: &Probes,
) -> Result<Layout, OpenError> {
    let (array, geometry) = (reference(verdict, probes), verdict.geometry);
    let unsupported = |reason| OpenError::Unsupported {
        path: disks[verdict.reference].name().to_owned(),
        reason,
    };
    let bytes = |sectors: u64| sectors.saturating_mul(SECTOR_BYTES).min(1 << 57);
    if geometry.level != Level::Raid0 {
        return Layout::new(geometry, bytes(array.used_sectors))
            .map_err(|error| unsupported(error.to_string()));
    }
    // RAID 0 uses all that each member offers. A missing one is guessed, only to report a size.
    let mut bytes_by_role = vec![bytes(array.data_sectors); geometry.members];
    for (standing, probe) in verdict.standings.iter().zip(probes) {
        if let (Standing::Holder(role), Ok(probe)) = (standing, probe) {
            bytes_by_role[role.0] = bytes(probe.superblock.data_sectors).min(1 << 56);
        }
    }
    let chunks = || bytes_by_role.iter().map(|bytes| bytes / geometry.chunk_bytes);
    let second_zone_members = chunks().filter(|&count| Some(count) > chunks().min()).count();
    let order = match array.layout {
        1 if array.has(feature::RAID0_LAYOUT) => ZoneOrder::Original,
        2 if array.has(feature::RAID0_LAYOUT) => ZoneOrder::Alternate,
        _ if second_zone_members < 2 => ZoneOrder::Original,
        _ => {
            let reason = "this RAID 0 has members of unequal size and no recorded layout; \
                          set one with `mdadm --assemble --update=layout-original` or `layout-alternate`";
            return Err(unsupported(reason.to_owned()));
        }
    };
    Layout::zoned(geometry, &bytes_by_role, order).map_err(|error| unsupported(error.to_string()))
}

impl<'a> Seating<'a> {
    pub fn new(
        verdict: &Verdict,
        layout: &Layout,
        disks: &'a [Candidate],
        probes: &'a Probes,
    ) -> Result<Self, OpenError> {
        let mut seating = Self {
            reference: reference(verdict, probes),
            found: Vec::new(),
            outsiders: Vec::new(),
        };
        for ((disk, probe), standing) in disks.iter().zip(probes).zip(&verdict.standings) {
            let (probe, standing) = match (probe, standing) {
                (_, Standing::Foreign(reason)) | (Err(reason), _) => {
                    seating.outsiders.push(outsider(
                        disk,
                        None,
                        MemberState::Foreign,
                        reason.clone(),
                    ));
                    continue;
                }
                (Ok(probe), standing) => (probe, standing.clone()),
            };
            if let Some(version) = probe.newer_area_version {
                return Err(OpenError::Unsupported {
                    path: disk.name().to_owned(),
                    reason: newer_area(version),
                });
            }
            let found = Found { disk, probe, standing };
            let member_bytes = found
                .role()
                .map_or(0, |role| layout.bytes_below(role, u64::MAX))
                .max(layout.member_bytes());
            let fit = check_fit(&probe.superblock, disk.size_bytes(), member_bytes);
            let unreadable_list = || "its bad block list cannot be read".to_owned();
            match fit.and(probe.bad_blocks.as_ref().ok_or_else(unreadable_list)) {
                Ok(_) => seating.found.push(found),
                Err(reason) => seating.outsiders.push(outsider(
                    disk,
                    found.role(),
                    MemberState::Faulty,
                    reason,
                )),
            }
        }
        seating.found.sort_by_key(|one| std::cmp::Reverse(one.probe.superblock.events));
        Ok(seating)
    }

    /// The members with a role, the freshest first.
    pub fn seated(&self) -> Vec<&Found<'a>> {
        self.found.iter().filter(|one| one.role().is_some()).collect()
    }

    /// The risks of making up the numbers with the freshest stale members, if that is needed and
    /// enough. Forced assembly then seats them.
    pub fn rescue(&mut self, layout: &Layout, assembly: Assembly) -> Vec<Risk> {
        let mut filled: Vec<_> =
            self.found.iter().filter(|one| one.is_complete()).filter_map(Found::role).collect();
        let survives = |filled: &[Role]| layout.geometry().survives(|role| filled.contains(&role));
        let mut rescued = Vec::new();
        for (index, one) in self.found.iter().enumerate() {
            if let Standing::Stale { role: Some(role), .. } = one.standing
                && !survives(&filled)
                && !filled.contains(&role)
                && one.is_complete()
                && one.probe.superblock.geometry().as_ref() == Ok(layout.geometry())
                && one.probe.superblock.used_sectors == self.reference.used_sectors
            {
                filled.push(role);
                rescued.push((index, role));
            }
        }
        if !survives(&filled) {
            return Vec::new();
        }
        let risk = |&(index, _): &(usize, Role)| Risk::StaleMember {
            path: self.found[index].disk.name().to_owned(),
            events_behind: self
                .reference
                .events
                .saturating_sub(self.found[index].probe.superblock.events),
        };
        let risks = rescued.iter().map(risk).collect();
        for (index, role) in rescued.into_iter().filter(|_| assembly == Assembly::Forced) {
            for unfinished in self.found.iter_mut().filter(|one| one.role() == Some(role)) {
                let reason = "it was only partly rebuilt".to_owned();
                unfinished.standing = Standing::Stale { role: Some(role), reason };
            }
            self.found[index].standing = Standing::Holder(role);
        }
        risks
    }

    pub fn roster(&self, outfitter: &Outfitter<'_>) -> Roster {
        let layout = outfitter.layout;
        let mut roster =
            Roster { outsiders: self.outsiders.clone(), ..Roster::vacant(layout.clone()) };
        // Seated members first, so that they keep their numbers.
        let (seated, others): (Vec<_>, Vec<_>) =
            self.found.iter().partition(|one| one.role().is_some());
        for one in seated.into_iter().chain(others) {
            if let Standing::Stale { role, reason } = &one.standing {
                let role = role.filter(|role| role.0 < roster.seats.len());
                roster.outsiders.push(outsider(one.disk, role, MemberState::Stale, reason.clone()));
                continue;
            } else if outfitter.has_checksums
                && !outfitter.has_room_for_area(one.disk, &one.probe.superblock)
            {
                let reason = "it has no room for the journal; add it again".to_owned();
                roster.outsiders.push(outsider(one.disk, None, MemberState::Faulty, reason));
                continue;
            }
            let member = outfitter.member_as_found(one.disk, one.probe);
            let number = one.probe.superblock.number;
            let is_spare_in_use = one.role().is_none() && self.reference.role_of(number).is_some();
            if is_spare_in_use || !roster.is_free(number) {
                member.label.lock().superblock.number = roster.free_number(self.reference);
            }
            if let Some(stripes) = one.role().and_then(|role| one.partial_stripes(layout, role)) {
                member.set_filled_stripes(stripes);
            }
            match one.standing {
                Standing::Holder(role) => roster.seats[role.0].holder = Some(member),
                Standing::Replacement(role) => roster.seats[role.0].replacement = Some(member),
                _ => roster.spares.push(member),
            }
        }
        roster.without_failed()
    }
}

//! From a verdict to a roster: checking that each member is fit to serve, and seating it.

use std::collections::BTreeMap;

use super::enrol::MemberFactory;
use super::freshness;
use super::open::newer_area;
use super::probe::{Candidate, Probe};
use super::verdict::{Standing, Verdict};
use crate::error::OpenError;
use crate::format::space::check_fit;
use crate::format::stamp::Vouched;
use crate::format::superblock::{CLEAN, Superblock, feature};
use crate::layout::{Layout, Level, ZoneOrder};
use crate::member::{ALL_STRIPES, Roster};
use crate::metadata::{Label, free_number};
use crate::options::safeguard::Rule;
use crate::options::{Assembly, OpenOptions};
use crate::status::{Cause, MemberState, MemberStatus, Risk};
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
    pub vouched: Vouched,
    /// The freshest first.
    found: Vec<Found<'a>>,
    outsiders: Vec<MemberStatus>,
}

fn outsider(
    disk: &Candidate,
    role: Option<Role>,
    state: MemberState,
    cause: Option<Cause>,
    reason: String,
) -> MemberStatus {
    let path = Some(disk.name().to_owned());
    MemberStatus { cause, ..MemberStatus::unused(path, role, state, Some(reason)) }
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
        vouched: Vouched,
        options: &OpenOptions,
    ) -> Result<Self, OpenError> {
        let mut seating = Self {
            reference: reference(verdict, probes),
            vouched,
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
                        None,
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
                    Some(Cause::Unfit),
                    reason,
                )),
            }
        }
        seating.found.sort_by_key(|one| std::cmp::Reverse(one.probe.superblock.events));
        if Rule::Freshness.is_kept(options) {
            seating.unseat_rolled_back();
            seating.unseat_unvouched(layout);
        }
        Ok(seating)
    }

    fn unseat_rolled_back(&mut self) {
        let current = self.seated().into_iter().map(|one| one.probe);
        self.vouched = freshness::vouched(self.vouched, current);
        for one in &mut self.found {
            let role = one
                .role()
                .filter(|&role| freshness::is_rolled_back(one.probe, role, &self.vouched));
            if role.is_some() {
                let reason =
                    "it has gone back to an earlier state, and lacks writes that it had".to_owned();
                one.standing = Standing::Stale { role, cause: Cause::RolledBack, reason };
            }
        }
    }

    /// A member that has lost its stamp may have gone back too. It is left out if that is harmless.
    fn unseat_unvouched(&mut self, layout: &Layout) {
        let has_journal = |one: &Found<'_>| {
            one.probe.header.iter().any(|h| {
                h.area.plan.journal_bytes > 0
                    && !h.area.has_suspect_parity
                    && one.probe.superblock.is_sealed(h.area.epoch)
            })
        };
        let seated = self.seated();
        let may_reconstruct = !layout.geometry().level.has_parity()
            || seated
                .iter()
                .all(|one| one.probe.superblock.resync_sector == CLEAN || has_journal(one));
        let is_proven = |one: &Found<'_>| {
            one.role().is_some_and(|role| {
                one.probe.has_reached(self.vouched[role.0]) || one.probe.is_restored()
            })
        };
        let is_covered = |role| {
            seated.iter().any(|one| {
                one.role() == Some(role)
                    && one.is_complete()
                    && is_proven(one)
                    && one.probe.bad_blocks.as_ref().is_some_and(|list| list.is_empty())
            })
        };
        if !may_reconstruct || !layout.geometry().survives(is_covered) {
            return;
        }
        let proven: Vec<_> = self.found.iter().map(is_proven).collect();
        for (one, _) in self
            .found
            .iter_mut()
            .zip(proven)
            .filter(|(one, is_proven)| one.role().is_some() && !is_proven)
        {
            let reason = "its stamp is damaged, so nothing shows that it is up to date".to_owned();
            one.standing = Standing::Stale { role: one.role(), cause: Cause::Unfit, reason };
        }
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
        let risk = |&(index, _): &(usize, Role)| {
            let Found { disk, probe, standing } = &self.found[index];
            let path = disk.name().to_owned();
            match standing {
                Standing::Stale { cause: Cause::Retired, .. }
                    if probe.superblock.events == self.reference.events =>
                {
                    Risk::RetiredMember { path }
                }
                Standing::Stale { cause: Cause::RolledBack, .. } => Risk::RolledBackMember { path },
                _ => {
                    let events_behind =
                        self.reference.events.saturating_sub(probe.superblock.events);
                    Risk::StaleMember { path, events_behind }
                }
            }
        };
        let risks = rescued.iter().map(risk).collect();
        for (index, role) in rescued.into_iter().filter(|_| assembly == Assembly::Forced) {
            for unfinished in self.found.iter_mut().filter(|one| one.role() == Some(role)) {
                let reason = "it was only partly rebuilt".to_owned();
                unfinished.standing =
                    Standing::Stale { role: Some(role), cause: Cause::Outdated, reason };
            }
            self.found[index].standing = Standing::Holder(role);
        }
        risks
    }

    /// The roster, and the label of each of its members.
    pub fn roster(&self, factory: &MemberFactory<'_>) -> (Roster, BTreeMap<u16, Label>) {
        let layout = factory.layout;
        let mut roster =
            Roster { outsiders: self.outsiders.clone(), ..Roster::vacant(layout.clone()) };
        let mut labels = BTreeMap::new();
        // Seated members first, so that they keep their numbers.
        let (seated, others): (Vec<_>, Vec<_>) =
            self.found.iter().partition(|one| one.role().is_some());
        for one in seated.into_iter().chain(others) {
            let mut label = factory.found_label(one.disk, one.probe);
            if let Standing::Stale { role, cause, reason } = &one.standing {
                let role = role.filter(|role| role.0 < roster.seats.len());
                roster.outsiders.push(outsider(
                    one.disk,
                    role,
                    MemberState::Stale,
                    Some(*cause),
                    reason.clone(),
                ));
                continue;
            } else if factory.has_checksums && !label.has_area {
                let reason = "it has no room for the journal; add it again".to_owned();
                roster.outsiders.push(outsider(
                    one.disk,
                    None,
                    MemberState::Faulty,
                    Some(Cause::Unfit),
                    reason,
                ));
                continue;
            }
            let number = label.superblock.number;
            let is_spare_in_use = one.role().is_none() && self.reference.role_of(number).is_some();
            label.superblock.number =
                free_number(&roster, self.reference, (!is_spare_in_use).then_some(number));
            let member = factory.member(one.disk, &label, one.probe.bad_blocks.as_ref());
            if let Some(role) = one.role() {
                member.set_filled_stripes(one.partial_stripes(layout, role).unwrap_or(ALL_STRIPES));
                member.raise_stamp(if label.has_area { one.probe.stamp_number() } else { 0 });
            }
            labels.insert(member.number, label);
            match one.standing {
                Standing::Holder(role) => roster.seats[role.0].holder = Some(member),
                Standing::Replacement(role) => roster.seats[role.0].replacement = Some(member),
                _ => roster.spares.push(member),
            }
        }
        (roster.without_failed(), labels)
    }
}

//! From a verdict to a roster: checking that each member is fit to serve, and seating it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::enrol::MemberFactory;
use super::freshness;
use super::open::newer_area;
use super::probe::{Candidate, Probe, Probes};
use super::reshape::layout_on;
use super::verdict::{Standing, Verdict};
use crate::error::OpenError;
use crate::format::space::check_fit;
use crate::format::stamp::Vouched;
use crate::format::superblock::{CLEAN, Side, Superblock, feature};
use crate::layout::Layout;
use crate::member::{ALL_STRIPES, Member, Roster};
use crate::metadata::{Label, free_number};
use crate::options::OpenOptions;
use crate::options::safeguard::Rule;
use crate::status::{Cause, MemberState, MemberStatus};
use crate::{MemberOffset, Role, SECTOR_BYTES};

/// A disk of the array that can be used.
pub(super) struct Found<'a> {
    pub disk: &'a Candidate,
    pub probe: &'a Probe,
    pub standing: Standing,
    /// Why it was to be left out, if forced assembly has seated it.
    pub rescued_from: Option<Cause>,
}

impl Found<'_> {
    pub(crate) fn role(&self) -> Option<Role> {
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

    pub(crate) fn is_complete(&self) -> bool {
        !self.probe.superblock.has(feature::PARTLY_REBUILT)
    }
}

pub(super) struct Seating<'a> {
    pub reference: &'a Superblock,
    pub vouched: Vouched,
    /// The freshest first.
    pub found: Vec<Found<'a>>,
    pub journal_device: Option<(&'a Candidate, &'a Superblock)>,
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

impl<'a> Seating<'a> {
    pub(crate) fn new(
        verdict: &Verdict,
        layout: &Layout,
        disks: &'a [Candidate],
        probes: &'a Probes,
        vouched: Vouched,
        options: &OpenOptions,
    ) -> Result<Self, OpenError> {
        let mut seating = Self {
            reference: verdict.array(probes),
            vouched,
            found: Vec::new(),
            journal_device: None,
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
                (Ok(probe), Standing::JournalDevice) => {
                    seating.journal_device = Some((disk, &probe.superblock));
                    let reason = "it is md's journal device".to_owned();
                    seating.outsiders.push(outsider(disk, None, MemberState::Spare, None, reason));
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
            let mut found = Found { disk, probe, standing, rescued_from: None };
            let member_bytes = found
                .role()
                .map_or(0, |role| layout.bytes_below(role, u64::MAX))
                .max(layout.member_bytes());
            let narrow = probe.superblock.on(Side::Narrow);
            let fit =
                check_fit(&probe.superblock, disk.size_bytes(), member_bytes).and_then(|()| {
                    let is_in_narrow =
                        probe.superblock.reshape.is_some() && narrow.own_role().is_some();
                    let narrow_bytes = narrow.used_sectors.saturating_mul(SECTOR_BYTES);
                    if is_in_narrow {
                        check_fit(&narrow, disk.size_bytes(), narrow_bytes)
                    } else {
                        Ok(())
                    }
                });
            let unreadable_list = || "its bad block list cannot be read".to_owned();
            match fit.map(|()| probe.bad_blocks.is_some()) {
                Ok(true) => seating.found.push(found),
                Ok(false) if options.is_salvage() => {
                    let (role, reason) = (found.role(), unreadable_list());
                    found.standing = Standing::Stale { role, cause: Cause::Unfit, reason };
                    seating.found.push(found);
                }
                fit => seating.outsiders.push(outsider(
                    disk,
                    found.role(),
                    MemberState::Faulty,
                    Some(Cause::Unfit),
                    fit.err().unwrap_or_else(unreadable_list),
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
                    && one.probe.is_sealed(h.area.epoch)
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
        if !may_reconstruct
            || !self.narrow_layout().iter().chain([layout]).all(|it| it.survives(is_covered))
        {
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

    /// The other layout, in a reshape.
    pub(crate) fn narrow_layout(&self) -> Option<Layout> {
        self.reference.reshape.and_then(|_| layout_on(self.reference, Side::Narrow).ok())
    }

    /// The members with a role, the freshest first.
    pub(crate) fn seated(&self) -> Vec<&Found<'a>> {
        self.found.iter().filter(|one| one.role().is_some()).collect()
    }

    /// What was found of a member of the roster.
    pub(crate) fn found_as(&self, member: &Member) -> Option<&Found<'a>> {
        self.found.iter().find(|one| Arc::ptr_eq(&one.disk.disk, &member.raw_disk))
    }

    /// The roster, and the label of each of its members.
    pub(crate) fn roster(&self, factory: &MemberFactory<'_>) -> (Roster, BTreeMap<u16, Label>) {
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
                roster.outsiders.push(outsider(
                    one.disk,
                    *role,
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
            if one.role().is_none() {
                label.superblock.reshape = None;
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

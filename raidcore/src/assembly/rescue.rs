//! Making up the numbers with members that would be left out.

use super::seating::{Found, Seating};
use super::verdict::Standing;
use crate::Role;

use crate::layout::{Layout, Level, Variant};
use crate::member::Member;
use crate::options::{Access, Assembly, OpenOptions};
use crate::status::{Cause, Risk};

const PARTLY_REBUILT: &str = "it was only partly rebuilt";

/// Whether `role` has something that the `filled` ones lack. A needless stale copy would only
/// compete with the current one.
fn adds_data(layout: &Layout, filled: &[Role], role: Role) -> bool {
    if layout.geometry().level != Level::Raid10 {
        return role.0 < layout.geometry().members
            && !layout.survives(|role| filled.contains(&role));
    }
    // Members repeat after as many chunks as there are of them.
    (0..layout.stripes().min(layout.geometry().members as u64)).any(|stripe| {
        let mut holders = (0..layout.units()).map(|unit| layout.locate(stripe, unit).role);
        holders.clone().all(|holder| !filled.contains(&holder))
            && holders.any(|holder| holder == role)
    })
}

impl Seating<'_> {
    /// The risks of making up the numbers with the freshest stale members, if that is needed and
    /// enough. Forced assembly then seats them; a salvage does so even if it is not enough.
    pub(crate) fn rescue(&mut self, layout: &Layout, options: &OpenOptions) -> Vec<Risk> {
        let mut filled: Vec<_> =
            self.found.iter().filter(|one| one.is_complete()).filter_map(Found::role).collect();
        let is_following = |one: &&Found<'_>| one.probe.superblock.is_following(layout);
        let followers: Vec<_> =
            self.found.iter().filter(is_following).filter_map(Found::role).collect();
        let narrow = self.narrow_layout();
        // Each layout, with the roles that it has.
        let sides = |filled: &[Role]| {
            let narrow = narrow.iter().map(|narrow| (narrow, filled.to_vec()));
            narrow.chain([(layout, [filled, &followers].concat())]).collect::<Vec<_>>()
        };
        let survives = |filled: &[Role]| {
            sides(filled)
                .iter()
                .all(|(layout, filled)| layout.survives(|role| filled.contains(&role)))
        };
        let adds_data = |filled: &[Role], role| {
            sides(filled).iter().any(|(layout, filled)| adds_data(layout, filled, role))
        };
        let mut rescued = Vec::new();
        for (index, one) in self.found.iter().enumerate() {
            if let Standing::Stale { role: Some(role), cause, .. } = one.standing
                // A flagged member lacks nothing, and may have what another cannot read.
                && (adds_data(&filled, role) || cause == Cause::Flagged && options.is_salvage())
                && !filled.contains(&role)
                && self.could_serve(one)
            {
                filled.push(role);
                rescued.push((index, role, cause));
            }
        }
        if !survives(&filled) && !options.is_salvage() {
            return Vec::new();
        }
        let risks = rescued.iter().map(|&(index, _, cause)| self.risk(index, cause)).collect();
        for (index, role, cause) in rescued {
            if options.assembly == Assembly::Forced {
                self.found[index].standing = self.make_room(role, options);
                self.found[index].rescued_from = Some(cause);
            }
        }
        if layout.variant() == Some(Variant::LINEAR) && options.is_salvage() {
            self.unseat_beyond_gap(&filled);
        }
        risks
    }

    fn could_serve(&self, one: &Found<'_>) -> bool {
        let (member, array) = (&one.probe.superblock, self.reference);

        one.is_complete()
            && member.shape() == array.shape()
            && member.used_sectors == array.used_sectors
            // One that left at another position has the wrong layout in between.
            && member.place_in_reshape() == array.place_in_reshape()
    }

    fn risk(&self, index: usize, cause: Cause) -> Risk {
        let Found { disk, probe, .. } = &self.found[index];
        let path = disk.name().to_owned();
        match (cause, self.reference.events.saturating_sub(probe.superblock.events)) {
            (Cause::Flagged, _) => Risk::FlaggedMember { path },
            (Cause::Retired, 0) => Risk::RetiredMember { path },
            (Cause::RolledBack, _) => Risk::RolledBackMember { path },
            (Cause::Unfit, _) if probe.bad_blocks.is_none() => Risk::UnknownBadBlocks { path },
            (_, events_behind) => Risk::StaleMember { path, events_behind },
        }
    }

    /// The standing of a member that is rescued for `role`, which a half-rebuilt one may hold.
    fn make_room(&mut self, role: Role, options: &OpenOptions) -> Standing {
        // A holder is read first, as far as it is filled.
        if options.is_salvage() && self.found.iter().any(|it| it.standing == Standing::Holder(role))
        {
            self.unseat(|one| one.standing == Standing::Replacement(role), PARTLY_REBUILT);
            return Standing::Replacement(role);
        }
        self.unseat(|one| one.role() == Some(role), PARTLY_REBUILT);
        Standing::Holder(role)
    }

    /// Only a member itself records its size, so nothing tells where those after a missing one start.
    fn unseat_beyond_gap(&mut self, filled: &[Role]) {
        let gap = (0..).map(Role).find(|role| !filled.contains(role));
        let reason = "an earlier member is missing, so its place in the array is unknown";
        self.unseat(|one| one.role() > gap, reason);
    }

    fn unseat(&mut self, is_meant: impl Fn(&Found<'_>) -> bool, reason: &str) {
        for one in self.found.iter_mut().filter(|one| is_meant(one)) {
            let (role, reason) = (one.role(), reason.to_owned());
            one.standing = Standing::Stale { role, cause: Cause::Outdated, reason };
        }
    }

    /// Whether members have been seated that the metadata, or the redundancy, may not agree with.
    pub(crate) fn has_rescued(&self, access: Access) -> bool {
        let mut causes = self.found.iter().filter_map(|one| one.rescued_from);
        causes.any(|cause| cause != Cause::Flagged || access == Access::ReadWrite)
    }

    /// Whether `member` has been seated though it may lack writes.
    pub(crate) fn has_seated_as_stale(&self, member: &Member) -> bool {
        let cause = self.found_as(member).and_then(|one| one.rescued_from);
        cause.is_some_and(|cause| cause != Cause::Flagged)
    }
}

//! The changes that one batch makes to the members' data areas.

use std::ops::Range;
use std::sync::Arc;

use smallvec::SmallVec;

use super::checksums::Pinned;
use super::reading::MERGED_BYTES;
use super::{Member, Roster};
use crate::Role;
use crate::disk::Provision;
use crate::format::checksums::checksums;
use crate::overlay::{Change, Fill};

/// Ranges of members' data areas.
pub(crate) type Places<'m> = [(&'m Arc<Member>, Range<u64>)];

/// A change to a member's data area.
pub(crate) struct Write<'m> {
    pub member: &'m Arc<Member>,
    pub change: Change,
    /// The member's place in a fixed order, which keeps simulations repeatable.
    rank: usize,
    /// The new checksums of its data, once prepared.
    pub sums: SmallVec<[u32; 4]>,
    /// The pages that it changes only in part, once prepared: all of them for data.
    pub pins: SmallVec<[(Range<u64>, Pinned); 1]>,
}

/// Changes to the data areas of several members.
#[derive(Default)]
pub(crate) struct Writes<'m>(pub SmallVec<[Write<'m>; 2]>);

impl<'m> Writes<'m> {
    /// Adds a change for whichever members hold `role` in `stripe`.
    pub(crate) fn push(&mut self, roster: &'m Roster, role: Role, stripe: u64, change: Change) {
        let seat = &roster.seats[role.0];
        let holds = |member: &&Arc<Member>| member.holds(stripe);
        if let Some(replacement) = seat.replacement.as_ref().filter(holds) {
            self.push_to(replacement, 2 * role.0 + 1, change.clone());
        }
        if let Some(holder) = seat.holder.as_ref().filter(holds) {
            self.push_to(holder, 2 * role.0, change);
        }
    }

    /// Adds zeros for whole `stripes`, on each member as far as it is filled.
    pub(crate) fn push_zeros(
        &mut self,
        roster: &'m Roster,
        stripes: &Range<u64>,
        provision: Provision,
    ) {
        for (role, member) in roster.seated().filter(|(_, member)| member.is_working()) {
            let range = roster.layout.member_range(role, &member.filled_part(stripes));
            if !range.is_empty() {
                self.push_for(roster, role, member, Change::zeros(range, provision));
            }
        }
    }

    /// Adds a change for one of the members in the seat of `role`.
    pub(crate) fn push_for(
        &mut self,
        roster: &Roster,
        role: Role,
        member: &'m Arc<Member>,
        change: Change,
    ) {
        let is_holder = roster.seats[role.0].holder.iter().any(|h| Arc::ptr_eq(h, member));
        self.push_to(member, 2 * role.0 + usize::from(!is_holder), change);
    }

    /// Adds a change for one member. `rank` must be the same for all changes of that member.
    pub(crate) fn push_to(&mut self, member: &'m Arc<Member>, rank: usize, change: Change) {
        self.0.push(Write { member, change, rank, sums: SmallVec::new(), pins: SmallVec::new() });
    }

    /// The writes of each member, once prepared.
    pub(crate) fn by_member(&self) -> impl Iterator<Item = &[Write<'m>]> {
        self.0.chunk_by(|a, b| a.rank == b.rank)
    }

    pub(crate) fn members(&self) -> Vec<&'m Arc<Member>> {
        self.by_member().map(|writes| writes[0].member).collect()
    }

    pub(super) fn sort_and_merge(&mut self) {
        self.0.sort_unstable_by_key(|write| (write.rank, write.change.offset));
        self.0.dedup_by(|next, run| {
            let is_adjacent = run.rank == next.rank
                && run.change.range().end == next.change.offset
                && run.change.len() + next.change.len() <= MERGED_BYTES;
            match (&mut run.change.fill, &mut next.change.fill) {
                (Fill::Data(run), Fill::Data(next)) if is_adjacent => {
                    run.extend(std::mem::take(next));
                    true
                }
                _ => false,
            }
        });
    }
}

impl Write<'_> {
    pub(super) fn prepare_checksums(&mut self) {
        let Some(table) = &self.member.checksums else { return };
        let range = self.change.range();
        let mut edges = [range.clone(), 0..0];
        if let Fill::Data(data) = &self.change.fill {
            assert!((range.start | range.end).is_multiple_of(crate::format::BLOCK_BYTES));
            self.sums = data.segments().iter().flat_map(|s| checksums(s)).collect();
        } else if let Some(pages) = self.zeroed_pages() {
            let [start, end] = [pages.start, pages.end].map(|page| page * table.page_data_bytes());
            edges = [range.start..start, end..range.end];
        }
        let edges = edges.into_iter().filter(|edge| !edge.is_empty());
        self.pins = edges.map(|edge| (edge.clone(), self.member.pin(&edge))).collect();
    }

    /// The table's pages that it zeroes whole.
    pub(super) fn zeroed_pages(&self) -> Option<Range<u64>> {
        let pages = self.member.checksums.as_ref()?.pages_within(&self.change.range());
        (matches!(self.change.fill, Fill::Zeros { .. }) && !pages.is_empty()).then_some(pages)
    }
}

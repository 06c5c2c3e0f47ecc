//! How far too few, stale and damaged members go, for an array that is only read.
//!
//! Each function returns bytes of the array that are in doubt.

use std::ops::Range;
use std::sync::Arc;

use rangemap::RangeSet;

use super::seating::Seating;
use crate::format::BLOCK_BYTES;
use crate::member::{ALL_STRIPES, Member, Roster};
use crate::ranges::{cut, intersection, widen};
use crate::{MemberOffset, Role};

/// As many as a full list of md's covers. Any more stay listed.
const MOST_BAD_BLOCKS: usize = 1 << 15;

/// The stripes, from the first on, that can all be read from the members that `is_kept` accepts.
fn covered_stripes(roster: &Roster, is_kept: impl Fn(&Arc<Member>) -> bool) -> u64 {
    let filled = |role: Role| {
        let kept = roster.seats[role.0].members().filter(|member| is_kept(member));
        let untouched = roster.layout.stripe_at(role, MemberOffset(0));
        kept.map(|member| member.filled_stripes()).fold(untouched, u64::max)
    };
    let mut marks: Vec<_> = (0..roster.seats.len()).map(Role).map(filled).collect();
    let filled = marks.clone();
    marks.retain(|&mark| roster.layout.survives(|role| filled[role.0] >= mark));
    marks.into_iter().max().unwrap_or(0)
}

fn bytes_from(roster: &Roster, stripe: u64) -> Option<Range<u64>> {
    let layout = &roster.layout;
    (stripe < layout.stripes()).then(|| stripe * layout.stripe_bytes()..layout.size_bytes())
}

pub(super) fn beyond_the_members(roster: &Roster) -> Option<Range<u64>> {
    bytes_from(roster, covered_stripes(roster, |_| true))
}

/// Keeps stale members from being read where the others, half rebuilt, are enough.
pub(super) fn confine_stale_members(seating: &Seating<'_>, roster: &Roster) -> Option<Range<u64>> {
    let is_stale = |member: &Arc<Member>| seating.has_seated_as_stale(member);
    roster.working().find(|member| is_stale(member))?;
    let covered = covered_stripes(roster, |member| !is_stale(member));
    // In a scattered layout the range would take in later stripes too.
    let confines = covered != ALL_STRIPES && !roster.layout.shape().is_scattered();
    for (role, member) in roster.seated().filter(|(_, member)| confines && is_stale(member)) {
        let needless = member.on_disk(&roster.layout.member_range(role, &(0..covered)));
        if !needless.is_empty() {
            member.edit_bad_blocks(|list| list.insert(needless));
        }
    }
    bytes_from(roster, if confines { covered } else { 0 })
}

/// Finds the listed blocks that redundancy cannot stand in for. md copies entries from member to
/// member at each rebuild, so the data under them is often intact: `unlists` has it read.
pub(super) fn weigh_bad_blocks(
    seating: &Seating<'_>,
    roster: &Roster,
    unlists: bool,
) -> RangeSet<u64> {
    let layout = &roster.layout;
    let (chunk_bytes, data_units) = (layout.geometry().chunk_bytes, layout.geometry().data_units());
    let (mut doubtful, mut needed) = (RangeSet::new(), Vec::new());
    for (role, member) in roster.seated() {
        let stored = seating.found_as(member).and_then(|one| one.probe.bad_blocks.as_ref());
        let data = member.on_disk(&(0..layout.bytes_below(role, ALL_STRIPES)));
        let listed = stored.into_iter().flat_map(|list| list.ranges());
        let blocks = listed
            .map(|range| intersection(range, &data))
            .filter(|range| !range.is_empty())
            .map(|range| widen(&(range.start - data.start..range.end - data.start), BLOCK_BYTES))
            .flat_map(|range| cut(range, BLOCK_BYTES))
            .flat_map(|block| cut(block, chunk_bytes));
        for block in blocks.take(MOST_BAD_BLOCKS) {
            let stripe = layout.owner_of(role, MemberOffset(block.start));
            let Some(stripe) = stripe.filter(|&stripe| member.holds(stripe)) else { continue };
            let rows = block.start % chunk_bytes..(block.end - 1) % chunk_bytes + 1;
            let is_readable = |unit: &usize| roster.reader(stripe, *unit, &rows).is_some();
            if (0..layout.units()).filter(is_readable).nth(data_units - 1).is_some() {
                continue;
            }
            for unit in (0..data_units).filter(|unit| !is_readable(unit)) {
                let offset = |row| layout.array_offset(stripe, unit, row).0;
                doubtful.insert(offset(rows.start)..offset(rows.end));
            }
            needed.push((member, member.on_disk(&block)));
        }
    }
    for (member, block) in needed.into_iter().filter(|_| unlists) {
        member.edit_bad_blocks(|list| list.remove(&block));
    }
    doubtful
}

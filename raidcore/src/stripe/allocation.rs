//! Finding stripes that have never been written, from the holes in their members.

use std::ops::Range;

use super::Stripes;
use crate::array::Health;
use crate::disk::Content;
use crate::member::Roster;
use crate::{MemberOffset, Role};

impl Stripes {
    /// What the first of `stripes` holds, and the stripe at which that may change.
    ///
    /// Holes on all members that are present mean zeros on the missing ones too.
    pub async fn allocation(&self, roster: &Roster, stripes: &Range<u64>) -> (Content, u64) {
        let layout = &roster.layout;
        if roster.health() == Health::Failed {
            return (Content::Data, stripes.end);
        }
        let (mut roles, mut ranges) = (Vec::new(), Vec::new());
        for role in (0..roster.seats.len()).map(Role) {
            // A half-rebuilt member counts as far as it is filled: a crash may have left data on it alone.
            let Some(member) = roster.writers(role, stripes.start).next() else { continue };
            let range = layout.member_range(role, &member.filled_part(stripes));
            if !range.is_empty() {
                roles.push(role);
                ranges.push((member, range));
            }
        }
        let runs = self.members.allocation(&ranges).await;
        let (mut hole_end, mut data_end) = (stripes.end, stripes.start + 1);
        for ((role, (_, range)), run) in roles.into_iter().zip(&ranges).zip(runs) {
            let stripe_at = |offset| layout.stripe_at(role, MemberOffset(offset));
            match run.content {
                Content::Hole => hole_end = hole_end.min(stripe_at(range.start + run.len)),
                Content::Data => {
                    let first = stripe_at(range.start);
                    hole_end = hole_end.min(first);
                    if first < stripes.start + roster.seats.len() as u64 {
                        data_end = data_end.max(stripe_at(range.start + run.len.max(1) - 1) + 1);
                    }
                }
            }
        }
        let is_degraded = roster.health() == Health::Degraded;
        if hole_end > stripes.start && !(is_degraded && self.trust.exposed_bytes(layout) > 0) {
            (Content::Hole, hole_end)
        } else {
            (Content::Data, data_end.max(hole_end).min(stripes.end))
        }
    }
}

//! Finding stripes that have never been written, from the holes in their members.

use std::ops::Range;
use std::sync::Arc;

use futures_util::future::join_all;

use super::Stripes;
use crate::disk::Content;
use crate::member::{Member, Roster, Witness};
use crate::status::Health;
use crate::{MemberOffset, Role};

/// What one look may read of all members, to see that their holes are real.
const MOST_READ_BYTES: u64 = 32 << 20;
/// After a hole that is not borne out, this much of each member counts as data.
const DISTRUST_BYTES: u64 = 4 << 20;

/// How far to go to bear out a hole.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Proof {
    /// Read no data. A hole that only a server vouches for is then data.
    Cheap,
    /// Read it, where there are no checksums.
    Reading,
}

type Ranges<'r> = Vec<(&'r Arc<Member>, Range<u64>)>;

/// The roles that hold any of `stripes`, and where.
fn holders<'r>(roster: &'r Roster, stripes: &Range<u64>) -> (Vec<Role>, Ranges<'r>) {
    let place = |role| {
        // A half-rebuilt member counts as far as it is filled: a crash may have left data on it alone.
        let member = roster.writers(role, stripes.start).next()?;
        let range = roster.layout.member_range(role, &member.filled_part(stripes));
        (!range.is_empty()).then_some((role, (member, range)))
    };
    (0..roster.seats.len()).map(Role).filter_map(place).unzip()
}

impl Stripes {
    /// What the first of `stripes` holds, and the stripe at which that may change.
    ///
    /// Holes on all members that are present mean zeros on the missing ones too.
    pub(crate) async fn allocation(
        &self,
        roster: &Roster,
        stripes: &Range<u64>,
        proof: Proof,
    ) -> (Content, u64) {
        let (hint, mut end) = self.hinted_allocation(roster, stripes).await;
        if hint == Content::Data {
            return (hint, end);
        }
        let layout = &roster.layout;
        let (roles, ranges) = holders(roster, &(stripes.start..end));
        let witness = if self.trust.checks_sums(end - 1) || self.trust.is_restored() {
            Witness::Checksums
        } else {
            let share_bytes = MOST_READ_BYTES / roster.seats.len().next_power_of_two() as u64;
            Witness::Disk { most_read_bytes: if proof == Proof::Reading { share_bytes } else { 0 } }
        };
        let proofs =
            ranges.iter().map(|(m, range)| self.members.proven_end(m, range.clone(), witness));
        let (hinted_end, proven_ends) = (end, join_all(proofs).await);
        for ((role, (member, _)), proven_end) in roles.into_iter().zip(&ranges).zip(proven_ends) {
            let proven_end = if member.is_working() { proven_end } else { 0 };
            end = end.min(layout.stripe_at(role, MemberOffset(proven_end)));
        }
        if end > stripes.start {
            return (Content::Hole, end);
        } else if witness == (Witness::Disk { most_read_bytes: 0 }) {
            return (Content::Data, hinted_end);
        }
        let distrusted_stripes = DISTRUST_BYTES.div_ceil(layout.geometry().chunk_bytes);
        (Content::Data, hinted_end.min(stripes.start + distrusted_stripes))
    }

    /// The same, on the members' word alone.
    pub(crate) async fn hinted_allocation(
        &self,
        roster: &Roster,
        stripes: &Range<u64>,
    ) -> (Content, u64) {
        let layout = &roster.layout;
        if roster.health() == Health::Failed {
            return (Content::Data, stripes.end);
        }
        let (roles, ranges) = holders(roster, stripes);
        let runs = self.members.hinted_runs(&ranges).await;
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
        let is_exposed =
            || self.trust.exposed_bytes(layout) > 0 || self.trust.is_left_lagging(roster, |_| true);
        if hole_end > stripes.start && !(is_degraded && is_exposed()) {
            (Content::Hole, hole_end)
        } else {
            (Content::Data, data_end.max(hole_end).min(stripes.end))
        }
    }
}

//! Recovering a batch of which some members have no intact record.
//!
//! Usually the crash came while logging, and nothing was written in place. But a record can also
//! rot, so only the members' contents tell whether the batch is to be finished or dropped.

use std::collections::BTreeSet;
use std::ops::Range;

use bytes::Bytes;

use super::Volume;
use super::replay::Found;
use crate::array::IoError;
use crate::format::BLOCK_BYTES;
use crate::format::record::Kind;
use crate::member::checksums::{UNKNOWN, checksum};
use crate::member::{Roster, TableUpdate};
use crate::overlay::cut;
use crate::stripe::{Code, Columns, Row, Units};
use crate::{MemberOffset, Role};

/// Whether the other members could stand in for those that lack their record. If not, those cannot
/// all have rotted, and only certain signs of a beginning count.
fn could_finish(roster: &Roster, lacking: &[Role]) -> bool {
    roster.layout.geometry().survives(|role: Role| {
        !lacking.contains(&role) && roster.seats[role.0].members().any(|m| m.is_complete())
    })
}

impl Volume {
    /// Whether any of the batch has been written in place.
    pub(super) async fn has_begun(
        &self,
        roster: &Roster,
        intact: &[Found<'_>],
        lacking: &[Role],
    ) -> bool {
        self.has_begun_in_place(roster, intact, lacking).await
            || could_finish(roster, lacking)
                && self.has_begun_zeroing(roster, intact, lacking).await
    }

    /// Whether any block or checksum of the batch has visibly reached its place.
    async fn has_begun_in_place(
        &self,
        roster: &Roster,
        intact: &[Found<'_>],
        lacking: &[Role],
    ) -> bool {
        let could_finish = could_finish(roster, lacking);
        let members = &self.stripes.members;
        for one in intact {
            let reads: Vec<_> =
                one.data_entries().map(|e| (one.member, one.member.on_disk(&e.range))).collect();
            let pins: Vec<_> =
                one.data_entries().map(|entry| one.member.pin(&entry.range)).collect();
            let contents = members.read_raw(reads).await;
            members.load_checksums(pins.iter().map(|pinned| (one.member, pinned)).collect()).await;
            let mut sums = one.record.iter().flat_map(|record| &record.sums);
            for ((entry, content), pinned) in one.data_entries().zip(contents).zip(&pins) {
                for (offset, sums) in
                    entry.range.clone().step_by(BLOCK_BYTES as usize).zip(&mut sums)
                {
                    let stripe = roster.layout.stripe_at(one.role, MemberOffset(offset));
                    // Past a rebuild's recorded progress, even the old block may not have lasted.
                    let is_telling = sums.old != sums.new
                        && one.member.holds(stripe)
                        && stripe < roster.layout.stripes()
                        && sums.old != UNKNOWN
                        && self.stripes.trust.checks_sums(stripe);
                    let block = content.as_ref().map(|all| {
                        &all[(offset - entry.range.start) as usize..][..BLOCK_BYTES as usize]
                    });
                    let sum = block.ok().map(checksum);
                    let has_new_entry = pinned.is_loaded() && pinned.get(offset) == sums.new;
                    // A block that is neither old nor new has been torn, or has rotted. Only after rot
                    // do the other members still imply the old one.
                    let is_torn = async || {
                        could_finish
                            && sum != Some(sums.old)
                            && self.implied_sum(roster, one.role, offset).await != Some(sums.old)
                    };
                    if is_telling && (sum == Some(sums.new) || has_new_entry || is_torn().await) {
                        return true;
                    }
                }
            }
        }
        false
    }

    /// The checksum that a role's block has once any damage to it is reconstructed.
    async fn implied_sum(&self, roster: &Roster, role: Role, offset: u64) -> Option<u32> {
        let stripe = roster.layout.stripe_at(role, MemberOffset(offset));
        let unit = roster.layout.unit_on(stripe, role)?;
        let first_row = offset % roster.layout.geometry().chunk_bytes;
        let rows =
            self.stripes.inspect(roster, stripe, &(first_row..first_row + BLOCK_BYTES)).await;
        self.stripes.resolve(roster, rows.first()?).get(unit).map(|block| checksum(block))
    }

    /// Zeros come with no checksums to look for. That they have begun shows in a row that no
    /// longer adds up.
    async fn has_begun_zeroing(
        &self,
        roster: &Roster,
        intact: &[Found<'_>],
        roles: &[Role],
    ) -> bool {
        for (stripe, rows, _) in
            self.doubted_bands(roster, intact, roles, |kind| kind != Kind::Data)
        {
            for row in self.stripes.inspect(roster, stripe, &rows).await {
                if !self.adds_up(roster, &row).await {
                    return true;
                }
            }
        }
        false
    }

    /// Whether a row is consistent, but for rot.
    async fn adds_up(&self, roster: &Roster, row: &Row) -> bool {
        let code = Code::new(&roster.layout, row.stripe);
        let Some((implied, differing)) = code.cross_check(&row.sound) else {
            return row.damaged.is_empty();
        };
        for (unit, content) in implied.only(row.damaged).iter() {
            if !self.has_trace_of(roster, row, unit, content).await {
                return false;
            }
        }
        differing.is_empty()
    }

    /// Whether a damaged block or its checksum says `content`. Rot leaves one of the two.
    async fn has_trace_of(&self, roster: &Roster, row: &Row, unit: usize, content: &Bytes) -> bool {
        let (role, range) = roster.place(row.stripe, unit, &row.rows);
        let Some(member) = roster.writers(role, row.stripe).next() else { return true };
        let (members, pinned) = (&self.stripes.members, member.pin(&range));
        members.load_checksums(vec![(member, &pinned)]).await;
        pinned.is_loaded() && pinned.matches(range.start, content)
            || members.read_raw([(member, member.on_disk(&range))]).await[0]
                .as_ref()
                .is_ok_and(|stored| stored == content)
    }

    /// The rows of the batch's entries of some kinds, each with the units that `roles` hold there,
    /// where the other members suffice to work those out. In RAID 10 they may hold none.
    fn doubted_bands(
        &self,
        roster: &Roster,
        intact: &[Found<'_>],
        roles: &[Role],
        is_wanted: fn(Kind) -> bool,
    ) -> Vec<(u64, Range<u64>, Units)> {
        let layout = &roster.layout;
        let chunk_bytes = layout.geometry().chunk_bytes;
        let mut bands = BTreeSet::new();
        for one in intact {
            let entries = one.entries().filter(|entry| is_wanted(entry.kind));
            for part in entries.flat_map(|entry| cut(entry.range.clone(), chunk_bytes)) {
                let first_row = part.start % chunk_bytes;
                let stripe = layout.stripe_at(one.role, MemberOffset(part.start));
                bands.insert((stripe, first_row, first_row + (part.end - part.start)));
            }
        }
        bands.retain(|&(stripe, ..)| {
            stripe < layout.stripes() && self.stripes.trust.checks_sums(stripe)
        });
        let doubt = |(stripe, first_row, end_row)| {
            let code = Code::new(layout, stripe);
            let doubted: Units =
                roles.iter().filter_map(|&role| layout.unit_on(stripe, role)).collect();
            let can_tell = (code.all() - doubted).len() >= code.data.len();
            can_tell.then_some((stripe, first_row..end_row, doubted))
        };
        bands.into_iter().filter_map(doubt).collect()
    }

    /// In the rows of the batch, makes `roles` agree with the other members where those suffice.
    pub(super) async fn bring_into_line(
        &self,
        roster: &Roster,
        intact: &[Found<'_>],
        roles: &[Role],
    ) -> Result<(), IoError> {
        for (stripe, rows, doubted) in self.doubted_bands(roster, intact, roles, |_| true) {
            let code = Code::new(&roster.layout, stripe);
            // A replacement is not read, so it may be wrong where the holder is right.
            let has_copy =
                |unit| roster.writers(roster.layout.locate(stripe, unit).role, stripe).count() > 1;
            let mut cures = Vec::new();
            for row in self.stripes.inspect(roster, stripe, &rows).await {
                let mut right = row.sound.only(code.all() - doubted);
                let unsure = doubted | row.damaged;
                if code.decode(&mut right, unsure) {
                    let wrong = unsure
                        .filter(|unit| has_copy(unit) || row.sound.get(unit) != right.get(unit));
                    cures.push(row.with(right.only(wrong)));
                } else {
                    cures.push(row.with(self.untorn(roster, &row).await));
                }
            }
            self.stripes.rewrite(roster, cures, TableUpdate::Now).await?;
        }
        Ok(())
    }

    /// The former contents of blocks that a dropped batch has torn, where the others still imply them.
    async fn untorn(&self, roster: &Roster, row: &Row) -> Columns {
        let mut former = Columns::default();
        for (unit, content) in self.stripes.resolve(roster, row).only(row.damaged).into_entries() {
            if self.has_trace_of(roster, row, unit, &content).await {
                former.insert(unit, content);
            }
        }
        former
    }
}

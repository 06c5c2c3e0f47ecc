//! Recovering a batch of which some members have no intact record.
//!
//! Usually the crash came while logging, and nothing was written in place. But a record can also
//! rot, so only the members' contents tell whether the batch is to be finished or dropped.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;

use super::Volume;
use super::replay::Found;
use crate::disk::Durability;
use crate::error::IoError;
use crate::format::BLOCK_BYTES;
use crate::format::checksums::{BLANK, DISPUTED, UNKNOWN, checksum};
use crate::format::record::{Kind, Record};
use crate::member::{Member, Roster, TableUpdate, Writes};
use crate::overlay::Change;
use crate::ranges::cut;
use crate::stripe::{Code, Columns, Row, Units};
use crate::{MemberOffset, Role};

/// Whether the other members could stand in for those that lack their record. If not, those cannot
/// all have rotted, and only certain signs of a beginning count.
pub(super) fn could_finish(roster: &Roster, lacking: &[Role]) -> bool {
    roster.layout.survives(|role: Role| {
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
    ) -> Result<bool, IoError> {
        Ok(self.has_begun_in_place(roster, intact, lacking).await?
            || could_finish(roster, lacking)
                && self.has_begun_zeroing(roster, intact, lacking).await?)
    }

    /// Inspects rows until no member is silent, and every failed read is proven.
    async fn inspect_surely(
        &self,
        roster: &Roster,
        stripe: u64,
        rows: &Range<u64>,
    ) -> Result<Vec<Row>, IoError> {
        let (mut patience, mut pauses) = (self.members().patience(), self.members().proof_pauses());
        loop {
            let found = self.stripes_of(roster).inspect(roster, stripe, rows).await;
            if found.iter().any(|row| !row.silent.is_empty()) {
                patience.pause().await?;
            } else if found.iter().any(|row| !row.unreadable.is_empty())
                && let Some(pause) = pauses.next()
            {
                self.members().runtime.sleep(pause).await;
            } else {
                return Ok(found);
            }
        }
    }

    /// The entry of the block at `offset` of a member's data area.
    async fn entry_surely(&self, member: &Arc<Member>, offset: u64) -> Result<u32, IoError> {
        let pinned = self.members().pin_surely(member, &(offset..offset + BLOCK_BYTES)).await?;
        Ok(pinned.map_or(UNKNOWN, |pinned| pinned.get(offset)))
    }

    /// Whether any block or checksum of the batch has visibly reached its place.
    async fn has_begun_in_place(
        &self,
        roster: &Roster,
        intact: &[Found<'_>],
        lacking: &[Role],
    ) -> Result<bool, IoError> {
        let could_finish = could_finish(roster, lacking);
        for one in intact {
            let entries = one.record.iter().flat_map(Record::entries_with_sums);
            let entries: Vec<_> = entries.filter(|(_, sums)| !sums.is_empty()).collect();
            let reads =
                entries.iter().map(|(entry, _)| self.read_blocks_surely(one.member, &entry.range));
            let contents = join_all(reads).await;
            for ((entry, sums), blocks) in entries.into_iter().zip(contents) {
                let places = cut(entry.range.clone(), BLOCK_BYTES);
                for ((block, sums), stored) in places.zip(sums).zip(blocks?) {
                    let stripe = roster.layout.stripe_at(one.role, MemberOffset(block.start));
                    // Past a rebuild's recorded progress, even the old block may not have lasted.
                    let is_telling = sums.old != sums.new
                        && one.member.holds(stripe)
                        && stripe < roster.layout.stripes()
                        && ![UNKNOWN, DISPUTED].contains(&sums.old)
                        && self.stripes_of(roster).trust.checks_sums(stripe);
                    if !is_telling {
                        continue;
                    }
                    let sum = stored.as_deref().map(checksum);
                    let has_new_entry =
                        self.entry_surely(one.member, block.start).await? == sums.new;
                    // Damage makes blanks too: a wiped page, or a zeroed block.
                    let may_mislead = [sums.old, sums.new].contains(&BLANK);
                    let is_new = sum == Some(sums.new);
                    if is_new && (has_new_entry || !may_mislead)
                        || has_new_entry && sums.new != BLANK
                    {
                        return Ok(true);
                    }
                    if let Some(old) = stored.filter(|_| has_new_entry && sum == Some(sums.old)) {
                        // Whichever made its entry blank, the record proves this block.
                        let mut writes = Writes::default();
                        writes.push_to(one.member, 0, Change::data(block.start, old));
                        self.members().prepare(&mut writes).await?;
                        self.members().write(&writes, Durability::Cached, TableUpdate::Now).await?;
                    }
                    // A block that is not the old one has been written, unless the other members
                    // imply the old one, which then heals it, or this one, and its entry was wrong.
                    if could_finish && sum != Some(sums.old) {
                        let implied = self.implied_sum(roster, one.role, block.start).await?;
                        let had_wrong_entry = implied == sum && (sums.old == BLANK || !is_new);
                        if implied.is_none() || implied != Some(sums.old) && !had_wrong_entry {
                            return Ok(true);
                        }
                    }
                }
            }
        }
        Ok(false)
    }

    /// The checksum that a role's block has once any damage to it is reconstructed.
    async fn implied_sum(
        &self,
        roster: &Roster,
        role: Role,
        offset: u64,
    ) -> Result<Option<u32>, IoError> {
        let stripe = roster.layout.stripe_at(role, MemberOffset(offset));
        let first_row = offset % roster.layout.geometry().chunk_bytes;
        let rows =
            self.inspect_surely(roster, stripe, &(first_row..first_row + BLOCK_BYTES)).await?;
        let known = rows[0].decoded(&Code::new(&roster.layout, stripe));
        Ok(roster.layout.unit_on(stripe, role).and_then(|unit| Some(checksum(known.get(unit)?))))
    }

    /// Zeros come with no checksums to look for. That they have begun shows in a row that no
    /// longer adds up.
    async fn has_begun_zeroing(
        &self,
        roster: &Roster,
        intact: &[Found<'_>],
        roles: &[Role],
    ) -> Result<bool, IoError> {
        for (stripe, rows, _) in
            self.doubted_bands(roster, intact, roles, |kind| matches!(kind, Kind::Zeros(_)))
        {
            for row in self.inspect_surely(roster, stripe, &rows).await? {
                if !self.adds_up(roster, &row).await? {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    /// Whether a row is consistent, but for rot.
    async fn adds_up(&self, roster: &Roster, row: &Row) -> Result<bool, IoError> {
        let code = Code::new(&roster.layout, row.stripe);
        let Some((implied, differing)) = code.cross_check(&row.sound) else {
            return Ok(row.damaged().is_empty());
        };
        for (unit, content) in implied.only(row.damaged()).iter() {
            if !self.has_trace_of(roster, row, unit, content).await? {
                return Ok(false);
            }
        }
        Ok(differing.is_empty())
    }

    /// Whether a damaged block or its checksum says `content`. Rot leaves one of the two.
    async fn has_trace_of(
        &self,
        roster: &Roster,
        row: &Row,
        unit: usize,
        content: &Bytes,
    ) -> Result<bool, IoError> {
        let (role, range) = roster.place(row.stripe, unit, &row.rows);
        let Some(member) = roster.writers(role, row.stripe).next() else { return Ok(true) };
        Ok(self.entry_surely(member, range.start).await? == checksum(content)
            || self.read_evidence(member, member.on_disk(&range)).await?.as_ref() == Some(content))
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
            stripe < layout.stripes() && self.stripes_of(roster).trust.checks_sums(stripe)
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
            for row in self.inspect_surely(roster, stripe, &rows).await? {
                let mut right = row.sound.only(code.all() - doubted);
                let unsure = doubted | row.damaged();
                if code.decode(&mut right, unsure) {
                    let wrong = unsure
                        .filter(|unit| has_copy(unit) || row.sound.get(unit) != right.get(unit));
                    cures.push(row.with(right.only(wrong)));
                } else {
                    cures.push(row.with(self.untorn(roster, &row).await?));
                }
            }
            self.stripes_of(roster).rewrite(roster, cures, TableUpdate::Now).await?;
        }
        Ok(())
    }

    /// The former contents of blocks that a dropped batch has torn, where the others still imply them.
    async fn untorn(&self, roster: &Roster, row: &Row) -> Result<Columns, IoError> {
        let mut former = Columns::default();
        for (unit, content) in
            row.decoded(&Code::new(&roster.layout, row.stripe)).only(row.damaged()).into_entries()
        {
            if self.has_trace_of(roster, row, unit, &content).await? {
                former.insert(unit, content);
            }
        }
        Ok(former)
    }
}

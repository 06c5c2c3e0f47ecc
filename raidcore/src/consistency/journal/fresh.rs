//! Stripes that held only zeros are written once: their records have checksums, and no blocks.
//!
//! Recovery finishes a row if enough of it has arrived, and otherwise puts the zeros back.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;

use super::incomplete::could_finish;
use super::replay::Found;
use super::{Journal, Volume};
use crate::buffer::{is_zero, zeros};
use crate::disk::Durability;
use crate::error::IoError;
use crate::format::BLOCK_BYTES;
use crate::format::checksums::checksum;
use crate::format::record::{Kind, Sums};
use crate::member::{Member, Roster, TableUpdate, Writes};
use crate::overlay::{Change, Fill};
use crate::ranges::{cut, intersection, joined, relative};
use crate::status::Health;
use crate::stripe::{Code, Columns};
use crate::{MemberOffset, Role, SECTOR_BYTES};

/// One block of a row, on one member.
struct Sighting<'r> {
    role: Role,
    member: &'r Arc<Member>,
    unit: usize,
    offset: u64,
    /// `None` if it is unreadable.
    stored: Option<Bytes>,
    /// `None` if its member has no record.
    new_sum: Option<u32>,
}

impl Sighting<'_> {
    fn is_new(&self) -> bool {
        self.new_sum.is_some() && self.new_sum == self.stored.as_deref().map(checksum)
    }

    /// A write that is torn leaves whole sectors of zeros. Other damage is rot.
    fn may_be_unwritten(&self) -> bool {
        let has_gap = |block: &Bytes| block.chunks(SECTOR_BYTES as usize).any(is_zero);
        self.new_sum.is_some() && !self.is_new() && self.stored.as_ref().is_some_and(has_gap)
    }
}

/// What a row is to hold, or `None` if it was written whole and has been damaged since.
fn resolve(code: &Code<'_>, row: &[Sighting<'_>]) -> Option<Columns> {
    let finish = |is_basis: fn(&Sighting<'_>) -> bool| {
        let mut columns = Columns::default();
        for one in row.iter().filter(|one| is_basis(one)) {
            one.stored.iter().for_each(|stored| columns.insert(one.unit, stored.clone()));
        }
        let is_borne_out = code.decode(&mut columns, code.all())
            && row.iter().all(|one| {
                one.new_sum.is_none() || one.new_sum == columns.get(one.unit).map(|c| checksum(c))
            });
        is_borne_out.then_some(columns)
    };
    // The next batch may have torn a member's record, and left its block as good as the others.
    let finished =
        finish(|one| one.is_new()).or_else(|| finish(|one| one.is_new() || one.new_sum.is_none()));
    finished.or_else(|| {
        let mut blank = Columns::default();
        code.all().iter().for_each(|unit| blank.insert(unit, zeros(BLOCK_BYTES as usize)));
        row.iter().any(Sighting::may_be_unwritten).then_some(blank)
    })
}

impl Found<'_> {
    fn fresh_entries(&self) -> impl Iterator<Item = (&Range<u64>, &[Sums])> {
        let entries = self.record.iter().flat_map(|record| record.entries_with_sums());
        entries
            .filter(|(entry, _)| entry.kind == Kind::Fresh)
            .map(|(entry, sums)| (&entry.range, sums))
    }

    pub(super) fn has_fresh_entries(&self) -> bool {
        self.fresh_entries().next().is_some()
    }

    /// The new checksums of the fresh blocks in `unit`, by offset. They may be of several entries.
    fn fresh_sums(&self, unit: &Range<u64>) -> BTreeMap<u64, u32> {
        let of_entry = |(range, sums): (&Range<u64>, &[Sums])| {
            let blocks = intersection(range, unit).step_by(BLOCK_BYTES as usize);
            blocks
                .map(|at| (at, sums[((at - range.start) / BLOCK_BYTES) as usize].new))
                .collect::<Vec<_>>()
        };
        self.fresh_entries().flat_map(of_entry).collect()
    }
}

impl Volume {
    /// The runs of stripes that planned `changes` fill whole, and whose every checksum is blank.
    /// One member's checksums may have been wiped, so it takes them all.
    pub(super) fn fresh_stripes(
        &self,
        journal: &Journal,
        roster: &Roster,
        changes: &[Change],
    ) -> Vec<Range<u64>> {
        let layout = &roster.layout;
        let data = changes.iter().filter(|change| matches!(change.fill, Fill::Data(_)));
        let whole = joined(data.map(Change::range))
            .into_iter()
            .filter_map(|run| layout.whole_stripes_in(&run));
        let is_blank = |stripes: &Range<u64>| {
            journal.has_fresh_records
                && self.seam.is_none()
                && self.stripes.trust.checks_sums(stripes.end - 1)
                && roster.health() == Health::Healthy
                && roster.seated().all(|(role, member)| {
                    member.is_blank(&layout.member_range(role, &member.filled_part(stripes)))
                })
        };
        whole.map(|bytes| layout.stripes_touched(&bytes)).filter(is_blank).collect()
    }

    /// Gives the fresh blocks of an earlier batch their checksums. Where a snapshot lacks the
    /// blocks, they then count as damaged.
    pub(super) async fn expect_fresh_blocks(&self, found: &Found<'_>) -> Result<(), IoError> {
        if !found.has_fresh_entries() {
            return Ok(());
        }
        for (range, sums) in found.fresh_entries() {
            let entries = sums.iter().map(|sums| sums.new);
            self.members().set_checksums(found.member, range, entries).await?;
        }
        self.members().write_checksums(&[found.member]).await
    }

    /// Makes the fresh rows of the last batch consistent, after it has begun.
    pub(super) async fn settle_fresh_rows(
        &self,
        roster: &Roster,
        intact: &[Found<'_>],
        lacking: &[Role],
    ) -> Result<(), IoError> {
        // That many records are lost only to the next batch, or to the wipe after a recovery.
        if !could_finish(roster, lacking) {
            return Ok(());
        }
        let (layout, mut stripes) = (&roster.layout, BTreeSet::new());
        for one in intact {
            let units = one
                .fresh_entries()
                .flat_map(|(range, _)| cut(range.clone(), layout.geometry().chunk_bytes));
            stripes.extend(units.map(|unit| layout.stripe_at(one.role, MemberOffset(unit.start))));
        }
        let (mut in_place, mut due) = (Writes::default(), Writes::default());
        for &stripe in stripes.range(..layout.stripes()) {
            for row in self.sight_rows(roster, intact, stripe).await? {
                let right = resolve(&Code::new(layout, stripe), &row);
                for one in &row {
                    let content = match &right {
                        Some(right) => right.get(one.unit),
                        None => one.stored.as_ref().filter(|_| one.is_new()),
                    };
                    let writes =
                        if content == one.stored.as_ref() { &mut in_place } else { &mut due };
                    let change = content.map(|content| Change::data(one.offset, content.clone()));
                    change
                        .into_iter()
                        .for_each(|c| writes.push_for(roster, one.role, one.member, c));
                }
            }
        }
        let members = self.members();
        members.prepare(&mut in_place).await?;
        members.prepare(&mut due).await?;
        members.write(&in_place, Durability::Cached, TableUpdate::Alone).await?;
        let written = members.write(&due, Durability::Cached, TableUpdate::Later).await;
        members.write_checksums(&roster.working().collect::<Vec<_>>()).await.and(written.map(drop))
    }

    /// What every member holds of a stripe, row by row.
    async fn sight_rows<'r>(
        &self,
        roster: &'r Roster,
        intact: &[Found<'_>],
        stripe: u64,
    ) -> Result<Vec<Vec<Sighting<'r>>>, IoError> {
        let all_rows = 0..roster.layout.unit_bytes(stripe);
        let mut units = Vec::new();
        for unit in 0..roster.layout.units() {
            let (role, range) = roster.place(stripe, unit, &all_rows);
            units.extend(
                roster.writers(role, stripe).map(|member| (unit, role, member, range.clone())),
            );
        }
        let reads =
            units.iter().map(|(_, _, member, range)| self.read_blocks_surely(member, range));
        let contents = join_all(reads).await;
        let mut rows: Vec<_> = cut(all_rows, BLOCK_BYTES).map(|_| Vec::new()).collect();
        for ((unit, role, member, range), blocks) in units.into_iter().zip(contents) {
            let found = intact.iter().find(|one| Arc::ptr_eq(one.member, member));
            let sums = found.map(|found| found.fresh_sums(&range)).unwrap_or_default();
            for (index, (row, stored)) in rows.iter_mut().zip(blocks?).enumerate() {
                let offset = range.start + index as u64 * BLOCK_BYTES;
                let new_sum = sums.get(&offset).copied();
                row.push(Sighting { role, member, unit, offset, stored, new_sum });
            }
        }
        Ok(rows)
    }

    /// Each block of a range of a member's data area, unless it is proven unreadable.
    pub(super) async fn read_blocks_surely(
        &self,
        member: &Arc<Member>,
        range: &Range<u64>,
    ) -> Result<Vec<Option<Bytes>>, IoError> {
        let whole = self.members().read_raw([(member, member.on_disk(range))]).await.remove(0);
        let mut blocks = Vec::new();
        for block in cut(range.clone(), BLOCK_BYTES) {
            blocks.push(match &whole {
                Ok(all) => Some(all.slice(relative(&block, range.start))),
                Err(_) => self.read_evidence(member, member.on_disk(&block)).await?,
            });
        }
        Ok(blocks)
    }
}

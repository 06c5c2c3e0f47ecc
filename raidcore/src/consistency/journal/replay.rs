//! Recovery: finishing or dropping the one batch that a crash may have interrupted.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;

use super::{Barrier, Journal, Volume};
use crate::array::IoError;
use crate::disk::{DiskError, Durability};
use crate::format::record::{Entry, Kind, Record};
use crate::format::{BLOCK_BYTES, area};
use crate::member::checksums::{UNKNOWN, checksum, checksums};
use crate::member::{Member, Roster, TableUpdate, Writes};
use crate::overlay::Change;
use crate::stripe::{Code, Row, Units};
use crate::{MemberOffset, Role};

/// What one member's journal holds.
struct Found<'r> {
    role: Role,
    member: &'r Arc<Member>,
    record: Option<Record>,
    header_bytes: u64,
    /// The record's blocks, if it is of the latest batch and they all match their checksums.
    blocks: Option<Bytes>,
}

impl Found<'_> {
    fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.record.iter().flat_map(|record| &record.entries)
    }

    fn data_entries(&self) -> impl Iterator<Item = &Entry> {
        self.entries().filter(|entry| entry.kind == Kind::Data)
    }
}

impl Volume {
    /// Reads the journals before the array serves anyone. After a crash, it also replays them.
    pub async fn recover_journal(&self, has_crashed: bool) -> Result<(), IoError> {
        let Some(journal) = &self.journal else { return Ok(()) };
        let mut turn = journal.turn.lock().await;
        let roster = self.stripes.members.roster();
        let reads =
            roster.seated().map(|(role, member)| self.read_header(journal, &roster, role, member));
        let mut found = join_all(reads).await;
        let latest =
            found.iter().flat_map(|one| &one.record).max_by_key(|record| record.sequence).cloned();
        turn.next_sequence = latest.as_ref().map_or(0, |latest| latest.sequence + 1);
        if !has_crashed {
            return Ok(());
        }
        if let Some(latest) = latest {
            found.retain(|one| latest.members.contains(&one.member.number()));
            join_all(found.iter_mut().map(|one| self.read_blocks(journal, one, latest.sequence)))
                .await;
            self.settle_losses().await?;
            found.retain(|one| one.member.is_working());
            self.replay(&roster, found).await?;
            self.flush_members(Barrier::Replayed).await?;
        }
        // A dropped batch would look complete after the loss of the member that lacks its record.
        self.wipe_records(&roster.working().collect::<Vec<_>>()).await
    }

    async fn replay(&self, roster: &Roster, found: Vec<Found<'_>>) -> Result<(), IoError> {
        let (intact, lacking): (Vec<_>, Vec<_>) =
            found.into_iter().partition(|one| one.blocks.is_some());
        // Usually a missing record means that the crash came while logging, and that nothing was
        // written in place. But a record can also rot.
        let roles: Vec<_> = lacking.iter().map(|one| one.role).collect();
        let must_finish = lacking.is_empty()
            || self.has_begun_in_place(roster, &intact, &roles).await
            || self.has_begun_zeroing(roster, &intact, &roles).await;
        tracing::info!(
            records = intact.len(),
            is_replayed = must_finish,
            "recovering the journal's last batch"
        );
        if must_finish {
            let mut writes = Writes::default();
            for (rank, one) in intact.iter().enumerate() {
                changes(one).for_each(|change| writes.push_to(one.member, rank, change));
            }
            self.stripes.members.prepare(&mut writes).await?;
            self.stripes.members.write(&writes, Durability::Cached, TableUpdate::Now).await?;
        }
        if lacking.is_empty() {
            return Ok(());
        }
        self.bring_into_line(roster, &intact, &roles).await
    }

    /// Reads a range of a member's journal. Unreadable is like torn; silent is like lost.
    async fn read_journal(
        &self,
        journal: &Journal,
        member: &Arc<Member>,
        range: Range<u64>,
    ) -> Option<Bytes> {
        if range.is_empty() || range.end > journal.journal_bytes {
            return range.is_empty().then(Bytes::new);
        }
        let on_disk = area::JOURNAL_OFFSET + range.start..area::JOURNAL_OFFSET + range.end;
        let result = self.stripes.members.read_raw([(member, on_disk)]).await.remove(0);
        if let Err(error @ DiskError::TimedOut) = &result {
            self.stripes.members.fail(member, error);
        }
        result.ok()
    }

    async fn read_header<'r>(
        &self,
        journal: &Journal,
        roster: &Roster,
        role: Role,
        member: &'r Arc<Member>,
    ) -> Found<'r> {
        let mut header = self.read_journal(journal, member, 0..BLOCK_BYTES).await;
        let header_bytes = header.as_deref().and_then(Record::header_bytes).unwrap_or(0);
        if header_bytes != BLOCK_BYTES {
            header =
                self.read_journal(journal, member, 0..header_bytes).await.filter(|h| !h.is_empty());
        }
        let record =
            header.and_then(|header| Record::decode(&header, roster.layout.member_bytes()));
        let record = record.filter(|record| record.epoch == journal.epoch);
        Found { role, member, record, header_bytes, blocks: None }
    }

    async fn read_blocks(&self, journal: &Journal, found: &mut Found<'_>, sequence: u64) {
        let Some(record) = found.record.as_ref().filter(|record| record.sequence == sequence)
        else {
            return;
        };
        let range = found.header_bytes..found.header_bytes + record.sums.len() as u64 * BLOCK_BYTES;
        let blocks = self.read_journal(journal, found.member, range).await;
        found.blocks =
            blocks.filter(|blocks| checksums(blocks).eq(record.sums.iter().map(|sums| sums.new)));
    }

    /// Whether any block or checksum of the batch has visibly reached its place.
    async fn has_begun_in_place(
        &self,
        roster: &Roster,
        intact: &[Found<'_>],
        lacking: &[Role],
    ) -> bool {
        let is_kept = |role: Role| {
            !lacking.contains(&role) && roster.seats[role.0].members().any(|m| m.is_complete())
        };
        let could_finish = roster.layout.geometry().survives(is_kept);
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
                    let is_telling = sums.old != sums.new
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
            let code = Code::new(&roster.layout, stripe);
            let is_torn = |row: &Row| {
                let checked = code.cross_check(&row.sound);
                !row.damaged.is_empty()
                    || checked.is_some_and(|(_, differing)| !differing.is_empty())
            };
            if self.stripes.inspect(roster, stripe, &rows).await.iter().any(is_torn) {
                return true;
            }
        }
        false
    }

    /// The rows of the batch's entries of some kinds, each with the units that `roles` hold there,
    /// where the other members suffice to work those out.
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
            for part in
                entries.flat_map(|entry| crate::overlay::cut(entry.range.clone(), chunk_bytes))
            {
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
            let can_tell = !doubted.is_empty() && (code.all() - doubted).len() >= code.data.len();
            can_tell.then_some((stripe, first_row..end_row, doubted))
        };
        bands.into_iter().filter_map(doubt).collect()
    }

    /// In the rows of the batch, makes `roles` agree with the other members where those suffice.
    async fn bring_into_line(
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
                if code.decode(&mut right, doubted) {
                    let wrong = doubted
                        .filter(|unit| has_copy(unit) || row.sound.get(unit) != right.get(unit));
                    cures.push(row.with(right.only(wrong)));
                }
            }
            self.stripes.rewrite(roster, cures, TableUpdate::Now).await?;
        }
        Ok(())
    }
}

/// The writes of an intact record.
fn changes<'a>(found: &'a Found<'_>) -> impl Iterator<Item = Change> + 'a {
    let mut blocks = found.blocks.clone().unwrap_or_default();
    found.entries().map(move |Entry { range, kind }| match kind {
        Kind::Data => {
            Change::data(range.start, blocks.split_to((range.end - range.start) as usize))
        }
        Kind::Zeros(provision) => Change::zeros(range.clone(), *provision),
    })
}

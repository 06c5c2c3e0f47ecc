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
use crate::stripe::{Code, Units};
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
    fn data_entries(&self) -> impl Iterator<Item = &Entry> {
        self.record
            .iter()
            .flat_map(|record| &record.entries)
            .filter(|entry| entry.kind == Kind::Data)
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
            // If only the process died, the records may still be in a volatile cache.
            self.flush_members(Barrier::Logged).await?;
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
        let must_finish = lacking.is_empty() || self.has_begun_in_place(roster, &intact).await;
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
        let roles: Vec<_> = lacking.iter().map(|one| one.role).collect();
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
    async fn has_begun_in_place(&self, roster: &Roster, intact: &[Found<'_>]) -> bool {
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
                        && sums.old != UNKNOWN
                        && self.stripes.trust.checks_sums(stripe);
                    let block = content.as_ref().map(|all| {
                        &all[(offset - entry.range.start) as usize..][..BLOCK_BYTES as usize]
                    });
                    let has_new_block = block.is_ok_and(|block| checksum(block) == sums.new);
                    let has_new_entry = pinned.is_loaded() && pinned.get(offset) == sums.new;
                    if is_telling && (has_new_block || has_new_entry) {
                        return true;
                    }
                }
            }
        }
        false
    }

    /// In the rows of the batch, makes `roles` agree with the other members where those suffice.
    async fn bring_into_line(
        &self,
        roster: &Roster,
        intact: &[Found<'_>],
        roles: &[Role],
    ) -> Result<(), IoError> {
        let layout = &roster.layout;
        let chunk_bytes = layout.geometry().chunk_bytes;
        let mut bands = BTreeSet::new();
        for one in intact {
            for part in one
                .data_entries()
                .flat_map(|entry| crate::overlay::cut(entry.range.clone(), chunk_bytes))
            {
                let first_row = part.start % chunk_bytes;
                let stripe = layout.stripe_at(one.role, MemberOffset(part.start));
                bands.insert((stripe, first_row, first_row + (part.end - part.start)));
            }
        }
        bands.retain(|&(stripe, ..)| {
            stripe < layout.stripes() && self.stripes.trust.checks_sums(stripe)
        });
        for (stripe, first_row, end_row) in bands {
            let code = Code::new(layout, stripe);
            let doubted: Units =
                roles.iter().filter_map(|&role| layout.unit_on(stripe, role)).collect();
            if doubted.is_empty() || (code.all() - doubted).len() < code.data.len() {
                continue;
            }
            let mut cures = Vec::new();
            for row in self.stripes.inspect(roster, stripe, &(first_row..end_row)).await {
                let mut right = row.sound.only(code.all() - doubted);
                if code.decode(&mut right, doubted) {
                    let wrong = doubted.filter(|unit| row.sound.get(unit) != right.get(unit));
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
    found.record.iter().flat_map(|record| &record.entries).map(move |Entry { range, kind }| {
        match kind {
            Kind::Data => {
                Change::data(range.start, blocks.split_to((range.end - range.start) as usize))
            }
            Kind::Zeros(provision) => Change::zeros(range.clone(), *provision),
        }
    })
}

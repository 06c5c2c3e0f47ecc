//! Recovery: finishing or dropping the one batch that a crash may have interrupted.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;

use super::incomplete::could_finish;
use super::{Journal, Volume};
use crate::Role;
use crate::disk::Durability;
use crate::error::IoError;
use crate::format::checksums::checksums;
use crate::format::record::{Entry, Kind, Record, digest};
use crate::format::superblock::Side;
use crate::format::{BLOCK_BYTES, area};
use crate::member::{Failure, Member, Roster, TableUpdate, Unread, Writes};
use crate::options::safeguard::{Barrier, Rule};
use crate::options::{Access, Assembly};
use crate::overlay::Change;

/// Records below it are of a release that left them lying when they went out of date.
const FIRST_TRUSTED_SEQUENCE: u64 = 1 << 48;

/// How the last run ended, as far as the journal is concerned.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum LastRun {
    /// Cleanly, or in a way that voids the records.
    Clean,
    Crash,
    /// A crash of a release that kept no stamps, and may have left records that are out of date.
    UnstampedCrash,
}

/// What one member's journal holds.
pub(super) struct Found<'r> {
    pub role: Role,
    pub member: &'r Arc<Member>,
    pub record: Option<Record>,
    header_bytes: u64,
    /// The record's blocks, if it is of the latest batch and they all match their checksums.
    blocks: Option<Bytes>,
}

impl Found<'_> {
    pub(crate) fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.record.iter().flat_map(|record| &record.entries)
    }
}

impl Volume {
    /// Reads the journals before the array serves anyone. After a crash, it also replays them.
    pub(crate) async fn recover_journal(&self, last_run: LastRun) -> Result<(), IoError> {
        let Some(journal) = &self.journal else { return Ok(()) };
        let mut turn = journal.turn.lock().await;
        let roster = self.members().roster();
        let reads = roster.seated().map(|(role, member)| self.read_header(journal, role, member));
        let mut found = join_all(reads).await.into_iter().collect::<Result<Vec<_>, _>>()?;
        let latest =
            found.iter().flat_map(|one| &one.record).max_by_key(|record| record.sequence).cloned();
        let next_sequence = latest.as_ref().map_or(0, |latest| latest.sequence + 1);
        turn.next_sequence = next_sequence.max(FIRST_TRUSTED_SEQUENCE);
        // A rebuild goes back to its last checkpoint, so a record may not stay its member's last word.
        let logged = found.iter().filter(|one| one.record.is_some()).map(|one| one.member);
        let logged: Vec<_> = logged.collect();
        if last_run == LastRun::Clean {
            return self.wipe_records(&turn, &logged).await;
        }
        if let Some(latest) = latest {
            if last_run == LastRun::Crash {
                self.replay_earlier(journal, &mut found, latest.sequence).await?;
            }
            found.retain(|one| latest.members.contains(&one.member.number));
            let side = if latest.epoch == journal.epoch { Side::Wide } else { Side::Narrow };
            let own_roster = self.members().roster_on(side);
            found.retain_mut(|one| {
                let same =
                    own_roster.seated().find(|(_, member)| member.number == one.member.number);
                same.inspect(|&(_, member)| one.member = member).is_some()
            });
            let reads = found.iter_mut().map(|one| self.read_blocks(journal, one, latest.sequence));
            join_all(reads).await.into_iter().collect::<Result<(), _>>()?;
            self.settle_losses().await?;
            found.retain(|one| one.member.is_working());
            let is_whole = found.iter().all(|one| one.blocks.is_some());
            let has_fresh = found.iter().any(Found::has_fresh_entries);
            let outcome = self.replay(&own_roster, found, latest.sequence).await;
            let is_held = matches!(outcome, Ok(()) | Err(IoError::NoSpace))
                && self.members().has_held_writes();
            if is_whole && is_held && self.members().options.access == Access::ReadWrite {
                // As in a running array: the rest is held, and the records stay until it fits.
                (turn.is_unsettled, turn.has_spent_records) = (true, has_fresh);
                let unfinished: Vec<_> = logged.into_iter().filter(|m| !m.is_complete()).collect();
                return self.wipe_records(&turn, &unfinished).await;
            }
            outcome?;
            // Until now only the records could show a member that has lost this last batch.
            if self.members().options.access == Access::ReadWrite {
                self.flush_stamped(Barrier::Replayed).await?;
            }
            self.flush_members(Barrier::Replayed).await?;
        }
        // A dropped batch would look complete after the loss of the member that lacks its record.
        self.wipe_records(&turn, &roster.working().collect::<Vec<_>>()).await
    }

    /// A record from before the `latest` batch is the last thing that its member wrote, so this
    /// changes nothing. But a snapshot can have the record and its stamp, and not the blocks in place.
    async fn replay_earlier(
        &self,
        journal: &Journal,
        found: &mut [Found<'_>],
        latest: u64,
    ) -> Result<(), IoError> {
        for one in found {
            let sequence = one.record.as_ref().map(|record| record.sequence);
            let earlier = FIRST_TRUSTED_SEQUENCE..latest;
            let Some(sequence) = sequence.filter(|sequence| earlier.contains(sequence)) else {
                continue;
            };
            self.read_blocks(journal, one, sequence).await?;
            if one.blocks.is_some() {
                let written = self.write_in_place(std::slice::from_ref(one)).await;
                match self.expect_fresh_blocks(one).await.and(written) {
                    // It is held, and the latest batch decides what follows.
                    Ok(()) | Err(IoError::NoSpace) => {}
                    Err(error) => return Err(error),
                }
                one.blocks = None;
            }
        }
        Ok(())
    }

    async fn write_in_place(&self, intact: &[Found<'_>]) -> Result<(), IoError> {
        let mut writes = Writes::default();
        for (rank, one) in intact.iter().enumerate() {
            changes(one).for_each(|change| writes.push_to(one.member, rank, change));
        }
        self.members().prepare(&mut writes).await?;
        self.members().write(&writes, Durability::Cached, TableUpdate::Now).await.map(drop)
    }

    async fn replay(
        &self,
        roster: &Roster,
        found: Vec<Found<'_>>,
        sequence: u64,
    ) -> Result<(), IoError> {
        let (intact, lacking): (Vec<_>, Vec<_>) =
            found.into_iter().partition(|one| one.blocks.is_some());
        let roles: Vec<_> = lacking.iter().map(|one| one.role).collect();
        let must_finish = lacking.is_empty() || self.has_begun(roster, &intact, &roles).await?;
        let options = &self.members().options;
        if must_finish
            && !could_finish(roster, &roles)
            && options.assembly == Assembly::Safe
            && Rule::Freshness.is_kept(options)
        {
            // Every member had its record before the batch began, and nothing can stand in for
            // one that has an older record now.
            let has_gone_back = |one: &&Found<'_>| one.record.iter().any(|r| r.sequence < sequence);
            for one in lacking.iter().filter(has_gone_back) {
                self.members().fail(one.member, Failure::RolledBack);
            }
            self.settle_losses().await?;
        }
        tracing::info!(
            records = intact.len(),
            is_replayed = must_finish,
            "recovering the journal's last batch"
        );
        if must_finish {
            // Both go to their end, since what finds no room is held.
            let written = self.write_in_place(&intact).await;
            self.settle_fresh_rows(roster, &intact, &roles).await.and(written)?;
        }
        if lacking.is_empty() {
            return Ok(());
        }
        self.bring_into_line(roster, &intact, &roles).await
    }

    /// Reads a range of a member's journal. Unreadable is like torn.
    async fn read_journal(
        &self,
        journal: &Journal,
        member: &Arc<Member>,
        range: Range<u64>,
    ) -> Result<Option<Bytes>, IoError> {
        if range.is_empty() || range.end > journal.journal_bytes {
            return Ok(range.is_empty().then(Bytes::new));
        }
        self.read_evidence(
            member,
            area::JOURNAL_OFFSET + range.start..area::JOURNAL_OFFSET + range.end,
        )
        .await
    }

    /// Reads a range of a disk. `None` if it is proven unreadable, or its member has been dropped.
    pub(in crate::consistency) async fn read_evidence(
        &self,
        member: &Arc<Member>,
        range: Range<u64>,
    ) -> Result<Option<Bytes>, IoError> {
        let members = self.members();
        let mut patience = members.patience();
        loop {
            match members.read_surely(member, range.clone()).await {
                Ok(bytes) => return Ok(Some(bytes)),
                Err(Unread::Unknown) if member.is_working() => patience.pause().await?,
                Err(_) => return Ok(None),
            }
        }
    }

    async fn read_header<'r>(
        &self,
        journal: &Journal,
        role: Role,
        member: &'r Arc<Member>,
    ) -> Result<Found<'r>, IoError> {
        let mut header = self.read_journal(journal, member, 0..BLOCK_BYTES).await?;
        let header_bytes = header.as_deref().and_then(Record::header_bytes).unwrap_or(0);
        if header_bytes != BLOCK_BYTES {
            header = self
                .read_journal(journal, member, 0..header_bytes)
                .await?
                .filter(|h| !h.is_empty());
        }
        let decode = |(member, side): (&'r Arc<Member>, Side)| {
            let member_bytes = self.members().roster_on(side).layout.member_bytes();
            let record = Record::decode(header.as_ref()?, member_bytes)?;
            (record.epoch == journal.epoch_on(side)).then_some((member, Some(record)))
        };
        let mut sides = member.on_both_sides().zip([Side::Wide, Side::Narrow]);
        let (member, record) = sides.find_map(decode).unwrap_or((member, None));
        Ok(Found { role, member, record, header_bytes, blocks: None })
    }

    async fn read_blocks(
        &self,
        journal: &Journal,
        found: &mut Found<'_>,
        sequence: u64,
    ) -> Result<(), IoError> {
        let Some(record) = found.record.as_ref().filter(|record| record.sequence == sequence)
        else {
            return Ok(());
        };
        let range = found.header_bytes
            ..found.header_bytes + record.block_sums().count() as u64 * BLOCK_BYTES;
        let blocks = self.read_journal(journal, found.member, range).await?;
        found.blocks = blocks.filter(|blocks| {
            checksums(blocks).eq(record.block_sums())
                && (record.digest == 0 || record.digest == digest([blocks]))
        });
        Ok(())
    }
}

/// The writes of an intact record.
fn changes<'a>(found: &'a Found<'_>) -> impl Iterator<Item = Change> + 'a {
    let mut blocks = found.blocks.clone().unwrap_or_default();
    found.entries().filter_map(move |Entry { range, kind }| match kind {
        Kind::Data => {
            Some(Change::data(range.start, blocks.split_to((range.end - range.start) as usize)))
        }
        Kind::Zeros(provision) => Some(Change::zeros(range.clone(), *provision)),
        Kind::Fresh => None,
    })
}
